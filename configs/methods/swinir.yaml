# SwinIR as published for same-size restoration. docs/concepts/baselines.md lists the differences
# from the publication.
method:
  name: swinir
  clip: true
  l1_weight: 1
  lpips_weight: 0
network:
  width: 180
  depths: [6, 6, 6, 6, 6, 6]
  heads: 6
train:
  steps: 500000
  global_batch: 32
  crop: 128
  foreground_crops: true
  lr: 2e-4
  warmup_steps: 0
  decay: constant
  halve_at: [0.5, 0.8, 0.9, 0.95]
  ema_decay: 0.999
  ema_warmup: false
sample:
  steps: 1
