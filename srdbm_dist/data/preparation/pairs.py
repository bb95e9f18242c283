"""Reading a scan's files and making its pair of high- and low-resolution (HR and LR) volumes.

The LR volume is simulated from the HR volume, unless the manifest gives an acquired LR scan.
Volumes are in the working frame: RAS order, with the through-plane axis moved last.
"""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import DataConfig, InputConfig, Plane
from srdbm_dist.data.entries import ScanEntry
from srdbm_dist.data.store.volumes import VolumePair
from srdbm_dist.imaging import resampling
from srdbm_dist.imaging.acquisition import add_rician_noise
from srdbm_dist.imaging.degradation import degrade
from srdbm_dist.imaging.geometry import Volume, acquired_plane, describe_spacing
from srdbm_dist.imaging.intensity import foreground, is_masked
from srdbm_dist.imaging.label_maps import is_label_map
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.reader import read_scan
from srdbm_dist.io.scan import ScanError, check_size
from srdbm_dist.metrics.image_quality import SSIM_WINDOW
from srdbm_dist.utils.files import json_digest

# Limits for an acquired LR scan.
MIN_OVERLAP = 0.5  # the share of the HR anatomy that the LR scan must cover
MIN_CORRELATION = 0.7
MAX_MOVEMENT_MM = 40
SPACING_TOLERANCE = 1.25  # a larger ratio to the expected voxel size gets a warning


@dataclass(frozen=True)
class SourceScan:
    """A scan that has been read and checked, before its low-resolution (LR) volume is made.

    Attributes:
        hr: The high-resolution (HR) volume in the working frame, as (H, W, slices).
        mask: The foreground, a boolean array on the HR grid.
        acquired: The acquired LR scan, if one was given.
        movement: How far registration moved the acquired LR scan, in mm. It is 0 if the scan was
            left in place, and None if no registration was tried.
        plane: The anatomical plane of the slices.
        kept: The indices of the HR slices that are used for training and scoring.
        trimmed: The number of slices that `data.trim_slices` excluded, at both ends together.
        notes: Warnings about the scan, for the log and the report.
        voxel_digest: A hash of the HR voxels as read, which identifies duplicate scans.
        input_digest: A hash of the HR scan, the given mask and the acquired LR scan, with their
            geometry, which shows whether the input has changed.
        is_label_map: Whether the voxels look like a segmentation rather than a scan.
    """

    hr: Volume
    mask: np.ndarray
    acquired: Volume | None
    movement: float | None
    plane: Plane
    kept: list[int]
    trimmed: int
    notes: list[str]
    voxel_digest: str
    input_digest: str
    is_label_map: bool


def load_source_scan(entry: ScanEntry, config: Config, *, register: bool = False) -> SourceScan:
    """Read and check one scan with its mask and acquired LR scan, and select the slices to keep.

    The HR volume is reoriented, and is resampled and masked as the `data.*` settings say. Anatomy
    outside an acquired LR scan's field of view is set to zero.

    Args:
        entry: The scan's files.
        config: The settings, of which `input.*` and `data.*` are used.
        register: Whether to register an acquired LR scan rigidly to the HR scan.

    Raises:
        ScanError: The scan cannot go into a store, for any reason.
    """
    data = config.data
    options = config.input.model_copy(update={"series": entry.series or config.input.series})
    scan = read_scan(entry.path, options)
    plane = acquired_plane(scan.volume) if data.plane == "auto" else data.plane
    hr, notes = scan.volume.in_plane(plane), list(scan.notes)
    del scan
    hr = Volume(np.asfortranarray(hr.voxels), hr.affine)  # saves a copy in each later step
    voxel_digest = hash_voxels(hr.in_plane("axial").voxels)
    is_labels = bool(split_extension(entry.path)[1]) and is_label_map(hr.voxels)
    identity = [voxel_digest, hr.affine.round(3).tolist()]

    if entry.mask:
        mask = _read_mask(entry.mask, hr, config.input)
        identity.append(hash_voxels(mask))
    else:
        mask = foreground(hr.voxels)
    if data.spacing:
        check_size(entry.path, resampling.grid_at_spacing(hr, data.spacing).voxels.shape, options)
        mask = (
            resampling.resample_to_spacing(Volume(mask, hr.affine), data.spacing, order=1).voxels
            > 0.5
        )
        hr = resampling.resample_to_spacing(hr, data.spacing)
    if entry.mask and data.apply_mask:
        hr = Volume(hr.voxels * mask, hr.affine)

    acquired, movement = None, None
    if entry.lr:
        lr_scan = read_scan(entry.lr, config.input.model_copy(update={"series": None}))
        acquired = lr_scan.volume.in_plane(plane)
        notes += [f"LR scan: {note}" for note in lr_scan.notes]
        identity += [hash_voxels(acquired.voxels), acquired.affine.round(3).tolist()]
        in_view = _blank_outside_view(entry.lr, acquired, hr, mask)
        if register:
            acquired, movement = _register_lr(acquired, in_view[0], data, notes)
        hr, mask = _blank_outside_view(entry.lr, acquired, hr, mask) if movement else in_view
    if data.slice_spacing and data.slice_spacing <= hr.spacing[2]:
        cause = f"its slices are {hr.spacing[2]:.3g} mm apart already"
        raise ScanError(
            entry.path, cause, "Raise data.slice_spacing, or choose another data.plane."
        )

    kept, trimmed = _select_slices(entry.path, mask, data)
    digests = voxel_digest, json_digest(identity)
    return SourceScan(
        hr, mask, acquired, movement, plane, kept, trimmed, notes, *digests, is_labels
    )


def _register_lr(
    acquired: Volume, hr: Volume, data: DataConfig, notes: list[str]
) -> tuple[Volume, float]:
    """Register an acquired LR scan to its HR scan, and return it with the distance moved in mm.

    The scan stays in place, with a distance of 0, unless the movement is plausible and gives a
    correlation that is both good and better than before. A registration or a poor fit is described
    in a note, which is appended to `notes`.
    """
    from srdbm_dist.data.preparation.registration import estimate_movement  # imports SimpleITK

    simulated = degrade(hr, data)
    alignment = estimate_movement(simulated, acquired, hr.spacing.min())
    moved = alignment.correct_affine(acquired) if alignment else acquired
    correlation = _interior_correlation(moved, simulated)
    if not correlation >= MIN_CORRELATION or (
        alignment and alignment.millimetres > MAX_MOVEMENT_MM
    ):
        notes.append(
            f"the LR scan cannot be aligned with it (they correlate by {correlation:.2f} at "
            "best), and was left as it is; check that both are of one person and contrast"
        )
        return acquired, 0
    if alignment is None or correlation <= _interior_correlation(acquired, simulated):
        return acquired, 0
    notes.append(
        f"the LR scan had moved by up to {alignment.millimetres:.1f} mm, turning "
        f"{alignment.degrees:.1f}°, and was registered"
    )
    return moved, alignment.millimetres


def _interior_correlation(acquired: Volume, simulated: Volume) -> float:
    """Return the correlation of an acquired and a simulated LR scan well inside the anatomy.

    The outline is excluded, since any two heads share an outline.
    """
    inside = foreground(simulated.voxels)
    interior = ndimage.binary_erosion(inside, iterations=2)
    if interior.sum() > 99:
        inside = interior
    voxels = resampling.resample_to_grid(acquired, inside.shape, simulated.affine, order=3)
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.corrcoef(voxels[inside], simulated.voxels[inside])[0, 1])


def hash_voxels(voxels: np.ndarray) -> str:
    """Return the SHA-256 of a volume's shape and voxels, whatever their order in memory."""
    digest = hashlib.sha256(str(voxels.shape).encode())
    for image in voxels.T:
        digest.update(np.ascontiguousarray(image).data)
    return digest.hexdigest()


def _read_mask(path: Path, hr: Volume, options: InputConfig) -> np.ndarray:
    """Read a mask file as a boolean array on the HR grid, refusing a mask that misses the scan."""
    volume = read_scan(path, options.model_copy(update={"series": None}), allow_uniform=True).volume
    threshold = 0.5 * min(1.0, float(volume.voxels.max()))  # suits labels and probabilities
    inside = Volume(volume.voxels > threshold, volume.affine)
    mask = resampling.resample_mask_to_grid(inside, hr.voxels.shape, hr.affine)
    if not hr.voxels[mask].any():
        raise ScanError(
            path, "the mask does not overlap its scan", "Register it to the scan, or leave it out."
        )
    return mask


def _blank_outside_view(
    path: Path, acquired: Volume, hr: Volume, mask: np.ndarray
) -> tuple[Volume, np.ndarray]:
    """Return the HR volume and mask with zeros outside the acquired LR scan's field of view.

    No model could know the anatomy there. If the LR scan covers too little of the anatomy, a
    ScanError names `path`, the LR scan's file.
    """
    view = Volume(np.ones(acquired.voxels.shape, bool), acquired.affine)
    covered = resampling.resample_mask_to_grid(view, hr.voxels.shape, hr.affine)
    share = covered[mask].mean()
    if share < MIN_OVERLAP:
        raise ScanError(
            path,
            f"the LR scan covers only {share:.0%} of the HR anatomy in world space",
            "Register the two scans.",
        )
    return Volume(hr.voxels * covered, hr.affine), mask & covered


def _select_slices(path: Path, mask: np.ndarray, data: DataConfig) -> tuple[list[int], int]:
    """Return the indices of the slices to keep, and the number trimmed from the two ends.

    A slice is kept if it survives `data.trim_slices` and `data.max_background`. A ScanError is
    raised if no slice is left, or if the slices are too small for SSIM.
    """
    *in_plane, depth = mask.shape
    if min(in_plane) < SSIM_WINDOW:
        raise ScanError(
            path,
            f"its slices of {in_plane[0]} × {in_plane[1]} voxels are too small to score",
            f"Slices need {SSIM_WINDOW} voxels a side; check data.plane and data.spacing.",
        )
    background = 1 - mask.mean(axis=(0, 1))
    inner = range(data.trim_slices, depth - data.trim_slices)
    kept = [index for index in inner if background[index] <= data.max_background + 1e-9]
    if not kept:
        raise ScanError(
            path,
            f"none of its {depth} slices is left after the exclusions",
            "Lower data.trim_slices or raise data.max_background.",
        )
    return kept, depth - len(inner)


def make_pair(source: SourceScan, data: DataConfig) -> tuple[VolumePair, list[str]]:
    """Pair a scan's HR volume with an LR volume, which is simulated unless one was acquired.

    An acquired LR scan is resampled to the grid that a simulated scan would have and, with
    `data.match_intensity`, scaled to the HR intensities.

    Args:
        source: The scan, as `load_source_scan` returns it.
        data: The `data.*` settings, which describe the degradation.

    Returns:
        The pair, and warnings about an acquired LR scan's spacing or intensity.
    """
    simulated = degrade(source.hr, data)
    if source.acquired is None:
        if data.noise:  # seeded by the voxels, so a scan gets the same noise in every store
            lr, rng = simulated.voxels, np.random.default_rng(int(source.voxel_digest[:12], 16))
            sigma = data.noise * float(np.percentile(lr[lr >= lr.mean()], 99))
            simulated = Volume(add_rician_noise(lr, sigma, is_masked(lr), rng), simulated.affine)
        return VolumePair(source.hr, simulated, source.mask), []

    voxels = resampling.resample_to_grid(
        source.acquired, simulated.voxels.shape, simulated.affine, order=3
    )
    # Whatever was blanked in the HR scan, by a mask or the field of view, is blanked here too.
    not_blanked = Volume(source.hr.voxels != 0, source.hr.affine)
    voxels = voxels * (degrade(not_blanked, data.model_copy(update={"kernel": "box"})).voxels > 0)
    notes = []
    ratio = source.acquired.spacing / simulated.spacing
    if max(ratio.max(), 1 / ratio.min()) > SPACING_TOLERANCE:
        notes.append(
            f"the LR scan has voxels of {describe_spacing(source.acquired.spacing)}, but "
            f"the data settings make {describe_spacing(simulated.spacing)}"
        )
    if data.match_intensity and voxels.any():
        gain = float(np.abs(simulated.voxels).sum() / np.abs(voxels).sum())
        voxels = voxels * gain
        if abs(gain - 1) > 0.1:
            notes.append(f"the LR scan was multiplied by {gain:.3g} to match the HR intensities")
    return VolumePair(source.hr, Volume(voxels, simulated.affine), source.mask), notes
