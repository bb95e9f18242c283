# `any-spacing` with the later steps of `bridge`. See docs/method.md.
extends: any-spacing
method:
  name: any-spacing-bridge
  lpips_weight: 0.6
  lpips_axes: [0, 1] # the planes that cut across the slices
network:
  step_width: 16
sample:
  steps: 10
