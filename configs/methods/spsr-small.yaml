# SPSR, scaled down to train in some minutes on a CPU.
extends: spsr
variant: small
method:
  clip: false
  l1_weight: 10 # replaces the published pretraining of the generator with a pixel loss
network:
  width: 16
  blocks: 1
  multipliers: [1, 2, 2]
train:
  steps: 2000
  global_batch: 4
  crop: 32
  predict_in_tiles: true
  lr: 1e-3
  warmup_steps: 20
