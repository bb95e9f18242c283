# The any-spacing recipe at the smallest size.
extends: any-spacing
data:
  trim_slices: 2
network: {width: 6, blocks: 1, fine_width: 4, fine_blocks: 1}
train:
  steps: 8
  global_batch: 3
  crop: 14
  crop_depth: 12
  warmup_steps: 2
  muon_decay: 20  # enough to tell in eight steps
  precision: fp32
  log_every: 1
  checkpoint_every: 4
  validation_slices: 2
sample: {precision: fp32}
eval: {slice_stride: 7}
tracking: {enabled: false}
