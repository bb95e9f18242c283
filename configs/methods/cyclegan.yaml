# CycleGAN as published. docs/concepts/baselines.md lists the differences from the publication.
method:
  name: cyclegan
  clip: true # the generator ends in tanh
  l1_weight: 10 # the weight of the cycle loss; the identity loss has half of this weight
  lpips_weight: 0
network:
  width: 64
  multipliers: [1, 2, 4]
  blocks: 9
train:
  epochs: 200
  global_batch: 1
  crop: 256
  foreground_crops: true # normalising a blank crop overflows the gradient
  lr: 2e-4
  betas: [0.5, 0.999]
  warmup_steps: 0
  decay: linear
  decay_start: 0.5
  ema_decay: 0
sample:
  steps: 1
