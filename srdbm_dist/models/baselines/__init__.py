"""The trained baselines that SR-DBM is compared with: GANs, diffusion and one-pass models."""
