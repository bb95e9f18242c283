# I2SB as published. docs/concepts/baselines.md lists the differences from the publication.
method:
  name: i2sb
  clip: true
  timesteps: 1000
  lpips_weight: 0
network:
  width: 256
  multipliers: [1, 1, 2, 2, 4, 4]
  blocks: 2
  attention_levels: [3, 4, 5]
  head_width: 64
  groups: 32
train:
  epochs: 100
  global_batch: 256
  crop: 256
  foreground_crops: true
  lr: 5e-5
  warmup_steps: 0
  decay: exponential
  ema_decay: 0.99
  ema_warmup: false
sample:
  steps: 999
