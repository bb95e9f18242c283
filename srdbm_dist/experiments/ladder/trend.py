"""Fitting trends to a scaling ladder: of the error, of the cost and of the best learning rate."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from srdbm_dist.experiments.ladder.runs import Measurement, Rung

MIN_VALUES = 3  # of the width, and of the length, that a trend needs
_EXPONENTS = np.arange(0.05, 2.001, 0.025)


def group_by_rung(results: Iterable[Measurement]) -> dict[Rung, list[Measurement]]:
    """Group the runs of a ladder by rung, each group in ascending order of learning rate."""
    groups = defaultdict(list)
    for result in sorted(results, key=lambda result: (result.rung, result.lr)):
        groups[result.rung].append(result)
    return dict(groups)


def best_run(runs: Sequence[Measurement]) -> Measurement:
    """Return the run with the highest PSNR."""
    return max(runs, key=lambda run: run.scores["psnr"])


def peak_rate(runs: Sequence[Measurement]) -> float | None:
    """Estimate the best learning rate of one rung, whose runs are in ascending order of rate.

    The estimate is the peak of a parabola in the rate's logarithm, through the best run and the two
    beside it. It is None if the best rate is the lowest or the highest that was tried.
    """
    best = runs.index(best_run(runs))
    if not 0 < best < len(runs) - 1:
        return None
    near = runs[best - 1 : best + 2]
    curvature, slope, _ = np.polyfit(
        np.log([r.lr for r in near]), [r.scores["psnr"] for r in near], 2
    )
    return float(np.exp(-slope / (2 * curvature)))


def fit_rate_exponents(peaks: Mapping[Rung, float]) -> dict[str, float]:
    """Fit the best learning rate as a product of powers of the width, the samples and the batch.

    Args:
        peaks: The best learning rate of each rung that has one.

    Returns:
        The exponent of "width", "samples" (steps times batch) and "batch", for those that vary. It
        is empty if the rungs cannot tell their effects apart.
    """
    variables = {
        "width": [rung.width for rung in peaks],
        "samples": [rung.steps * rung.batch for rung in peaks],
        "batch": [rung.batch for rung in peaks],
    }
    # Rounding to whole steps makes the samples of different batches differ a little.
    varied = {name: np.log(v) for name, v in variables.items() if v and max(v) > 1.2 * min(v)}
    design = np.column_stack([np.ones(len(peaks)), *varied.values()])
    if not varied or np.linalg.matrix_rank(design, tol=0.01) < design.shape[1]:
        return {}
    exponents = np.linalg.lstsq(design, np.log([*peaks.values()]), rcond=None)[0][1:]
    return dict(zip(varied, exponents.tolist(), strict=True))


class BestSize(NamedTuple):
    """The width and steps that a trend expects to be best for some compute, with their PSNR."""

    width: float
    steps: float
    psnr: float


@dataclass(frozen=True)
class Trend:
    """A fit of the mean squared error as floor + a · width^(−p) + b · steps^(−q).

    This is the form of Hoffmann et al. (2022). The error is 10^(−PSNR / 10).

    Attributes:
        coefficients: The floor, a and b, none of which is negative.
        exponents: The exponents p and q.
        cost: The slope and intercept of log(TFLOP per step) against log(width).
        residual: The root mean square difference between the fit and the runs, in dB.
    """

    coefficients: tuple[float, ...]
    exponents: tuple[float, float]
    cost: tuple[float, ...]
    residual: float

    @classmethod
    def fit(cls, runs: Sequence[Measurement]) -> Self | None:
        """Fit runs that differ in width and steps, or return None if either has few values."""
        width, steps, tflop, psnr = np.array(
            [(run.rung.width, run.rung.steps, run.tflop, run.scores["psnr"]) for run in runs]
        ).T
        if min(len(set(width)), len(set(steps))) < MIN_VALUES:
            return None
        error = 10 ** (-psnr / 10)

        def solve(exponents: tuple[float, float]) -> tuple[np.ndarray, float]:
            """Fit the coefficients for given exponents, by least squares of the relative error."""
            terms = _terms(width, steps, exponents) / error[:, None]
            norms = np.linalg.norm(terms, axis=0)
            solution, misfit = nnls(terms / norms, np.ones(len(runs)))
            return solution / norms, misfit

        # A search over all exponents has no local minima to fall into, unlike a descent.
        pairs = itertools.product(_EXPONENTS.tolist(), _EXPONENTS.tolist())
        exponents = min(pairs, key=lambda pair: solve(pair)[1])
        coefficients = solve(exponents)[0]
        misses = 10 * np.log10(_terms(width, steps, exponents) @ coefficients / error)
        cost = np.polyfit(np.log(width), np.log(tflop / steps), 1)
        return cls(tuple(coefficients), exponents, tuple(cost), float(np.sqrt(np.mean(misses**2))))

    def psnr(self, width: ArrayLike, steps: ArrayLike) -> np.ndarray:
        """Return the PSNR in dB that the trend expects of widths after numbers of steps."""
        return -10 * np.log10(_terms(width, steps, self.exponents) @ self.coefficients)

    def best_size(self, tflop: float, min_width: float) -> BestSize:
        """Return the width, of at least `min_width`, and the steps that best use some compute."""
        widths = min_width * np.geomspace(1, 1000, 1000)
        steps = tflop / np.exp(np.polyval(self.cost, np.log(widths)))
        best = int(np.argmax(scores := self.psnr(widths, steps)))
        return BestSize(float(widths[best]), float(steps[best]), float(scores[best]))


def _terms(width: ArrayLike, steps: ArrayLike, exponents: tuple[float, float]) -> np.ndarray:
    """Return the three terms of the trend without their coefficients, along a new last axis."""
    powers = (np.float_power(x, -power) for x, power in zip((width, steps), exponents, strict=True))
    return np.stack(np.broadcast_arrays(1.0, *powers), axis=-1)
