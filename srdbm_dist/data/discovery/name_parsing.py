"""What the name of a file or folder says: whose it is, of which visit, and of which contrast."""

import re
from functools import lru_cache
from typing import NamedTuple

SEPARATORS = "-_. "
DATE = r"(?:19|20)\d\d[-_]?(?:0[1-9]|1[0-2])[-_]?[0-3]\d"
_NUMBER = r"[-_ ]?\d+"


def _word(pattern: str) -> re.Pattern[str]:
    """Between separators, and with those before it."""
    return re.compile(rf"(?:^|[-_. ]+)({pattern})(?![^-_. ])", re.I)


# The data set, its subject id, and what names a visit after the id.
_DATA_SETS = [
    ("ADNI", r"\d{3}_S_\d{4,5}", r"(?<=_)S\d+(?=_I\d+)"),
    ("OASIS", r"OAS\d_?\d{4}", r"MR\d|(?<=[-_])d\d{4}"),
    ("IXI", r"IXI\d{3}", None),
    ("BraTS", r"BraTS-[A-Z]{3}(?:-RT)?-\d{4,5}", r"(?<=^-)\d+"),
    ("BraTS", r"BraTS20_(?:Training|Validation|Testing)_\d{3}|BraTS20\d\d_\d{5}", None),
    ("BraTS", r"BraTS1[789]_[A-Z\d]+_[A-Z\d]+|brats_[a-z\d]+_pat\d+", r"(?<=^_)\d+"),
    ("UPenn-GBM", r"UPENN-GBM-\d{5}", r"(?<=^_)\d\d"),
    ("UCSF-PDGM", r"UCSF-PDGM-\d{3,4}", r"FU\d+d"),
    ("MIRIAD", r"miriad_\d{3}", r"\d\d_MR_\d"),
]
_KNOWN_IDS = [(name, _word(subject), visit) for name, subject, visit in _DATA_SETS]
_BIDS_ID = re.compile(r"(?:^|_)(sub-[^_]+)")
_CONTRAST = _word(
    r"t1[-_]?(?:ce|gd)|t1(?:w|c|n|map)?|t2[-_]?flair|t2(?:w|f|starw?|map)?|flair|pdw|pd$|mra|swi"
    r"|dti|dwi|adc|mp-?2?rage|f?spgr|bravo|unit1|inv[12]"
)
_SAME_CONTRAST = {
    **dict.fromkeys(("t1w", "t1n", "mprage", "spgr", "fspgr", "bravo"), "t1"),
    **dict.fromkeys(("t1c", "t1gd"), "t1ce"),
    **dict.fromkeys(("t2f", "t2flair"), "flair"),
    **{"t2w": "t2", "pdw": "pd"},
}
_VISIT = _word(
    rf"(?:ses|session|visit|tp|timepoint|wave|run|month|week|year|day|follow-?up|fu){_NUMBER}"
    r"|ses-[^-_. ]+|baseline|base|bl|follow[-_]?up|fu|(?:pre|post)(?:-?op)?|retest|rescan|repeat"
    r"|before|after|[37]t|1[.p_]?5t"
)
# These may as well number people, as in scan012, so they count only beside another id.
_NUMBERED_VISIT = _word(
    rf"(?:scan|study|exam|time|rep|mpr|mri?){_NUMBER}|[vmyd]\d{{1,2}}"
    rf"|{DATE}(?:[-_t]?\d\d[_:]?\d\d[_:]?\d\d(?:\.0)?)?"
)
# Where a separator is missing: in P01T1, sub01ses2, ashT1 and T1w001.
_JOINT = re.compile(
    r"(?<=\d)(?=(?:t[12]w?|t1ce|flair|mprage|pre|post|baseline|re(?:scan|peat|test)"
    r"|(?:ses|session|visit|tp|run|scan)\d+)+(?![^-_. ]))"
    r"|(?-i:(?<=[a-z]{2})(?=(?:T[12]w?|FLAIR)(?![^-_. ])))"
    r"|(?:(?<=^t[12]w)|(?<=^flair))(?=\d)",
    re.I,
)
_DESCRIPTION = _word(
    r"brain|head|bet|(?:skull)?stripped|defaced|anon|n[34]|norm|raw|orig|reg|mni(?:152)?|resampled"
    r"|corrected|preproc(?:essed)?|processed|[hl]r|(?:high|hi|low)res|ax|axial|tra|cor|coronal|sag"
    r"|sagittal|images?(?:tr|ts|va|val)?|img|anat|mri?|nifti|nii|dicom|scans?|data|volumes?"
    r"|echo[-_]?\d+|e\d|stir|tirm|[tf]se|gre|tof|ciss"
)
_PERSON_WORDS = r"sub|subj|subject|pat|patient|pt|participant|case|id|control|ctrl|hc|volunteer|vol"
_PERSON = re.compile(rf"(?:{_PERSON_WORDS}|[ps]){_NUMBER}", re.I)
_DIAGNOSIS = re.compile(
    r"(?:healthy[-_ ]?)?controls?|patients?|cases|healthy|normal|ctrl|[hn]c|cn|ad|[el]?mci|pd|ms"
    r"|asd|adhd|[hl]gg|gbm|males?|females?|adults?|children",
    re.I,
)
_GROUP = re.compile(
    r"(?:site|cent(?:er|re)|hospital|scanner|group|cohort|batch|dis[ck]|part|fold|dataset|study)"
    rf"(?:{_NUMBER}|[-_ ]?[a-z]|[-_ ][a-z]+)?|train(?:ing)?|val(?:id|idation)?|test(?:ing)?"
    rf"|subjects|participants|{_PERSON_WORDS}",
    re.I,
)


class Name(NamedTuple):
    """`core` is what is left to tell a person by. It is empty for "t1_brain" or "visit2"."""

    core: str
    visit: str = ""
    contrast: str = ""
    data_set: str = ""  # whose ids are like `core`

    @property
    def is_a_person(self) -> bool:
        return bool(self.data_set or _PERSON.fullmatch(self.core))


def is_group(text: str) -> bool:
    return is_diagnosis(text) or bool(_GROUP.fullmatch(text))


def is_diagnosis(text: str) -> bool:
    return bool(_DIAGNOSIS.fullmatch(text))


def has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def may_be_a_visit(text: str) -> bool:
    """For a folder within a person's."""
    return bool(read_name(text).visit or _NUMBERED_VISIT.match(text) or re.fullmatch(r"\d", text))


@lru_cache(maxsize=2**16)
def read_name(text: str) -> Name:
    text, *template = text.split(".long.")  # FreeSurfer's longitudinal stream
    text = _JOINT.sub("_", text)
    contrasts = [re.sub("[-_]", "", each.lower()) for each in _CONTRAST.findall(text)]
    contrast = _SAME_CONTRAST.get(contrasts[-1], contrasts[-1]) if contrasts else ""
    visits = _VISIT.findall(text) + ["long"] * len(template)
    if known := _known_id(text):
        return known._replace(visit=known.visit or "_".join(visits), contrast=contrast)
    rest = _without(_VISIT, _without(_CONTRAST, text))
    numbered = _NUMBERED_VISIT.findall(rest)
    beside = _without(_DESCRIPTION, _without(_NUMBERED_VISIT, rest))
    is_short = all(sum(map(str.isdigit, each)) == 1 for each in numbered)
    if numbered and beside and not is_group(beside) and (has_digit(beside) or is_short):
        return Name(beside, "_".join(visits + numbered), contrast)
    return Name(_without(_DESCRIPTION, rest), "_".join(visits), contrast)


def _known_id(text: str) -> Name | None:
    for data_set, subject, visit in _KNOWN_IDS:
        if found := subject.search(text):
            when = visit and re.search(visit, text[found.end() :])
            return Name(found[1], when[0] if when else "", data_set=data_set)
    if found := _BIDS_ID.search(text):
        label = found[1].removeprefix("sub-")
        return Name(f"sub-{_without(_VISIT, _without(_CONTRAST, label)) or label}", data_set="BIDS")
    return None


def _without(words: re.Pattern[str], text: str) -> str:
    rest = words.sub("", text)
    return rest if rest == text else rest.lstrip(SEPARATORS)
