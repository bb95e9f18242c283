# `fast`, trading PSNR for LPIPS.
extends: fast
method:
  lpips_weight: 0.3
