# SwinIR for super-resolution, with five adjacent LR slices as its input. The network has the
# published size, which has not been tuned.
extends: swinir
method:
  name: swinir-neighbours
  clip: false
train:
  global_batch: 16
  crop: 192
  crop_depth: 8
