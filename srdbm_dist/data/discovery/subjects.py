"""Which scans are of one person, and what that person is called."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.id_suffixes import Endings
from srdbm_dist.data.discovery.layout import Place
from srdbm_dist.data.discovery.name_parsing import (
    SEPARATORS,
    has_digit,
    is_diagnosis,
    is_group,
    read_name,
)
from srdbm_dist.data.entries import clean_name
from srdbm_dist.errors import bullets
from srdbm_dist.utils.grouping import grouped

_CHANNEL = re.compile(r"(.+)_(000\d)")


@dataclass(frozen=True)
class Named:
    """`plain` is the folder's or the file's whole name, and `person` that part which tells who."""

    place: Place
    plain: str
    person: str
    visit: str = ""
    contrast: str = ""
    data_set: str = ""

    @property
    def key(self) -> str:
        return self.person.casefold() if has_digit(self.person) else self.person


@dataclass
class People:
    """`questions` hold the scans that each is about."""

    subjects: dict[str, list[Named]] = field(default_factory=dict)
    questions: dict[str, list[Place]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class _LooseNames:
    """Loose DICOM files have no name but the patient's, which must not be stored."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        self._uses: Counter[str] = Counter()

    def name_of(self, patient: str, study: str) -> str:
        if patient not in self._names:
            name = "dicom-" + hashlib.sha256(study.encode()).hexdigest()[:8]
            self._uses[name] += 1  # an anonymiser may give all studies one UID
            self._names[patient] = name + f"-{self._uses[name]}" * (self._uses[name] > 1)
        return self._names[patient]


def find_people(places: Sequence[Place], options: InputConfig, channels: set[Path]) -> People:
    """`channels` are the folders that `with_channels` found."""
    people, loose = People(), _LooseNames()
    scans = [_named(place, loose, channels) for place in places]
    if options.subject:
        people.subjects = grouped(_by_pattern(scans, options.subject, people), lambda s: s.person)
        return people
    scans = _without_endings(_with_stand_in_names(scans), options, people)
    scans = _joined_by_patient(_parted_by_group(scans, options, people), people)
    everyone = list(grouped(scans, lambda scan: scan.key).values())
    # Whole names are kept where they will do, as a store's split follows from its names.
    plain = [{scan.plain for scan in own} for own in everyone]
    are_plain = len(set().union(*plain)) == sum(map(len, plain)) == len(everyone)
    people.subjects = {own[0].plain if are_plain else own[0].person: own for own in everyone}
    return people


def with_channels(places: Sequence[Place]) -> set[Path]:
    """The folders whose files end in nnU-Net's channel numbers: case_007_0000, case_007_0001."""
    found = set()
    for folder, own in grouped(places, lambda place: place.scan.path.parent).items():
        names = [_CHANNEL.fullmatch(place.scan.stem) for place in own]
        cases = {name[1] for name in names if name and name[2] == "0000"}
        are_ids = all(has_digit(case) and not is_group(case) for case in cases)
        is_nnunet = len(cases) > 1 and folder.name.lower().startswith("images")
        if all(names) and cases and (are_ids or is_nnunet):
            found.add(folder)
    return found


def _named(place: Place, loose: _LooseNames, channels: set[Path]) -> Named:
    scan, file = place.scan, place.file_name
    texts = [scan.series.first.description if scan.series else scan.stem, *scan.folders[::-1]]
    contrast = next(filter(None, (read_name(text).contrast for text in texts)), "")
    if scan.entity("sub") and "-" not in (suffix := scan.stem.rpartition("_")[2]):
        contrast = suffix
    if scan.series and place.is_loose:
        person = loose.name_of(place.patient or scan.series.visit, scan.series.study)
        return Named(place, person, person, contrast=contrast, data_set="DICOM")
    text = clean_name(place.folder or scan.stem)
    plain, name = clean_name(scan.entity("sub")) or text, read_name(text)
    if scan.path.parent in channels and (channel := _CHANNEL.fullmatch(clean_name(scan.stem))):
        contrast = f"channel {channel[2]}"
        name = read_name(channel[1]) if place.is_loose else name
    if file.data_set:
        is_bids_file = place.is_loose and scan.entity("sub")  # whose runs are repeats to pick from
        visit = name.visit or ("" if scan.entity("sub") else file.visit)
        name = file._replace(visit="" if is_bids_file else visit)
    return Named(place, plain, name.core, name.visit, contrast, name.data_set)


def _by_pattern(scans: list[Named], pattern: str, people: People) -> list[Named]:
    compiled, matched, missed = re.compile(pattern), [], []
    unnamed = [n for n in range(1, compiled.groups + 1) if n not in compiled.groupindex.values()]
    group = compiled.groupindex.get("subject") or min(unnamed, default=0)
    for scan in scans:
        found = compiled.search(scan.place.scan.relative.as_posix())
        if found and (person := clean_name((found[group] or "").strip("/").replace("/", "-"))):
            visit = found.groupdict().get("session") or scan.visit
            matched.append(replace(scan, person=person, visit=visit.replace("/", "-"), data_set=""))
        else:
            missed.append(scan.place)
    if missed:
        paths = bullets((place.scan.relative for place in missed), 5)
        cure = "Widen it, or leave them out with input.match"
        people.questions[f"input.subject finds no subject in these paths. {cure}:{paths}"] = missed
    return matched


def _with_stand_in_names(scans: list[Named]) -> list[Named]:
    """Names such as t1 and t2 alone are one person's scans; among other names, they are names."""
    are_one = not any(scan.person for scan in scans) and len({s.plain for s in scans}) > 1
    are_one &= all(scan.contrast or scan.visit for scan in scans)
    return [replace(s, person=s.person or ("subject" if are_one else s.plain)) for s in scans]


def _without_endings(scans: list[Named], options: InputConfig, people: People) -> list[Named]:
    unknown = [scan for scan in scans if not scan.data_set]
    ids = {scan.person for scan in scans if scan.data_set}
    endings = Endings(options.endings, {s.person for s in unknown if s.place.patient}, ids)
    endings.read([scan.person for scan in unknown])
    if endings.question:
        people.questions[endings.question] = [s.place for s in scans if s.person in endings.unsure]

    def shortened(scan: Named) -> Named:
        person = endings.people.get(scan.person, scan.person)
        before, _, after = scan.person.partition(person)
        # Before a name, a date is a visit, and letters are a kind of scan.
        ending = (before * before[:1].isdigit() + after).strip(SEPARATORS)
        # A word that ends a file's name is a kind of scan, to choose among, and not a visit.
        is_kind = scan.place.is_loose and len(ending) > 1 and not has_digit(ending)
        visits = (scan.visit, "" if is_kind and options.endings != "visits" else ending)
        return replace(scan, person=person, visit="_".join(filter(None, visits)))

    return [shortened(scan) for scan in scans]


def _parted_by_group(scans: list[Named], options: InputConfig, people: People) -> list[Named]:
    """controls/01 and patients/01 are two people. In other folders, one name may be one person."""
    parted: dict[Named, Named] = {}
    unsure: list[list[Named]] = []
    for own in grouped(scans, lambda scan: scan.key).values():
        homes = grouped(own, lambda scan: scan.place.groups)
        sessions = [scan.place.scan.entity("ses") for scan in own]
        is_unique_id = own[0].data_set not in ("", "BIDS", "DICOM")
        are_sessions = all(sessions) and len(set(sessions)) == len(own)
        patients = {scan.place.patient for scan in own}
        if len(homes) == 1 or is_unique_id or (len(patients) == 1 and all(patients)):
            continue
        diagnoses = {tuple(filter(is_diagnosis, home)) for home in homes}
        are_apart = (len(diagnoses) == len(homes) and all(diagnoses)) or all(patients)
        if are_apart or options.folders == "groups":
            parted |= {s: replace(s, person="-".join((*s.place.groups, s.person))) for s in own}
        elif not are_sessions:
            unsure += [own] * (options.folders == "ask")
            parted |= {s: replace(s, visit="_".join((*s.place.groups, s.visit))) for s in own}
    if unsure:
        one, other, *_ = grouped(unsure[0], lambda scan: scan.place.groups).values()
        answers = [
            "input.folders=groups, if they are two people",
            "input.folders=visits, if they are one",
        ]
        question = (
            f"{one[0].place.scan.relative} and {other[0].place.scan.relative} have one name, in "
            f"two folders. Add:{bullets(answers)}"
        )
        people.questions[question] = [scan.place for own in unsure for scan in own]
    return [parted.get(scan, scan) for scan in scans]


def _joined_by_patient(scans: list[Named], people: People) -> list[Named]:
    """Folders whose DICOM headers name one patient, unless an anonymiser gave all that name."""
    patients = grouped((s for s in scans if s.place.patient), lambda scan: scan.place.patient)
    joined: dict[str, str] = {}

    def last(person: str) -> str:
        return last(joined[person]) if person in joined else person

    for own in patients.values() if len(patients) > 1 else ():
        first, *others = sorted({last(scan.person) for scan in own})
        joined |= dict.fromkeys(others, first)
    if joined:
        pairs = bullets((f"{person} is {last(person)}" for person in joined), 5)
        people.warnings.append(
            "By their DICOM headers, some folders are of one patient, and so one subject. If that "
            f"is an anonymiser's doing, say who is who with input.subject:{pairs}"
        )
    return [replace(scan, person=last(scan.person)) for scan in scans]
