# The default preset: a regression on slabs (3D patches of adjacent slices), sized for a CPU.
# See docs/concepts/3d-models.md.
variant: small
method:
  name: regression-3d
  endpoint: tricubic
  terminal_share: 1
  l1_smoothing: 0.15
  lpips_weight: 0
  uncertainty: scale
network:
  kind: slab
  width: 64
  blocks: 4
  fine_width: 32
  fine_blocks: 1
train:
  steps: 3500 # about 19 minutes with two ranks on two CPU cores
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
