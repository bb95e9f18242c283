# The `any-spacing` preset, sized for GPUs. The sizes and the learning rate are extrapolated from the
# scaling ladder of `fast`. See docs/reference/scaling-ladders.md.
extends: any-spacing
variant: published
network:
  width: 256
  fine_width: 128
train:
  steps: 100000
  global_batch: 16
  crop: 80
  crop_depth: 56
  lr: 4e-4
  muon_decay: 0.3
  warmup_steps: 500
  workers: 4
