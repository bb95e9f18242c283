# Pix2pix, scaled down to train in some minutes on a CPU.
extends: pix2pix
variant: small
network:
  width: 16
  multipliers: [1, 2, 4, 4]
train:
  steps: 3000
  global_batch: 4
  crop: 160 # large, so that normalisation layers see statistics like those of whole slices
  predict_in_tiles: true
  lr: 1e-3
