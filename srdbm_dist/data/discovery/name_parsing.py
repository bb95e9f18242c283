"""Parsing a file or folder name into a subject id, a visit and an MRI contrast."""

import re
from functools import lru_cache
from typing import NamedTuple

SEPARATORS = "-_. "
DATE = r"(?:19|20)\d\d[-_]?(?:0[1-9]|1[0-2])[-_]?[0-3]\d"
_NUMBER = r"[-_ ]?\d+"


def _compile_word(pattern: str) -> re.Pattern[str]:
    """Compile a pattern to match only whole words, together with the separators before the word."""
    return re.compile(rf"(?:^|[-_. ]+)({pattern})(?![^-_. ])", re.I)


# Each row has a data set, the pattern of its subject ids, and the pattern of a visit after the id.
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
_KNOWN_IDS = [(name, _compile_word(subject), visit) for name, subject, visit in _DATA_SETS]
_BIDS_ID = re.compile(r"(?:^|_)(sub-[^_]+)")
_CONTRAST = _compile_word(
    r"t1[-_]?(?:ce|gd)|t1(?:w|c|n|map)?|t2[-_]?flair|t2(?:w|f|starw?|map)?|flair|pdw|pd$|mra|swi"
    r"|dti|dwi|adc|mp-?2?rage|f?spgr|bravo|unit1|inv[12]"
)
_CONTRAST_SYNONYMS = {
    **dict.fromkeys(("t1w", "t1n", "mprage", "spgr", "fspgr", "bravo"), "t1"),
    **dict.fromkeys(("t1c", "t1gd"), "t1ce"),
    **dict.fromkeys(("t2f", "t2flair"), "flair"),
    **{"t2w": "t2", "pdw": "pd"},
}
_VISIT = _compile_word(
    rf"(?:ses|session|visit|tp|timepoint|wave|run|month|week|year|day|follow-?up|fu){_NUMBER}"
    r"|ses-[^-_. ]+|baseline|base|bl|follow[-_]?up|fu|(?:pre|post)(?:-?op)?|retest|rescan|repeat"
    r"|before|after|[37]t|1[.p_]?5t"
)
# These words can also number people, as in scan012, so they are visits only beside another id.
_NUMBERED_VISIT = _compile_word(
    rf"(?:scan|study|exam|time|rep|mpr|mri?){_NUMBER}|[vmyd]\d{{1,2}}"
    rf"|{DATE}(?:[-_t]?\d\d[_:]?\d\d[_:]?\d\d(?:\.0)?)?"
)
# The positions where a separator is missing, as in P01T1, sub01ses2, ashT1 and T1w001.
_MISSING_SEPARATOR = re.compile(
    r"(?<=\d)(?=(?:t[12]w?|t1ce|flair|mprage|pre|post|baseline|re(?:scan|peat|test)"
    r"|(?:ses|session|visit|tp|run|scan)\d+)+(?![^-_. ]))"
    r"|(?-i:(?<=[a-z]{2})(?=(?:T[12]w?|FLAIR)(?![^-_. ])))"
    r"|(?:(?<=^t[12]w)|(?<=^flair))(?=\d)",
    re.I,
)
_DESCRIPTION = _compile_word(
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


class ParsedName(NamedTuple):
    """The subject id, visit and MRI contrast that were parsed from a file or folder name.

    Attributes:
        core: The part that can identify a person: the name less words for a visit, a contrast or
            processing. It is empty for "t1_brain" or "visit2".
        visit: The words that name a visit, joined by underscores, or "".
        contrast: The contrast in lower case, with synonyms merged ("t1" for MPRAGE), or "".
        data_set: The data set or standard whose id format `core` has, such as "ADNI" or "BIDS", or
            "".
    """

    core: str
    visit: str = ""
    contrast: str = ""
    data_set: str = ""  # whose ids are like `core`

    @property
    def is_subject_id(self) -> bool:
        """Whether the name is clearly a subject id, such as "sub-01", "patient7" or "IXI002"."""
        return bool(self.data_set or _PERSON.fullmatch(self.core))


def is_group(text: str) -> bool:
    """Return whether a name denotes a group of subjects, such as "site2", "controls" or "train"."""
    return is_diagnosis(text) or bool(_GROUP.fullmatch(text))


def is_diagnosis(text: str) -> bool:
    """Return whether a name denotes a clinical or demographic group, such as "MCI" or "females"."""
    return bool(_DIAGNOSIS.fullmatch(text))


def has_digit(text: str) -> bool:
    """Return whether the text contains at least one digit."""
    return any(map(str.isdigit, text))


def may_be_a_visit(text: str) -> bool:
    """Return whether a folder inside a subject's folder is named like a visit, such as "ses-2".

    Dates, numbered words such as "scan2", and single digits count too.
    """
    return bool(parse_name(text).visit or _NUMBERED_VISIT.match(text) or re.fullmatch(r"\d", text))


@lru_cache(maxsize=2**16)
def parse_name(text: str) -> ParsedName:
    """Parse a file or folder name into its subject id, visit and MRI contrast.

    For example, "007_visit2_T1w_brain" has the id "007", the visit "visit2" and the contrast "t1".

    Args:
        text: A folder's name, or a file's name without its extension.
    """
    text, *template = text.split(".long.")  # FreeSurfer's longitudinal stream
    text = _MISSING_SEPARATOR.sub("_", text)
    contrasts = [re.sub("[-_]", "", word.lower()) for word in _CONTRAST.findall(text)]
    contrast = _CONTRAST_SYNONYMS.get(contrasts[-1], contrasts[-1]) if contrasts else ""
    visits = _VISIT.findall(text) + ["long"] * len(template)
    if known := _find_known_id(text):
        return known._replace(visit=known.visit or "_".join(visits), contrast=contrast)
    rest = _remove_words(_VISIT, _remove_words(_CONTRAST, text))
    numbered = _NUMBERED_VISIT.findall(rest)
    remaining_id = _remove_words(_DESCRIPTION, _remove_words(_NUMBERED_VISIT, rest))
    is_short = all(sum(map(str.isdigit, word)) == 1 for word in numbered)
    if (
        numbered
        and remaining_id
        and not is_group(remaining_id)
        and (has_digit(remaining_id) or is_short)
    ):
        return ParsedName(remaining_id, "_".join(visits + numbered), contrast)
    return ParsedName(_remove_words(_DESCRIPTION, rest), "_".join(visits), contrast)


def _find_known_id(text: str) -> ParsedName | None:
    """Find a subject id in a public data set's format or in BIDS format, or return None."""
    for data_set, subject, visit in _KNOWN_IDS:
        if match := subject.search(text):
            visit_match = visit and re.search(visit, text[match.end() :])
            return ParsedName(match[1], visit_match[0] if visit_match else "", data_set=data_set)
    if match := _BIDS_ID.search(text):
        label = match[1].removeprefix("sub-")
        return ParsedName(
            f"sub-{_remove_words(_VISIT, _remove_words(_CONTRAST, label)) or label}",
            data_set="BIDS",
        )
    return None


def _remove_words(words: re.Pattern[str], text: str) -> str:
    """Remove the matching words from a name, and any separator that is then left at the start."""
    rest = words.sub("", text)
    return rest if rest == text else rest.lstrip(SEPARATORS)
