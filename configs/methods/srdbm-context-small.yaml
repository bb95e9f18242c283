# SR-DBM with neighbouring slices, sized for a CPU. One sampling step gives the lowest error, and
# ten give the most natural texture. See docs/concepts/bridge.md.
extends: srdbm-context
variant: small
network:
  width: 48
  multipliers: [1, 2]
  blocks: 1
  heads: 2
  head_width: 16
train:
  steps: 3500 # these take less time than the 3,500 steps of `fast`, with or without bfloat16
  global_batch: 12
  crop: 48
  lr: 2e-3
  warmup_steps: 20
  clip_norm: null
  workers: 1
