# MambaIR, scaled down to train in some minutes on a CPU.
extends: mambair
variant: small
method:
  clip: false
network:
  width: 24
  depths: [1, 1]
  expansion: 1
  state_size: 4
train:
  steps: 3000
  global_batch: 4
  crop: 40
  predict_in_tiles: true
  lr: 2e-3
  warmup_steps: 20
