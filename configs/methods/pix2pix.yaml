# Pix2pix as published. docs/concepts/baselines.md lists the differences from the publication.
method:
  name: pix2pix
  clip: true # the generator ends in tanh
  l1_weight: 100
  lpips_weight: 0
network:
  width: 64
  multipliers: [1, 2, 4, 8, 8, 8, 8, 8]
train:
  epochs: 200
  global_batch: 1
  crop: 256
  lr: 2e-4
  betas: [0.5, 0.999]
  warmup_steps: 0
  decay: linear
  decay_start: 0.5
  ema_decay: 0
sample:
  steps: 1
