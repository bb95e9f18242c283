"""Images that lie among scans, and by their names are something else."""

import re
from collections.abc import Sequence

LABELS = "label maps and masks"
NOT_MAGNITUDE = "phase, real and imaginary images"
NOT_ANATOMICAL = "functional, diffusion and field images"
NOT_A_VOLUME = "surface maps"

_SIDE_FOLDERS = {"derivatives", "__macosx", "masks", "labels", "segmentations"}
_BIDS_SIDE_FOLDERS = {"sourcedata", "code", "stimuli"}
_BIDS_NON_ANATOMICAL = {"func", "dwi", "fmap", "perf", "pet"}
_OF_FREESURFER = re.compile(r"(fsaverage\w*|cvs_avg35\w*|[lr]h\.ec_average)", re.I)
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


def is_side_folder(name: str, *, in_bids: bool) -> bool:
    """These are not even looked into, as they can be far larger than the cohort."""
    is_of_bids = in_bids and name.lower() in _BIDS_SIDE_FOLDERS
    return is_of_bids or name.lower() in _SIDE_FOLDERS or bool(_OF_FREESURFER.fullmatch(name))


def side_kind(folders: Sequence[str], stem: str) -> str:
    """What a file is if it is not a scan, or nothing. `folders` lead to it from the input."""
    if _LABEL_NAME.search(stem) or any(map(_LABEL_FOLDER.fullmatch, folders)):
        return LABELS
    if _NOT_MAGNITUDE_NAME.search(stem):
        return NOT_MAGNITUDE
    if _SURFACE_NAME.search(stem):
        return NOT_A_VOLUME
    is_bids = re.search(r"(^|_)sub-", stem)
    return NOT_ANATOMICAL if is_bids and folders and folders[-1] in _BIDS_NON_ANATOMICAL else ""
