"""Recognising, by name or metadata, the files and folders that are not anatomical MR scans.

Such auxiliary files include masks, label maps, phase images, functional images and surface maps.
"""

import re
from collections.abc import Sequence, Set

# The kinds of auxiliary file, worded as they are shown to the user.
KIND_LABELS = "label maps and masks"
KIND_NOT_MAGNITUDE = "phase, real and imaginary images"
KIND_NOT_ANATOMICAL = "functional, diffusion and field images"
KIND_NOT_A_VOLUME = "surface maps"

TARGET_GRIDS_FOLDER = "target-grids"  # where `srdbm export-inputs` puts its images of zeros

_PARTS = {"phase": {"P", "PHASE"}, "real": {"R", "REAL"}, "imaginary": {"I", "IMAGINARY"}}
_OTHER_MODALITIES = {"CT": "CT", "PT": "PET", "NM": "nuclear medicine", "US": "ultrasound"}
_AUXILIARY_FOLDERS = {
    *("derivatives", "__macosx", "masks", "labels", "segmentations"),
    TARGET_GRIDS_FOLDER,
}
_BIDS_AUXILIARY_FOLDERS = {"sourcedata", "code", "stimuli"}
_BIDS_NON_ANATOMICAL = {"func", "dwi", "fmap", "perf", "pet"}
_FREESURFER_TEMPLATE_FOLDER = re.compile(r"(fsaverage\w*|cvs_avg35\w*|[lr]h\.ec_average)", re.I)
_LABEL_FOLDER = re.compile(r"labels(tr|ts|va|val)|gt_segmentations|fsl_seg|ground_?truth", re.I)
_LABEL_NAME = re.compile(
    r"(^|[-_. ])((brain|deface|lesion|tumou?r)?mask|[adf]?seg[m]?|probseg|segmentation|labels?"
    r"|roi\d*|gt|glistrboost(_manuallycorrected)?|xx\.o\.ot\.\d+)$"
    r"|^(mask|seg|segmentation|labels?|gt)[-_. ]?\d+$"
    r"|^(aseg|aparc|wmparc|(rh\.|lh\.)?ribbon|filled|wm\.seg)\b",
    re.I,
)
_NOT_MAGNITUDE_NAME = re.compile(r"_(part-(phase|real|imag)(_|$)|(ph|phase|real|imaginary)$)", re.I)
_SURFACE_NAME = re.compile(r"\.[dp]+(scalar|tseries|label|conn)$|^[lr]h\.", re.I)


def is_auxiliary_folder(name: str, *, in_bids: bool) -> bool:
    """Return whether a folder's name shows that the search for scans should skip the folder.

    Examples are `derivatives`, `masks` and FreeSurfer's templates. Such folders are not entered at
    all, because they can be far larger than the cohort.

    Args:
        name: The folder's name.
        in_bids: Whether its parent is a BIDS root, where `sourcedata`, `code` and `stimuli` are
            skipped too.
    """
    is_bids_auxiliary = in_bids and name.lower() in _BIDS_AUXILIARY_FOLDERS
    return (
        is_bids_auxiliary
        or name.lower() in _AUXILIARY_FOLDERS
        or bool(_FREESURFER_TEMPLATE_FOLDER.fullmatch(name))
    )


def classify_auxiliary_file(folders: Sequence[str], stem: str) -> str:
    """Classify an image file by its path as a mask, a phase image or another auxiliary kind.

    Args:
        folders: The names of the folders that lead from the input folder to the file.
        stem: The file's name without its extension.

    Returns:
        One of the `KIND_` descriptions, or an empty string if the file seems to be a scan.
    """
    if _LABEL_NAME.search(stem) or any(map(_LABEL_FOLDER.fullmatch, folders)):
        return KIND_LABELS
    if _NOT_MAGNITUDE_NAME.search(stem):
        return KIND_NOT_MAGNITUDE
    if _SURFACE_NAME.search(stem):
        return KIND_NOT_A_VOLUME
    is_bids = re.search(r"(^|_)sub-", stem)
    return (
        KIND_NOT_ANATOMICAL if is_bids and folders and folders[-1] in _BIDS_NON_ANATOMICAL else ""
    )


def complex_part(marks: Set[object]) -> str:
    """Return "phase", "real" or "imaginary" if DICOM's type values say so, and "" for magnitude.

    Args:
        marks: The values of ImageType and ComplexImageComponent.
    """
    if marks & {"M", "MAGNITUDE"}:
        return ""
    return next((part for part, its_marks in _PARTS.items() if marks & its_marks), "")


def image_kind_notes(modality: str, part: str) -> list[str]:
    """Return a note for the user if an image is not an MR magnitude image.

    Args:
        modality: DICOM's code for the modality, such as "MR", or "" if it is unknown.
        part: The result of `complex_part`.
    """
    if name := _OTHER_MODALITIES.get(modality.upper()):
        return [f"it is a {name} image, and srdbm's models are made for MRI"]
    return [f"it is a {part} image, and not a magnitude image"] if part else []
