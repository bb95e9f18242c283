extends: pix2pix
variant: small
network:
  width: 16
  multipliers: [1, 2, 4, 4]
train:
  steps: 3000
  global_batch: 4
  crop: 160 # large, since normalisation must meet the statistics of whole slices
  predict_in_tiles: true
  lr: 1e-3
