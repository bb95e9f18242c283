# The two-stage diffusion bridge on slabs (3D patches of adjacent slices), sized for a CPU. One
# sampling step gives the lowest error, and ten give the most natural texture. See
# docs/concepts/3d-models.md.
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
  steps: 2400 # these take less time than the 3,500 steps of `fast`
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
