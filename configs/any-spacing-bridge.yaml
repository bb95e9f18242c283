# The `any-spacing` model with a second network for further sampling steps, as in `bridge`. The
# further steps add texture. See docs/concepts/3d-models.md.
extends: any-spacing
method:
  name: any-spacing-bridge
  lpips_weight: 0.6
  lpips_axes: [0, 1] # the perceptual loss looks at the two planes that cut across the slices
network:
  step_width: 16
sample:
  steps: 10
