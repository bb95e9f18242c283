# SR-DBM as published. docs/concepts/bridge.md lists what the paper leaves open.
method:
  name: srdbm
  clip: true
  timesteps: 100
  nu: 1e-4
  l1_weight: 4
  lpips_weight: 1
network:
  width: 64
  multipliers: [1, 2, 4, 8]
  blocks: 2
  heads: 4
  head_width: 32
  groups: 8
train:
  epochs: 100
  global_batch: 16
  lr: 2e-4
  warmup_steps: 1000
  ema_decay: 0.9995
  ema_warmup: false
sample:
  steps: 10
