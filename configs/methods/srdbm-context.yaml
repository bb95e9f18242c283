# SR-DBM with neighbouring slices, with the paper's U-Net at its published size. It is meant for
# GPUs. The length and the learning rate are extrapolated from a scaling ladder. See
# docs/reference/scaling-ladders.md.
method:
  name: srdbm-context
  terminal_share: 0.25
  own_states: true
  l1_smoothing: 0.15
  lpips_weight: 0.6
  uncertainty: scale
network:
  width: 64
  multipliers: [1, 2, 4, 8]
  blocks: 2
  heads: 4
  head_width: 32
train:
  steps: 100000
  global_batch: 32
  crop: 128
  crop_depth: 1 # one LR slice, since the depth is rounded up to whole LR voxels
  foreground_crops: true
  shifts: true
  flips: [0]
  optimiser: muon
  lr: 1.5e-4
  muon_decay: 0.1
  decay: linear
  warmup_steps: 500
  clip_norm: 1
  workers: 4
sample:
  steps: 10
