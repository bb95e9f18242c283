"""Placing another tool's result on a scan's grid, and checking the result against its input.

The checks downsample the result again and compare it with the low-resolution (LR) input. Neither
they nor the fit of the intensities read the true intensities.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.imaging.intensity import foreground, keep_non_negative
from srdbm_dist.imaging.normalisation import volume_window
from srdbm_dist.imaging.regions import bounding_box
from srdbm_dist.imaging.resampling import (
    GRID_TOLERANCE,
    apply_matrices,
    cubic_weights,
    index_mapping,
    interpolate,
    resample_with_fill,
)

# Displacements are in HR voxels. The common mistake of half a voxel must be found.
_MAX_SHIFT = 0.35
_MAX_STRETCH = 0.6  # how far a change of size may move the edge of the anatomy
_MIN_IMPROVEMENT = 0.05  # the share of the RMS difference that a real displacement must explain
_ALIGNMENT_STEPS = 8
# Intensity differences are fractions of the input's window.
_MAX_LEVEL_CHANGE = 0.03
_MAX_MISMATCH = 0.05  # or twice the mismatch of cubic interpolation, if that is more
_MAX_GAIN_RATIO = 1.25  # blur alone gives a fitted gain somewhat above 1
_MIN_COVERED_SHARE = 0.999
_MIN_ALIGNED_SHARE = 0.5  # of the foreground; a smaller part gives arbitrary displacements
_MIN_FITTED_VOXELS = 30
_FIT_SIGMA = 2  # in LR voxels


class IntensityFit(NamedTuple):
    """The linear map, `gain * result + offset`, that takes a result to its input's intensities."""

    gain: float
    offset: float


@dataclass(frozen=True)
class PlacedResult:
    """Another tool's result on a stored scan's HR grid, with the LR input that it was made from.

    Attributes:
        voxels: The result, of the stored HR volume's shape. It is 0 where the file has no voxels.
        covered: Where the file has voxels, as a boolean array of the same shape.
        is_resampled: Whether the file's voxels were interpolated, and not only copied.
        lr: The LR input.
        geometry: The LR grid and the stored HR grid.
        fit: The fit that has been applied to `voxels`, or None.
    """

    voxels: np.ndarray
    covered: np.ndarray
    is_resampled: bool
    lr: np.ndarray
    geometry: Geometry
    fit: IntensityFit | None = None

    def fit_intensity(self) -> IntensityFit:
        """Fit the result, downsampled again, to the input by least squares.

        Both are smoothed first. Otherwise a blurry result would get a gain above its true one,
        which restores some contrast and so raises its scores.
        """
        comparable = self._comparable()
        result, ones, lr = (
            ndimage.gaussian_filter(np.where(comparable, voxels, 0.0), _FIT_SIGMA, output=float)
            for voxels in (self._downsample(), 1, self.lr)
        )
        return IntensityFit(*_least_squares([result, ones], lr, comparable).tolist())

    def with_intensity(self, fit: IntensityFit) -> "PlacedResult":
        """Return the result with a fit applied wherever the file has voxels."""
        return replace(self, voxels=(fit.gain * self.voxels + fit.offset) * self.covered, fit=fit)

    def describe_faults(self, mask: np.ndarray, affine: np.ndarray) -> Iterator[str]:
        """Yield the ways in which the result seems misplaced or rescaled, to follow its file name.

        Args:
            mask: The scan's foreground on the HR grid.
            affine: The HR grid's affine, by which a shift is given in world coordinates.
        """
        if (share := self.covered[mask].mean()) < _MIN_COVERED_SHARE:
            yield (
                f"covers only {np.floor(1000 * share) / 10:g}% of the scan's foreground, and the "
                "rest is scored as 0. Check its affine and its field of view."
            )
        comparable = self._comparable()
        anatomy = comparable & foreground(self.lr)
        if share < _MIN_ALIGNED_SHARE or np.count_nonzero(anatomy) < _MIN_FITTED_VOXELS:
            return
        unmoved, (shift, stretch, aligned) = self._downsample(), self._align(comparable)
        before, after = (_unexplained(image, self.lr, comparable) for image in (unmoved, aligned))
        moves = [*_describe_displacement(shift, stretch, affine)]
        if not (moves and _rms(after) < (1 - _MIN_IMPROVEMENT) * _rms(before)):
            moves, aligned, after = [], unmoved, before
        low, high = volume_window(self.lr)
        mismatch = _rms(after[anatomy]) / (high - low)
        if mismatch > _MAX_MISMATCH and mismatch > 2 * self._cubic_mismatch(anatomy) / (high - low):
            yield (
                f"does not match its input: downsampled again, it differs by {mismatch:.0%} of "
                "the intensity window, even after fitting its position and intensities. Check "
                "that it is of this scan, that its affine has no flipped or swapped axes, and that "
                "the tool keeps the input's contrast and background."
            )
            return
        if moves:
            yield f"seems {' and '.join(moves)}, which lowers its scores. Check its affine."
        if self.fit and self.fit.gain < 0:
            yield "has the opposite contrast to its input, and --fit-intensity inverted it."
        fit = _fit_line(aligned, self.lr, comparable)
        parts = (part for part in (anatomy, comparable & ~anatomy) if part.any())
        level = max(abs(np.mean((aligned - self.lr)[part])) for part in parts) / (high - low)
        if level > _MAX_LEVEL_CHANGE or not 1 / _MAX_GAIN_RATIO < fit.gain < _MAX_GAIN_RATIO:
            cure = "" if self.fit else " If the tool normalises intensities, add --fit-intensity."
            yield (
                f"seems rescaled: its input is about {fit.gain:.3g} × its intensities "
                f"{fit.offset:+.3g}.{cure}"
            )

    def _downsample(self) -> np.ndarray:
        """Return the result as the store's degradation would show it on the LR grid."""
        return apply_matrices(self.voxels, self.geometry.matrices())

    def _comparable(self) -> np.ndarray:
        """Return a mask of the LR voxels that the result covers."""
        weights = [np.abs(matrix) for matrix in self.geometry.matrices()]
        missing = apply_matrices(~self.covered, weights)
        return missing <= missing.min() + 0.01  # the k-space kernel reaches across the whole scan

    def _cubic_mismatch(self, anatomy: np.ndarray) -> float:
        """Return the RMS difference between the input and its interpolation, downsampled again."""
        cubic = interpolate(self.lr, self.geometry.positions(), (3, 3, 3))
        return _rms((apply_matrices(cubic, self.geometry.matrices()) - self.lr)[anatomy])

    def _align(self, comparable: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimate the result's shift and stretch against its input, by Gauss-Newton steps.

        Returns:
            For each axis, the shift of the anatomy's centre, and the further shift of its edge,
            both in HR voxels; and the result without those shifts, downsampled to the LR grid.
        """
        matrices, ratios = self.geometry.matrices(), self.geometry.degradation.ratio
        # Each HR voxel's distance from the anatomy's centre, which is 1 at the anatomy's edge.
        box = self.geometry.covered(bounding_box(foreground(self.lr)))
        levers = [
            (2 * np.arange(side) + 1 - part.start - part.stop) / max(1, part.stop - part.start)
            for side, part in zip(self.voxels.shape, box, strict=True)
        ]
        shift, stretch = _whole_voxel_shift(self._downsample(), self.lr) * ratios, np.zeros(3)
        for _ in range(_ALIGNMENT_STEPS):
            at = [np.arange(len(v)) + shift[n] + stretch[n] * v for n, v in enumerate(levers)]
            moved = [m @ cubic_weights(p, len(p)) for m, p in zip(matrices, at, strict=True)]
            aligned = apply_matrices(self.voxels, moved)
            columns = [aligned, np.ones_like(aligned)]
            for axis, positions in enumerate(at):
                ahead, behind = (cubic_weights(positions + d, len(positions)) for d in (0.5, -0.5))
                for weight in (1, levers[axis]):
                    slope = (matrices[axis] * weight) @ (ahead - behind)
                    per_axis = [*moved[:axis], slope, *moved[axis + 1 :]]
                    columns.append(apply_matrices(self.voxels, per_axis))
            gain, _, *slopes = _least_squares(columns, self.lr, comparable)
            if not gain > 0:
                break
            step = np.reshape(slopes, (3, 2)) / gain
            shift, stretch = shift + step[:, 0], stretch + step[:, 1]
            if np.abs(step).max() < 0.1:
                break
        return shift, stretch, aligned


def place_result(result: Volume, grid: Volume, lr: np.ndarray, geometry: Geometry) -> PlacedResult:
    """Put a result on a scan's HR grid by world coordinates.

    A result whose voxel centres lie on the grid is copied exactly, whatever its axis order and
    field of view. Any other result is interpolated with cubic splines.

    Args:
        result: The tool's result, on any grid.
        grid: The stored HR volume's grid.
        lr: The LR input.
        geometry: The LR and HR grids, as the store gives them.
    """
    geometry = replace(geometry, hr_shape=grid.voxels.shape)
    voxels = keep_non_negative(resample_with_fill(result, grid, order=3).voxels, result.voxels)
    ones = Volume(np.ones(result.voxels.shape, np.float32), result.affine)
    covered = resample_with_fill(ones, grid, order=0).voxels > 0.5
    # Thick slices can end short of the HR scan, and so then does a result. The built-in
    # interpolations repeat their end slices there, and the other tool is allowed the same.
    positions = geometry.positions()[2]
    within = np.flatnonzero((positions >= -0.5) & (positions <= lr.shape[2] - 0.5))
    for index in (*range(within[0] - 1, -1, -1), *range(within[-1] + 1, len(positions))):
        if not covered[:, :, index].any():
            inner = index + 1 if index < within[0] else index - 1
            voxels[:, :, index], covered[:, :, index] = voxels[:, :, inner], covered[:, :, inner]
    return PlacedResult(voxels, covered, not _is_on_grid(result, grid), lr, geometry)


def _is_on_grid(volume: Volume, grid: Volume) -> bool:
    """Return whether a volume differs from a grid only by its axis order and by whole voxels."""
    mapping = index_mapping(volume.with_axis_code(grid.axes), grid)[:3]
    error = mapping - np.column_stack([np.eye(3), mapping[:, 3].round()])
    return bool((np.abs(error) @ [*np.subtract(grid.voxels.shape, 1), 1]).max() < GRID_TOLERANCE)


def _describe_displacement(
    shift: np.ndarray, stretch: np.ndarray, affine: np.ndarray
) -> Iterator[str]:
    """Yield a phrase for a shift and for a stretch in voxels, if they are too large for chance."""
    if np.abs(shift).max() > _MAX_SHIFT:
        in_ras = affine[:3, :3] @ shift
        amounts = ", ".join(f"{round(mm, 1) + 0:.1f}" for mm in in_ras)
        yield f"shifted by {np.linalg.norm(in_ras):.1f} mm (R, A, S: {amounts})"
    if np.abs(stretch).max() > _MAX_STRETCH:
        millimetres = max(stretch * np.linalg.norm(affine[:3, :3], axis=0), key=abs)
        change = "stretched" if millimetres > 0 else "shrunk"
        yield f"{change} by {abs(millimetres):.1f} mm at each edge of the anatomy"


def _whole_voxel_shift(image: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the shift of an image against a reference at which the two correlate best."""
    first, second = (fft.rfftn(voxels - voxels.mean()) for voxels in (image, reference))
    correlation = fft.irfftn(first * second.conj(), image.shape)
    peak, shape = np.unravel_index(correlation.argmax(), image.shape), np.array(image.shape)
    return (np.add(peak, shape // 2) % shape - shape // 2).astype(float)


def _least_squares(columns: list[np.ndarray], target: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return the weights of the sum of some volumes that best matches a target within a mask."""
    design = np.array([column[where] for column in columns], float)
    norms = np.linalg.norm(design, axis=1).clip(min=1e-30)  # intensities may be of any magnitude
    design /= norms[:, None]
    return np.linalg.lstsq(design @ design.T, design @ target[where], rcond=1e-12)[0] / norms


def _fit_line(image: np.ndarray, reference: np.ndarray, where: np.ndarray) -> IntensityFit:
    """Return the gain and offset that best take an image to a reference within a mask."""
    gain, offset = _least_squares([image, np.ones_like(image)], reference, where)
    return IntensityFit(float(gain), float(offset))


def _unexplained(image: np.ndarray, reference: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return the difference from a reference that no gain and offset remove, within a mask."""
    gain, offset = _fit_line(image, reference, where)
    return (gain * image + offset - reference) * where


def _rms(values: np.ndarray) -> float:
    """Return the root mean square of some values."""
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))
