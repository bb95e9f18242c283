# The `bridge` preset, sized for GPUs. The sizes are scaled up from `bridge` and have not been
# tuned.
extends: bridge
variant: published
method:
  lpips_axes: [0, 1, 2]
network:
  width: 128
  blocks: 10
  fine_width: 48
  fine_blocks: 3
  step_width: 48
train:
  steps: 50000
  global_batch: 16
  crop: 80
  crop_depth: 80
  lr: 1e-3
  warmup_steps: 500
  clip_norm: 1
  workers: 4
