# SwinIR with neighbouring slices, scaled down to train in some minutes on a CPU.
extends: swinir-neighbours
variant: small
network:
  width: 64
  depths: [2, 2, 2]
  heads: 2
train:
  steps: 3000
  global_batch: 4
  crop: 64
  crop_depth: 8
  shifts: true
  flips: [0]
  optimiser: muon
  lr: 2e-3
  warmup_steps: 20
  decay: linear
  halve_at: []
  ema_warmup: true
