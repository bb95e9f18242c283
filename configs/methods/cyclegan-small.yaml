extends: cyclegan
variant: small
network:
  width: 8
  blocks: 2
train:
  steps: 3000
  global_batch: 2
  crop: 96 # large, since normalisation must meet the statistics of whole slices
  predict_in_tiles: true
  lr: 1e-3
