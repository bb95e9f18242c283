# One 3D network for scans of any slice thickness, spacing, plane and contrast, sized for a CPU. See
# docs/concepts/3d-models.md.
variant: small
acquisition:
  on_device: true
method:
  name: any-spacing
  l1_smoothing: 0.15
  lpips_weight: 0
  uncertainty: scale
network:
  width: 64
  blocks: 4
  fine_width: 32
  fine_blocks: 2
train:
  steps: 9000
  global_batch: 8
  crop: 40
  crop_depth: 32
  foreground_crops: true
  flips: [0, 1, 2]
  optimiser: muon
  lr: 1.5e-3
  muon_decay: 0.6
  decay: linear
  warmup_steps: 20
  clip_norm: 1
  workers: 1
sample:
  steps: 1
