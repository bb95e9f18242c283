"""The training loop, with its learning-rate schedule, metrics log, validation and checkpoints."""
