# One 3D network for scans of any slice thickness, spacing, plane and contrast, sized for a CPU. See
# docs/concepts/3d-models.md.
variant: small
acquisition:
  on_device: true
  max_spacing: 10
  usual_spacing: 4
  tumour_share: 0.1
  vessel_share: 0.15
  interleave_share: 0.15
  max_enlargement: 1.5
method:
  name: any-spacing
  l1_smoothing: 0.15
  lpips_weight: 0
  uncertainty: scale
network:
  version: 2
  width: 64
  blocks: 3
  fine_width: 32
  fine_blocks: 3
train:
  steps: 9000
  global_batch: 8
  crop: 40
  crop_depth: 32
  foreground_crops: true
  flips: [0, 1, 2]
  optimiser: muon
  lr: 2.5e-3
  muon_layers: all
  muon_decay: 0.3
  decay: linear
  warmup_steps: 20
  clip_norm: 1
  workers: 1
sample:
  steps: 1
