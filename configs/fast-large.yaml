# The `fast` preset, sized for GPUs. The sizes and the learning rate are extrapolated from a scaling
# ladder. See docs/reference/scaling-ladders.md.
extends: fast
variant: published
network:
  width: 256
  fine_width: 128
train:
  steps: 50000
  global_batch: 16
  lr: 3e-4
  muon_decay: 0.1
  warmup_steps: 500
  clip_norm: 1
  workers: 4
