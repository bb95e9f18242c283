# MambaIR as published for same-size restoration. docs/concepts/baselines.md lists the differences
# from the publication.
method:
  name: mambair
  clip: true
  l1_weight: 1
  lpips_weight: 0
network:
  width: 180
  depths: [6, 6, 6, 6, 6, 6]
  expansion: 1.2
  state_size: 16
train:
  steps: 500000
  global_batch: 32
  crop: 128
  foreground_crops: true
  lr: 2e-4
  betas: [0.9, 0.99]
  warmup_steps: 0
  decay: constant
  halve_at: [0.5, 0.8, 0.9, 0.95]
  ema_decay: 0
sample:
  steps: 1
  batch: 1
