"""Working out subjects and sessions from the layout of a folder."""

import hashlib
import re
from collections import defaultdict
from pathlib import Path

from srdbm_dist.config.schema import InputConfig, Split
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.prepare.entries import SPLIT_NAMES, Entry, Listing, clean_name, scan_id
from srdbm_dist.scans.candidates import Candidate, find_candidates, is_wanted
from srdbm_dist.scans.scan import ScanError

_MOST_LISTED = 12


def discover(root: Path, options: InputConfig) -> Listing:
    root = root.absolute()
    candidates = find_candidates(root, options)
    if not candidates:
        raise UserError(
            f"{root} holds no scans. Give a folder of NIfTI, hdr/img, MGZ, MINC, PAR/REC, NRRD, "
            "MHA or DICOM, or a manifest."
        )
    listing = Listing()
    for folder, split, members in _cohort_folders(root, candidates):
        subjects = _by_subject(folder, members)
        _check_studies_stay_whole(subjects, listing)
        for subject, scans in sorted(subjects.items()):
            _add_subject(listing, root, subject, split, scans, options)
    _check_one_contrast(listing, options)
    return listing


def _top_folder(candidate: Candidate, root: Path) -> str:
    folder = candidate.path if candidate.series else candidate.path.parent
    return next(iter(folder.relative_to(root).parts), "")


def _cohort_folders(
    root: Path, candidates: list[Candidate], split: Split | None = None
) -> list[tuple[Path, Split | None, list[Candidate]]]:
    """Steps through the wrapper folders of a download, and into train/ val/ test/ folders."""
    tops: dict[str, list[Candidate]] = defaultdict(list)
    for candidate in candidates:
        tops[_top_folder(candidate, root)].append(candidate)
    are_splits = all(top.lower() in SPLIT_NAMES for top in tops)
    is_wrapper = len(tops) == 1 and "" not in tops and not _are_one_patient(candidates)
    if not are_splits and not is_wrapper:
        return [(root, split, candidates)]
    return [
        found
        for top, members in tops.items()
        for found in _cohort_folders(root / top, members, SPLIT_NAMES.get(top.lower(), split))
    ]


def _are_one_patient(candidates: list[Candidate]) -> bool:
    return len({c.series.study if c.series else c.entity("sub") or c for c in candidates}) == 1


def _by_subject(root: Path, candidates: list[Candidate]) -> dict[str, list[Candidate]]:
    first_study: dict[str, str] = {}
    subjects: dict[str, list[Candidate]] = defaultdict(list)
    for candidate in candidates:
        name = candidate.entity("sub") or _top_folder(candidate, root)
        if not name and candidate.series:
            # Loose DICOM files have no name but the patient's, which must not be stored.
            series = candidate.series
            patient = series.patient.strip("|") or series.study
            study = first_study.setdefault(patient, series.study)
            name = "dicom-" + hashlib.sha256(study.encode()).hexdigest()[:8]
        subjects[clean_name(name or candidate.stem)].append(candidate)
    return subjects


def _check_studies_stay_whole(subjects: dict[str, list[Candidate]], listing: Listing) -> None:
    owners: dict[str, str] = {}
    for subject, scans in subjects.items():
        for study in {scan.series.study for scan in scans if scan.series and scan.series.study}:
            if owners.setdefault(study, subject) != subject:
                listing.mistakes.append(
                    f"The folders {owners[study]} and {subject} hold one DICOM study, so they are "
                    "not two subjects. Give the folder above the patients, or a manifest."
                )


def _add_subject(
    listing: Listing,
    root: Path,
    subject: str,
    split: Split | None,
    scans: list[Candidate],
    options: InputConfig,
) -> None:
    wanted = [scan for scan in scans if is_wanted(scan, root, options)]
    # A loose file is a subject only by its name, so choosing other files leaves nobody out.
    is_loose = all(s.path.parent == root and not s.series and not s.entity("sub") for s in scans)
    if not wanted and not is_loose:
        cure = f"Check input.suffix, input.series and input.match. It has:{_listed(scans)}"
        listing.unusable.append((subject, ScanError(subject, "none of its scans matches", cure)))
    for session, rivals in _by_session(wanted).items():
        if len(rivals) > 1 and options.pick == "ask":
            listing.mistakes.append(
                f"{scan_id(subject, session)}: {len(rivals)} scans could be meant. "
                f"{_how_to_choose(rivals)}{_listed(rivals)}"
            )
        else:
            chosen = rivals[-1 if options.pick == "last" else 0]
            series = chosen.series.uid if chosen.series else None
            listing.entries.append(Entry(subject, chosen.path, session, split, series=series))


def _by_session(scans: list[Candidate]) -> dict[str, list[Candidate]]:
    studies = list(dict.fromkeys(scan.series.study for scan in scans if scan.series))
    same_name = len(scans) > 1 and len({scan.path.name for scan in scans}) == 1
    one_a_folder = same_name and len({scan.path.parent.name for scan in scans}) == len(scans)
    sessions: dict[str, list[Candidate]] = defaultdict(list)
    for scan in scans:
        if scan.series:
            number = studies.index(scan.series.study) + 1
            session = f"study{number}" if number > 1 else ""
        else:
            folder = scan.path.parent.name
            is_visit = one_a_folder or re.fullmatch(r"ses-.+", folder)
            session = scan.entity("ses") or (folder if is_visit else "")
        sessions[clean_name(session)].append(scan)
    return sessions


def _how_to_choose(rivals: list[Candidate]) -> str:
    if all(rival.series for rival in rivals):
        choice = "input.series=DESCRIPTION (wildcards work)"
    elif len({rival.suffix for rival in rivals}) > 1:
        choice = f"input.suffix={rivals[0].suffix}"
    else:
        choice = "input.match=PART_OF_THE_PATH"
    return f"Choose with {choice}, or among repeats with input.pick=last:"


def _listed(candidates: list[Candidate]) -> str:
    more = len(candidates) - _MOST_LISTED
    return bullets([*candidates[:_MOST_LISTED], *([f"and {more} more"] if more > 0 else [])])


def _check_one_contrast(listing: Listing, options: InputConfig) -> None:
    """A T2w scan must not slip into a T1w cohort because it is all that one subject has."""
    named = [Candidate(entry.path) for entry in listing.entries]
    suffixes = {c.suffix: c for c in named if c.entity("sub") and "-" not in c.suffix}
    if len(suffixes) > 1 and options.match is None and options.suffix is None:
        listing.mistakes.append(
            "The scans have different suffixes. Choose one with input.suffix=NAME, or take all "
            f"with input.match=*:{_listed(list(suffixes.values()))}"
        )
