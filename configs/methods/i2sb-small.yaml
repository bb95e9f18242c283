# I2SB, scaled down to train in some minutes on a CPU.
extends: i2sb
variant: small
method:
  clip: false
network:
  width: 16
  multipliers: [1, 1, 2, 2]
  blocks: 1
  attention_levels: []
  head_width: 32
  groups: 4
train:
  steps: 3000
  global_batch: 4
  crop: 64
  predict_in_tiles: true
  lr: 2e-3
  warmup_steps: 20
  decay: cosine
  ema_warmup: true
sample:
  steps: 10
