# SPSR as published, at scale 1. docs/concepts/baselines.md lists the differences from the
# publication.
method:
  name: spsr
  clip: true
  l1_weight: 0.01
  lpips_weight: 0
network:
  width: 64
  blocks: 23
  multipliers: [1, 2, 4, 8, 8] # the channel multipliers of the discriminators
train:
  steps: 500000
  global_batch: 30
  crop: 128
  foreground_crops: true
  lr: 1e-4
  warmup_steps: 0
  decay: constant
  halve_at: [0.1, 0.2, 0.4, 0.6]
  ema_decay: 0
sample:
  steps: 1
