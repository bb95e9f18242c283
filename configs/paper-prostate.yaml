# SR-DBM as published, for axial T2w prostate scans: 0.66 x 0.66 x 1.5 mm from 2 x 2 x 3 mm.
extends: paper-brain
variant: prostate
data:
  spacing: [0.66, 0.66, 1.5]
  factor: [3, 3, 2]
  trim_slices: 0
  max_background: 0.5
  split: [268, 0, 66]
