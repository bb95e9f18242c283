# SwinIR for super-resolution, on five LR slices at once. Its size is the published one, not tuned.
extends: swinir
method:
  name: swinir-neighbours
  clip: false
train:
  global_batch: 16
  crop: 192
  crop_depth: 8
