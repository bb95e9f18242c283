# The `fast` preset, sized for GPUs. The sizes are scaled up from `fast` and have not been tuned.
extends: fast
variant: published
network:
  width: 128
  blocks: 10
  fine_width: 48
  fine_blocks: 3
train:
  steps: 50000
  global_batch: 16
  crop: 80
  crop_depth: 80
  lr: 1e-3
  warmup_steps: 500
  clip_norm: 1
  workers: 4
