"""What a model sees of the LR volume for one HR slice, in training and in prediction alike."""

import numpy as np

NEIGHBOURS = 3


def lr_context(lr_slices: np.ndarray, hr_index: int, factor: int) -> np.ndarray:
    """The LR slice that covers an HR slice, between its neighbours; end slices repeat.

    Slices run along the first axis.
    """
    indices = hr_index // factor + np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
    return lr_slices.take(indices, axis=0, mode="clip")


def slice_position(hr_index: int, factor: int) -> float:
    """The HR slice's offset from the centre of its LR slice, in LR slices: within ±0.5."""
    return (hr_index % factor + 0.5) / factor - 0.5
