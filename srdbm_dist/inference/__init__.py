"""The one path from an LR volume to an HR volume, for validation, evaluation and prediction."""
