"""Recognising, by name, the files and folders in a data set that are not anatomical scans.

Such auxiliary files include masks, label maps, phase images, functional images and surface maps.
"""

import re
from collections.abc import Sequence

# The kinds of auxiliary file, worded as they are shown to the user.
KIND_LABELS = "label maps and masks"
KIND_NOT_MAGNITUDE = "phase, real and imaginary images"
KIND_NOT_ANATOMICAL = "functional, diffusion and field images"
KIND_NOT_A_VOLUME = "surface maps"

_AUXILIARY_FOLDERS = {"derivatives", "__macosx", "masks", "labels", "segmentations"}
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
