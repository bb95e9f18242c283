# The `fast` preset with a perceptual loss: images look sharper (better LPIPS) at a lower PSNR.
extends: fast
method:
  lpips_weight: 0.3
