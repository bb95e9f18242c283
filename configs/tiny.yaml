# The paper's method on a very small network and crops, for trying the workflow on a CPU. Its
# evaluation scores only every fifth slice.
variant: small
network:
  width: 16
  multipliers: [1, 2, 2]
  blocks: 1
  heads: 2
  head_width: 8
  groups: 4
train:
  steps: 100
  global_batch: 8
  crop: 64
  lr: 2e-3
  warmup_steps: 20
  validate_every: 500
  validation_slices: 4
  checkpoint_every: 500
sample:
  steps: 1 # five steps gain under 0.1 dB, and worsen LPIPS (docs/reference/benchmarks.md)
eval:
  slice_stride: 5
  whole_volume: false
