"""From a folder to a listing of subjects and sessions, with a question wherever it is unclear."""

from pathlib import Path

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.layout import Place, read_layout
from srdbm_dist.data.discovery.selection_advice import how_to_choose
from srdbm_dist.data.discovery.sessions import by_session, joined
from srdbm_dist.data.discovery.subjects import Named, find_people, with_channels
from srdbm_dist.data.discovery.summary import summary
from srdbm_dist.data.entries import Entry, Listing, scan_id
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.io.formats import KNOWN
from srdbm_dist.io.placeholder_files import unfetched
from srdbm_dist.io.scan import ScanError
from srdbm_dist.io.scan_search import Candidate, Found, find_candidates
from srdbm_dist.utils.grouping import grouped

_MOST_LISTED = 12
_MOST_ASKED = 5
Sessions = dict[tuple[str, str], list[Named]]  # by subject and session


def discover(root: Path, options: InputConfig) -> Listing:
    root = root.absolute()
    found = find_candidates(root)
    chosen = set(found.chosen(options))
    if not chosen:
        raise _nothing_chosen(root, found, options)
    places = [Place(s, s in chosen) for s in found.candidates if s in chosen or not s.side_kind]
    layout = read_layout(places, options)
    channels = with_channels(layout.places)
    people = find_people([place for place in layout.places if place.is_chosen], options, channels)
    listing = Listing(warnings=[*found.unread_warnings(), *people.warnings])
    questions = {layout.question: layout.unsure} if layout.question else people.questions
    doubts = {place.scan for own in questions.values() for place in own}
    for question in questions:
        listing.ask(question)

    sessions: Sessions = {
        (subject, session): rivals
        for subject, own in sorted(people.subjects.items())
        for session, rivals in by_session(own).items()
    }
    if options.match == "*" and options.pick == "ask":
        sessions = _with_every_contrast(sessions)
    if not questions:
        _ask_about_rivals(sessions, options, listing)
    taken = _add_entries(sessions, doubts, options, listing)
    if not listing.questions:
        _check_one_contrast(taken, sessions, options, listing)
        _check_studies_stay_whole(people.subjects, listing)
    if len(chosen) < len(places):
        _note_the_left_out(find_people(layout.places, options, channels).subjects, listing)
    listing.summary = summary(root, found, sessions, taken, options)
    return listing


def _nothing_chosen(root: Path, found: Found, options: InputConfig) -> UserError:
    scans = [each for each in found.candidates if not each.side_kind]
    if scans:
        keys = [key for key in ("suffix", "series", "match") if getattr(options, key)]
        given = " and ".join(f"input.{key}={getattr(options, key)}" for key in keys)
        return UserError(
            f"{root} holds no scan that fits {given}. It has:{bullets(scans, _MOST_LISTED)}"
        )
    if found.archives:
        listed = bullets(found.archives, _MOST_ASKED)
        return UserError(f"{root} holds archives, and no scans. Unpack them first:{listed}")
    if found.candidates:
        listed = bullets((f"{c}: among {c.side_kind}" for c in found.candidates), _MOST_LISTED)
        return UserError(
            f"{root} holds only images that by their names are not scans. If they are, name them "
            f"with input.match:{listed}"
        )
    broken = next(filter(None, map(unfetched, found.broken_links)), None)
    return broken or UserError(f"{root} holds no scans. Give a folder of {KNOWN}, or a manifest.")


def _with_every_contrast(sessions: Sessions) -> Sessions:
    return {
        (subject, joined([session, contrast.replace(" ", "") * (len(contrasts) > 1)])): own
        for (subject, session), rivals in sessions.items()
        for contrasts in [grouped(rivals, lambda scan: scan.contrast)]
        for contrast, own in contrasts.items()
    }


def _ask_about_rivals(sessions: Sessions, options: InputConfig, listing: Listing) -> None:
    unsettled = [key for key, own in sessions.items() if len(own) > 1 and options.pick == "ask"]
    everyone = list(sessions.values())
    for key in unsettled[:_MOST_ASKED]:
        rivals = sessions[key]
        if len({rival.place.split for rival in rivals}) > 1:
            text = "is in two splits. Keep a person in one, and give two people two names"
            listing.ask(f"{key[0]} {text}:{_listed(rivals)}")
            continue
        listing.ask(
            f"{scan_id(*key)}: {len(rivals)} scans could be meant. "
            f"{how_to_choose(rivals, everyone, options)}:{_listed(rivals)}"
        )
    if unsettled[_MOST_ASKED:]:
        listing.ask(f"The same goes for {len(unsettled) - _MOST_ASKED:,} more.")


def _add_entries(
    sessions: Sessions, doubts: set[Candidate], options: InputConfig, listing: Listing
) -> dict[Entry, Named]:
    taken = {}
    for (subject, session), rivals in sessions.items():
        if options.pick != "ask":
            rivals = [rivals[-1 if options.pick == "last" else 0]]
        for number, rival in enumerate(rivals, 1):
            scan, own = rival.place.scan, joined([session, f"scan{number}" * (len(rivals) > 1)])
            handle = scan.series.handle if scan.series else None
            entry = Entry(subject, scan.path, own, rival.place.split, series=handle)
            taken[entry] = rival
            if scan in doubts:
                listing.unsettled[entry] = "Is the subject right?"
            elif len(rivals) > 1:
                what = f", {scan.series}" if scan.series else ""
                listing.unsettled[entry] = f"Keep this one of {len(rivals)}{what}?"
            else:
                listing.entries.append(entry)
    return taken


def _listed(scans: list[Named]) -> str:
    return bullets((scan.place.scan for scan in scans), _MOST_LISTED)


def _check_one_contrast(
    taken: dict[Entry, Named], sessions: Sessions, options: InputConfig, listing: Listing
) -> None:
    """A T2w scan must not slip into a T1w cohort because it is all that one subject has."""
    examples = {scan.contrast: scan for scan in taken.values() if scan.contrast}
    is_chosen = options.match is not None or options.suffix or options.series
    if len(examples) < 2 or is_chosen:
        return
    scans = list(examples.values())
    is_bids = all(scan.place.scan.entity("sub") for scan in scans)
    is_by_chance = any(len({scan.contrast for scan in own}) > 1 for own in sessions.values())
    advice = how_to_choose(scans, list(sessions.values()), options)
    text = (
        f"The scans have different {'suffixes' if is_bids else 'contrasts'}. {advice}, or take "
        f"all with input.match='*':{_listed(scans)}"
    )
    if is_bids or is_by_chance:
        listing.ask(text)
        listing.unsettled |= {e: f"Keep this {taken[e].contrast} scan?" for e in listing.entries}
        listing.entries.clear()
    else:
        listing.warnings.append(text)


def _check_studies_stay_whole(subjects: dict[str, list[Named]], listing: Listing) -> None:
    owners: dict[tuple[str, str], str] = {}
    for subject, scans in subjects.items():
        all_series = filter(None, (scan.place.scan.series for scan in scans))
        for study in {(s.first.patient, s.study) for s in all_series if s.study and s.has_own_uid}:
            if owners.setdefault(study, subject) != subject:
                listing.mistakes.append(
                    f"The folders {owners[study]} and {subject} hold one DICOM study, so they are "
                    "not two subjects. Give the folder above the patients, or a manifest."
                )


def _note_the_left_out(subjects: dict[str, list[Named]], listing: Listing) -> None:
    without = {n: own for n, own in subjects.items() if not any(s.place.is_chosen for s in own)}
    for subject, scans in sorted(without.items()):
        # A loose file is a subject only by its name, so choosing other files leaves nobody out.
        found = [scan.place.scan for scan in scans]
        if not all(s.place.is_loose for s in scans) or any(
            s.series or s.entity("sub") for s in found
        ):
            cure = f"Check input.suffix, input.series and input.match. It has:{_listed(scans)}"
            error = ScanError(subject, "none of its scans matches", cure)
            listing.unusable.append((subject, error))
