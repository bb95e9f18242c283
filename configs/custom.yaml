# A 3D network from a plugin, trained as `fast` is. It needs `plugins` and `network.name`. See
# docs/how-to/plugins.md.
variant: small
method:
  name: custom
  endpoint: tricubic
  l1_smoothing: 0.15
  lpips_weight: 0
train:
  steps: 3500
  global_batch: 4
  crop: 48
  crop_depth: 48
  foreground_crops: true
  shifts: true
  flips: [0]
  optimiser: muon
  lr: 2e-3
  decay: linear
  warmup_steps: 20
  workers: 1
sample:
  steps: 1
