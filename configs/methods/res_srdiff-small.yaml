# Res-SRDiff, scaled down to train in some minutes on a CPU.
extends: res_srdiff
variant: small
method:
  clip: false
network:
  width: 16
  multipliers: [1, 2, 2]
  blocks: 1
  head_width: 32
  groups: 4
train:
  steps: 3000
  global_batch: 4
  crop: 64
  foreground_crops: true
  optimiser: adam # RAdam would spend the whole of such a short run warming up
  predict_in_tiles: true
  lr: 2e-3
  warmup_steps: 20
  decay: cosine
