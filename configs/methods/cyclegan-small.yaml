# CycleGAN, scaled down to train in some minutes on a CPU.
extends: cyclegan
variant: small
network:
  width: 8
  blocks: 2
train:
  steps: 3000
  global_batch: 2
  crop: 96 # large, so that normalisation layers see statistics like those of whole slices
  predict_in_tiles: true
  lr: 1e-3
