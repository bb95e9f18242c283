"""Operations on MRI volumes: geometry, resampling, intensities and simulated degradation."""
