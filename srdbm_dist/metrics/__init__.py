"""Image-quality metrics (PSNR, SSIM, GMSD and LPIPS), and perceptual losses for training."""
