"""Operations on MRI volumes: geometry, resampling, simulated degradation and augmentation."""
