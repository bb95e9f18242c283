"""Grouping scans by the person that they belong to, and choosing each person's subject id."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.id_suffixes import IdSuffixResolver
from srdbm_dist.data.discovery.layout import ScanLocation
from srdbm_dist.data.discovery.name_parsing import (
    SEPARATORS,
    has_digit,
    is_diagnosis,
    is_group,
    parse_name,
)
from srdbm_dist.data.entries import clean_name
from srdbm_dist.errors import bullets
from srdbm_dist.utils.grouping import group_by

_CHANNEL = re.compile(r"(.+)_(000\d)")


@dataclass(frozen=True)
class IdentifiedScan:
    """A scan with the subject, visit and contrast that its path or DICOM headers indicate.

    Attributes:
        place: The scan and its position in the folder tree.
        plain: The whole name of the subject's folder or of the file, or the BIDS subject label.
        person: The part of the name that identifies the person.
        visit: The part of the name that identifies a visit, or "".
        contrast: The MRI contrast or nnU-Net channel, or "" if no name gives one.
        data_set: The data set or standard whose id format `person` has, or "".
    """

    place: ScanLocation
    plain: str
    person: str
    visit: str = ""
    contrast: str = ""
    data_set: str = ""

    @property
    def key(self) -> str:
        """The subject id for grouping scans, which ignores letter case if the id has a digit."""
        return self.person.casefold() if has_digit(self.person) else self.person


@dataclass
class SubjectGroups:
    """Scans grouped by subject, with the questions and warnings that arose in grouping them.

    Attributes:
        subjects: Each subject's scans, by subject id.
        questions: The scans that each question for the user is about, by the question's text.
        warnings: Messages for the user that do not stop preparation.
    """

    subjects: dict[str, list[IdentifiedScan]] = field(default_factory=dict)
    questions: dict[str, list[ScanLocation]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class _DicomPseudonyms:
    """A source of anonymous subject ids for DICOM series that have no subject folder.

    Such series have no name but the patient's, which must not be stored.
    """

    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        self._uses: Counter[str] = Counter()

    def pseudonym_for(self, patient: str, study: str) -> str:
        """Return a patient's anonymous id: "dicom-" and a hash of the patient's first study UID."""
        if patient not in self._names:
            name = "dicom-" + hashlib.sha256(study.encode()).hexdigest()[:8]
            self._uses[name] += 1  # an anonymiser may give all studies one UID
            self._names[patient] = f"{name}-{self._uses[name]}" if self._uses[name] > 1 else name
        return self._names[patient]


def group_by_subject(
    places: Sequence[ScanLocation], options: InputConfig, channel_folders: set[Path]
) -> SubjectGroups:
    """Group scans by subject, using file names, folder names and DICOM headers.

    If `input.subject` is set, that regular expression alone decides.

    Args:
        places: The scans, each with the folder level that names its subject.
        options: The `input.*` settings.
        channel_folders: The folders whose file names end in nnU-Net's channel numbers.

    Returns:
        The scans by subject id, with any questions and warnings.
    """
    grouping, pseudonyms = SubjectGroups(), _DicomPseudonyms()
    scans = [_identify_scan(place, pseudonyms, channel_folders) for place in places]
    if options.subject:
        grouping.subjects = group_by(
            _identify_by_pattern(scans, options.subject, grouping), lambda s: s.person
        )
        return grouping
    scans = _strip_id_suffixes(_fill_missing_ids(scans), options, grouping)
    scans = _merge_by_dicom_patient(_separate_by_group(scans, options, grouping), grouping)
    groups = list(group_by(scans, lambda scan: scan.key).values())
    # Keep whole names if they match the subjects one to one, as splits depend on the subject ids.
    full_names = [{scan.plain for scan in members} for members in groups]
    use_full_names = len(set().union(*full_names)) == sum(map(len, full_names)) == len(groups)
    grouping.subjects = {
        members[0].plain if use_full_names else members[0].person: members for members in groups
    }
    return grouping


def find_nnunet_folders(places: Sequence[ScanLocation]) -> set[Path]:
    """Find the folders whose file names all end in nnU-Net channel numbers, as in case_007_0000."""
    folders = set()
    for folder, members in group_by(places, lambda place: place.scan.path.parent).items():
        names = [_CHANNEL.fullmatch(place.scan.stem) for place in members]
        cases = {name[1] for name in names if name and name[2] == "0000"}
        are_ids = all(has_digit(case) and not is_group(case) for case in cases)
        is_nnunet = len(cases) > 1 and folder.name.lower().startswith("images")
        if all(names) and cases and (are_ids or is_nnunet):
            folders.add(folder)
    return folders


def _identify_scan(
    place: ScanLocation, pseudonyms: _DicomPseudonyms, channel_folders: set[Path]
) -> IdentifiedScan:
    """Read one scan's subject, visit and contrast from its path and DICOM headers."""
    scan, file = place.scan, place.file_name
    texts = [scan.series.first.description if scan.series else scan.stem, *scan.folders[::-1]]
    contrast = next(filter(None, (parse_name(text).contrast for text in texts)), "")
    if scan.entity("sub") and "-" not in (suffix := scan.stem.rpartition("_")[2]):
        contrast = suffix
    if scan.series and place.lacks_subject_folder:
        person = pseudonyms.pseudonym_for(place.patient or scan.series.visit, scan.series.study)
        return IdentifiedScan(place, person, person, contrast=contrast, data_set="DICOM")
    text = clean_name(place.folder or scan.stem)
    plain, name = clean_name(scan.entity("sub")) or text, parse_name(text)
    if scan.path.parent in channel_folders and (
        channel := _CHANNEL.fullmatch(clean_name(scan.stem))
    ):
        contrast = f"channel {channel[2]}"
        name = parse_name(channel[1]) if place.lacks_subject_folder else name
    if file.data_set:
        # The runs of a BIDS file are repeats to pick from, not visits.
        is_bids_file = place.lacks_subject_folder and scan.entity("sub")
        visit = name.visit or ("" if scan.entity("sub") else file.visit)
        name = file._replace(visit="" if is_bids_file else visit)
    return IdentifiedScan(place, plain, name.core, name.visit, contrast, name.data_set)


def _identify_by_pattern(
    scans: list[IdentifiedScan], pattern: str, grouping: SubjectGroups
) -> list[IdentifiedScan]:
    """Return the scans with subjects and visits taken from the `input.subject` regular expression.

    Scans in whose paths the pattern finds no subject are left out, and become a question in
    `grouping`.
    """
    compiled, matched, missed = re.compile(pattern), [], []
    unnamed = [n for n in range(1, compiled.groups + 1) if n not in compiled.groupindex.values()]
    group = compiled.groupindex.get("subject") or min(unnamed, default=0)
    for scan in scans:
        match = compiled.search(scan.place.scan.relative.as_posix())
        if match and (person := clean_name((match[group] or "").strip("/").replace("/", "-"))):
            visit = match.groupdict().get("session") or scan.visit
            matched.append(replace(scan, person=person, visit=visit.replace("/", "-"), data_set=""))
        else:
            missed.append(scan.place)
    if missed:
        paths = bullets((place.scan.relative for place in missed), 5)
        cure = "Widen it, or leave them out with input.match"
        grouping.questions[f"input.subject finds no subject in these paths. {cure}:{paths}"] = (
            missed
        )
    return matched


def _fill_missing_ids(scans: list[IdentifiedScan]) -> list[IdentifiedScan]:
    """Give a subject id to each scan whose name has no part that identifies a person.

    If all names are like t1 and t2, the scans belong to one person, who is called "subject". Among
    other names, such a name is itself the subject id.
    """
    are_one_subject = not any(scan.person for scan in scans) and len({s.plain for s in scans}) > 1
    are_one_subject &= all(scan.contrast or scan.visit for scan in scans)
    return [
        replace(s, person=s.person or ("subject" if are_one_subject else s.plain)) for s in scans
    ]


def _strip_id_suffixes(
    scans: list[IdentifiedScan], options: InputConfig, grouping: SubjectGroups
) -> list[IdentifiedScan]:
    """Shorten the names that belong to one person to a shared id, keeping suffixes as visits.

    A question is added to `grouping` if the suffixes are ambiguous.
    """
    unknown = [scan for scan in scans if not scan.data_set]
    ids = {scan.person for scan in scans if scan.data_set}
    resolver = IdSuffixResolver(
        options.endings, {s.person for s in unknown if s.place.patient}, ids
    )
    resolver.read([scan.person for scan in unknown])
    if resolver.question:
        grouping.questions[resolver.question] = [
            s.place for s in scans if s.person in resolver.unsure
        ]

    def shorten(scan: IdentifiedScan) -> IdentifiedScan:
        person = resolver.people.get(scan.person, scan.person)
        before, _, after = scan.person.partition(person)
        # Before a name, a date is a visit, and letters are a kind of scan.
        date = before if before[:1].isdigit() else ""
        suffix = (date + after).strip(SEPARATORS)
        # A word that ends a file's name is a kind of scan, to choose among, and not a visit.
        is_kind = scan.place.lacks_subject_folder and len(suffix) > 1 and not has_digit(suffix)
        visits = (scan.visit, "" if is_kind and options.endings != "visits" else suffix)
        return replace(scan, person=person, visit="_".join(filter(None, visits)))

    return [shorten(scan) for scan in scans]


def _separate_by_group(
    scans: list[IdentifiedScan], options: InputConfig, grouping: SubjectGroups
) -> list[IdentifiedScan]:
    """Decide whether scans with one subject id in different group folders are different people.

    controls/01 and patients/01 are two people, so their ids get the group as a prefix. In other
    folders, one id may be one person: the group becomes part of the visit, and a question is added
    to `grouping` unless `input.folders` is set.
    """
    updated: dict[IdentifiedScan, IdentifiedScan] = {}
    ambiguous: list[list[IdentifiedScan]] = []
    for members in group_by(scans, lambda scan: scan.key).values():
        by_group = group_by(members, lambda scan: scan.place.groups)
        sessions = [scan.place.scan.entity("ses") for scan in members]
        is_unique_id = members[0].data_set not in ("", "BIDS", "DICOM")
        are_sessions = all(sessions) and len(set(sessions)) == len(members)
        patients = {scan.place.patient for scan in members}
        if len(by_group) == 1 or is_unique_id or (len(patients) == 1 and all(patients)):
            continue
        diagnoses = {tuple(filter(is_diagnosis, group_folders)) for group_folders in by_group}
        are_different_people = (len(diagnoses) == len(by_group) and all(diagnoses)) or all(patients)
        if are_different_people or options.folders == "groups":
            updated |= {
                s: replace(s, person="-".join((*s.place.groups, s.person))) for s in members
            }
        elif not are_sessions:
            if options.folders == "ask":
                ambiguous.append(members)
            updated |= {s: replace(s, visit="_".join((*s.place.groups, s.visit))) for s in members}
    if ambiguous:
        one, other, *_ = group_by(ambiguous[0], lambda scan: scan.place.groups).values()
        answers = [
            "input.folders=groups, if they are two people",
            "input.folders=visits, if they are one",
        ]
        question = (
            f"{one[0].place.scan.relative} and {other[0].place.scan.relative} have one name, in "
            f"two folders. Add:{bullets(answers)}"
        )
        grouping.questions[question] = [scan.place for members in ambiguous for scan in members]
    return [updated.get(scan, scan) for scan in scans]


def _merge_by_dicom_patient(
    scans: list[IdentifiedScan], grouping: SubjectGroups
) -> list[IdentifiedScan]:
    """Merge the subjects whose DICOM headers name the same patient, and add a warning.

    Nothing is merged if all headers name one patient, as an anonymiser probably wrote that name.
    """
    patients = group_by((s for s in scans if s.place.patient), lambda scan: scan.place.patient)
    merged_into: dict[str, str] = {}

    def final_id(person: str) -> str:
        return final_id(merged_into[person]) if person in merged_into else person

    for members in patients.values() if len(patients) > 1 else ():
        first, *others = sorted({final_id(scan.person) for scan in members})
        merged_into |= dict.fromkeys(others, first)
    if merged_into:
        pairs = bullets((f"{person} is {final_id(person)}" for person in merged_into), 5)
        grouping.warnings.append(
            "Some folders have the same patient in their DICOM headers, so they are one subject. "
            f"If an anonymiser caused that, identify the subjects with input.subject:{pairs}"
        )
    return [replace(scan, person=final_id(scan.person)) for scan in scans]
