# A reconstruction of SR-EMamba from its abstract, not the authors' model. See
# docs/concepts/baselines.md.
method:
  name: emamba
  clip: true
  l1_weight: 4
  lpips_weight: 1
network:
  width: 64
  depths: [4, 6, 6, 7]
  expansion: 1
  state_size: 16
train:
  steps: 500000
  global_batch: 32
  crop: 128
  foreground_crops: true
  lr: 2e-4
  warmup_steps: 0
  decay: constant
  halve_at: [0.5, 0.8, 0.9, 0.95]
  clip_norm: 0.01
  ema_decay: 0.999
  ema_warmup: false
sample:
  steps: 1
  batch: 1
