"""From an entry's files to an HR and LR pair."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import DataConfig, InputConfig, Plane
from srdbm_dist.data.entries import Entry
from srdbm_dist.data.preparation.label_maps import is_label_map
from srdbm_dist.data.store.volumes import Pair
from srdbm_dist.imaging import resampling
from srdbm_dist.imaging.acquisition import with_rician_noise
from srdbm_dist.imaging.degradation import degrade
from srdbm_dist.imaging.geometry import Volume, acquired_plane, describe_spacing
from srdbm_dist.imaging.intensity import foreground, is_masked
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.reader import read_scan
from srdbm_dist.io.scan import ScanError, check_size
from srdbm_dist.metrics.image_quality import SSIM_WINDOW
from srdbm_dist.utils.files import json_digest

LEAST_OVERLAP = 0.5
LEAST_CORRELATION = 0.7
MOST_MOVEMENT_MM = 40
SPACING_TOLERANCE = 1.25


@dataclass(frozen=True)
class Source:
    """An entry, read and checked: the HR volume in its working frame, before degradation."""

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


def load_source(entry: Entry, config: Config, *, registers: bool = False) -> Source:
    """Raises ScanError for everything that would keep the scan out of a store."""
    data = config.data
    options = config.input.model_copy(update={"series": entry.series or config.input.series})
    scan = read_scan(entry.path, options)
    plane = acquired_plane(scan.volume) if data.plane == "auto" else data.plane
    hr, notes = scan.volume.in_plane(plane), list(scan.notes)
    del scan
    hr = Volume(np.asfortranarray(hr.voxels), hr.affine)  # once, not in each step that follows
    voxel_digest = _digest(hr.in_plane("axial").voxels)
    is_labels = bool(split_extension(entry.path)[1]) and is_label_map(hr.voxels)
    identity = [voxel_digest, hr.affine.round(3).tolist()]

    if entry.mask:
        mask = _placed_mask(entry.mask, hr, config.input)
        identity.append(_digest(mask))
    else:
        mask = foreground(hr.voxels)
    if data.spacing:
        check_size(entry.path, resampling.grid_at_spacing(hr, data.spacing).voxels.shape, options)
        mask = resampling.to_spacing(Volume(mask, hr.affine), data.spacing, order=1).voxels > 0.5
        hr = resampling.to_spacing(hr, data.spacing)
    if entry.mask and data.apply_mask:
        hr = Volume(hr.voxels * mask, hr.affine)

    acquired, movement = None, None
    if entry.lr:
        lr_scan = read_scan(entry.lr, config.input.model_copy(update={"series": None}))
        acquired = lr_scan.volume.in_plane(plane)
        notes += [f"LR scan: {note}" for note in lr_scan.notes]
        identity += [_digest(acquired.voxels), acquired.affine.round(3).tolist()]
        seen = _within_view(entry.lr, acquired, hr, mask)
        if registers:
            acquired, movement = _registered(acquired, seen[0], data, notes)
        hr, mask = _within_view(entry.lr, acquired, hr, mask) if movement else seen
    if data.slice_spacing and data.slice_spacing <= hr.spacing[2]:
        cause = f"its slices are {hr.spacing[2]:.3g} mm apart already"
        raise ScanError(
            entry.path, cause, "Raise data.slice_spacing, or choose another data.plane."
        )

    kept, trimmed = _kept_slices(entry.path, mask, data)
    digests = voxel_digest, json_digest(identity)
    return Source(hr, mask, acquired, movement, plane, kept, trimmed, notes, *digests, is_labels)


def _registered(
    acquired: Volume, hr: Volume, data: DataConfig, notes: list[str]
) -> tuple[Volume, float]:
    """The LR scan in its place, and how far it had moved. It stays put unless it then fits."""
    from srdbm_dist.data.preparation.registration import align  # imports SimpleITK

    simulated = degrade(hr, data)
    found = align(simulated, acquired, hr.spacing.min())
    moved = found.applied_to(acquired) if found else acquired
    fit = _correlation(moved, simulated)
    if not fit >= LEAST_CORRELATION or (found and found.millimetres > MOST_MOVEMENT_MM):
        notes.append(
            f"the LR scan cannot be aligned with it (they correlate by {fit:.2f} at best), and was "
            "left as it is; check that both are of one person and contrast"
        )
        return acquired, 0
    if found is None or fit <= _correlation(acquired, simulated):
        return acquired, 0
    notes.append(
        f"the LR scan had moved by up to {found.millimetres:.1f} mm, turning {found.degrees:.1f}°, "
        "and was registered"
    )
    return moved, found.millimetres


def _correlation(acquired: Volume, simulated: Volume) -> float:
    """Well inside the anatomy, since any two heads share an outline."""
    inside = foreground(simulated.voxels)
    inside = deep if (deep := ndimage.binary_erosion(inside, iterations=2)).sum() > 99 else inside
    voxels = resampling.onto_grid(acquired, inside.shape, simulated.affine, order=3)
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.corrcoef(voxels[inside], simulated.voxels[inside])[0, 1])


def _digest(voxels: np.ndarray) -> str:
    digest = hashlib.sha256(str(voxels.shape).encode())
    for image in voxels.T:
        digest.update(np.ascontiguousarray(image).data)
    return digest.hexdigest()


def _placed_mask(path: Path, hr: Volume, options: InputConfig) -> np.ndarray:
    volume = read_scan(path, options.model_copy(update={"series": None}), allow_uniform=True).volume
    threshold = 0.5 * min(1.0, float(volume.voxels.max()))  # labels and probabilities alike
    inside = Volume(volume.voxels > threshold, volume.affine)
    mask = resampling.mask_onto_grid(inside, hr.voxels.shape, hr.affine)
    if not hr.voxels[mask].any():
        raise ScanError(
            path, "the mask does not overlap its scan", "Register it to the scan, or leave it out."
        )
    return mask


def _within_view(
    path: Path, acquired: Volume, hr: Volume, mask: np.ndarray
) -> tuple[Volume, np.ndarray]:
    """Blanks the HR anatomy that the acquired scan does not cover, as no model could know it."""
    view = Volume(np.ones(acquired.voxels.shape, bool), acquired.affine)
    covered = resampling.mask_onto_grid(view, hr.voxels.shape, hr.affine)
    share = covered[mask].mean()
    if share < LEAST_OVERLAP:
        raise ScanError(
            path,
            f"the LR scan covers only {share:.0%} of the HR anatomy in world space",
            "Register the two scans.",
        )
    return Volume(hr.voxels * covered, hr.affine), mask & covered


def _kept_slices(path: Path, mask: np.ndarray, data: DataConfig) -> tuple[list[int], int]:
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


def make_pair(source: Source, data: DataConfig) -> tuple[Pair, list[str]]:
    """The pair, and anything about it that deserves a look."""
    simulated = degrade(source.hr, data)
    if source.acquired is None:
        if data.noise:  # seeded by the scan, so that every store of it meets the same noise
            lr, rng = simulated.voxels, np.random.default_rng(int(source.voxel_digest[:12], 16))
            sigma = data.noise * float(np.percentile(lr[lr >= lr.mean()], 99))
            simulated = Volume(with_rician_noise(lr, sigma, is_masked(lr), rng), simulated.affine)
        return Pair(source.hr, simulated, source.mask), []

    voxels = resampling.onto_grid(
        source.acquired, simulated.voxels.shape, simulated.affine, order=3
    )
    # Whatever was blanked in the HR scan, by a mask or the field of view, is blanked here too.
    blanks = Volume(source.hr.voxels != 0, source.hr.affine)
    voxels = voxels * (degrade(blanks, data.model_copy(update={"kernel": "box"})).voxels > 0)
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
    return Pair(source.hr, Volume(voxels, simulated.affine), source.mask), notes
