# The `srdbm-context-small` recipe at the smallest size.
extends: srdbm-context-small
data:
  trim_slices: 2
method: {lpips_weight: 0}
network: {width: 8, multipliers: [1, 2], heads: 2, head_width: 4}
train:
  steps: 8
  global_batch: 3
  crop: 24
  warmup_steps: 2
  precision: fp32
  log_every: 1
  checkpoint_every: 4
  validation_slices: 2
sample: {precision: fp32, steps: 3}
eval: {slice_stride: 5}
tracking: {enabled: false}
