# SR-DBM with its published losses, scaled down to train in some minutes on a CPU.
variant: small
network:
  width: 16
  multipliers: [1, 2, 2, 4]
  blocks: 1
  heads: 2
  head_width: 16
  groups: 4
train:
  steps: 3000
  global_batch: 4
  crop: 64
  foreground_crops: true
  predict_in_tiles: true
  lr: 2e-3
  warmup_steps: 20
sample:
  steps: 10
