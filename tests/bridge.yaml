# The `bridge` recipe at the smallest size.
extends: bridge
data:
  trim_slices: 2
network: {width: 6, blocks: 1, fine_width: 4, fine_blocks: 1, step_width: 4}
train:
  steps: 8
  global_batch: 3
  crop: 16
  crop_depth: 12
  warmup_steps: 2
  precision: fp32
  log_every: 1
  checkpoint_every: 4
  validation_slices: 2
sample: {precision: fp32}
eval: {slice_stride: 5}
tracking: {enabled: false}
