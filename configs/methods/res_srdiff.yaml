# Res-SRDiff as published for the brain. docs/concepts/baselines.md lists the differences from the
# publication.
method:
  name: res_srdiff
  clip: true
  timesteps: 4
  lpips_weight: 1
network:
  width: 64
  multipliers: [1, 2, 4, 8]
  blocks: 2
  attention_levels: []
  head_width: 96
  groups: 32
train:
  epochs: 100
  global_batch: 2
  optimiser: radam
  lr: 5e-5
  weight_decay: 1e-5
  warmup_steps: 0
  decay: constant
  ema_decay: 0
sample:
  steps: 4
