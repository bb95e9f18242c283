# SR-DBM as published, for 7 T MP2RAGE T1 maps.
extends: srdbm
data:
  factor: [4, 4, 4]
  kernel: linear
  plane: axial
  trim_slices: 5
  max_background: 0.95
  split: [121, 0, 21]
