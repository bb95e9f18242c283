# The `any-spacing` preset, sized for GPUs. The sizes are scaled up from `any-spacing` and have not
# been tuned.
extends: any-spacing
variant: published
network:
  width: 192
  blocks: 8
  fine_width: 64
  fine_blocks: 2
train:
  steps: 100000
  global_batch: 16
  crop: 80
  crop_depth: 56
  lr: 1e-3
  muon_decay: 0.3
  warmup_steps: 500
  workers: 4
