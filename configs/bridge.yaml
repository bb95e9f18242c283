# The bridge on 3D slabs: one step for the lowest error, ten for texture. See docs/method.md.
variant: small
method:
  name: two-stage-bridge
  endpoint: tricubic
  l1_smoothing: 0.15
  lpips_weight: 0.6
  uncertainty: scale
network:
  kind: slab
  width: 64
  blocks: 4
  fine_width: 32
  fine_blocks: 1
  step_width: 16
train:
  steps: 2400 # less time than `fast` takes for its 3,500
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
  steps: 10
