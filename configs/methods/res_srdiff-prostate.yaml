# Res-SRDiff as published for the prostate.
extends: res_srdiff
variant: prostate
network:
  width: 160
  attention_levels: [2, 3]
