"""The neural networks that only the baseline methods use."""
