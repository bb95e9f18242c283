# The real method at the smallest size that still has every kind of layer.
data:
  trim_slices: 2
network: {width: 4, multipliers: [1, 2], blocks: 1, heads: 1, head_width: 3, groups: 2}
method:
  lpips_weight: 0
train:
  steps: 12
  global_batch: 6
  micro_batch: 6
  crop: 16
  lr: 2e-3
  warmup_steps: 2
  precision: fp32
  log_every: 1
  validation_slices: 2
sample: {steps: 2, precision: fp32}
eval: {slice_stride: 5}
tracking: {enabled: false}
