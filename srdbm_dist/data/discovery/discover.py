"""Listing a folder's scans by subject and session, with questions where names are ambiguous."""

from pathlib import Path

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.layout import ScanLocation, read_layout
from srdbm_dist.data.discovery.selection_advice import advise_on_selection
from srdbm_dist.data.discovery.sessions import group_by_session, join_session_name
from srdbm_dist.data.discovery.subjects import IdentifiedScan, find_nnunet_folders, group_by_subject
from srdbm_dist.data.discovery.summary import summarise_discovery
from srdbm_dist.data.entries import ScanEntry, ScanListing, scan_id
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.io.formats import KNOWN_EXTENSIONS
from srdbm_dist.io.placeholder_files import placeholder_error
from srdbm_dist.io.scan import ScanError
from srdbm_dist.io.scan_search import ScanCandidate, SearchResult, find_candidates
from srdbm_dist.utils.grouping import group_by

_MAX_LISTED = 12
_MAX_QUESTIONS = 5
Sessions = dict[tuple[str, str], list[IdentifiedScan]]  # the scans of each (subject, session)


def discover_scans(root: Path, options: InputConfig) -> ScanListing:
    """Find the scans under a folder, and work out the subject and session of each scan.

    The decisions rest on paths and DICOM headers. An ambiguity does not raise an error: it becomes
    a question in the listing, which names the setting that answers it.

    Args:
        root: The folder to search, with its subfolders.
        options: The `input.*` settings, which select scans and answer earlier questions.

    Returns:
        The scans, with any questions, warnings and errors, and a summary to print.

    Raises:
        UserError: The folder cannot be read, or holds no scan that fits the settings.
    """
    root = root.absolute()
    search = find_candidates(root)
    chosen = set(search.selected_candidates(options))
    if not chosen:
        raise _no_scans_error(root, search, options)
    places = [
        ScanLocation(s, s in chosen)
        for s in search.candidates
        if s in chosen or not s.auxiliary_kind
    ]
    layout = read_layout(places, options)
    channel_folders = find_nnunet_folders(layout.places)
    grouping = group_by_subject(
        [place for place in layout.places if place.is_chosen], options, channel_folders
    )
    listing = ScanListing(warnings=[*search.unread_warnings(), *grouping.warnings])
    questions = {layout.question: layout.unsure} if layout.question else grouping.questions
    ambiguous_scans = {place.scan for concerned in questions.values() for place in concerned}
    for question in questions:
        listing.ask(question)

    sessions: Sessions = {
        (subject, session): candidates
        for subject, scans in sorted(grouping.subjects.items())
        for session, candidates in group_by_session(scans).items()
    }
    if options.match == "*" and options.pick == "ask":
        sessions = _split_sessions_by_contrast(sessions)
    if not questions:
        _ask_about_multiple_scans(sessions, options, listing)
    taken = _add_entries(sessions, ambiguous_scans, options, listing)
    if not listing.questions:
        _check_one_contrast(taken, sessions, options, listing)
        _check_studies_stay_whole(grouping.subjects, listing)
    if len(chosen) < len(places):
        _record_unmatched_subjects(
            group_by_subject(layout.places, options, channel_folders).subjects, listing
        )
    listing.summary = summarise_discovery(root, search, sessions, taken, options)
    return listing


def _no_scans_error(root: Path, search: SearchResult, options: InputConfig) -> UserError:
    """Build the error that explains why no scan in a folder was selected."""
    scans = [scan for scan in search.candidates if not scan.auxiliary_kind]
    if scans:
        keys = [key for key in ("suffix", "series", "match") if getattr(options, key)]
        given = " and ".join(f"input.{key}={getattr(options, key)}" for key in keys)
        return UserError(
            f"{root} holds no scan that fits {given}. It has:{bullets(scans, _MAX_LISTED)}"
        )
    if search.archives:
        listed = bullets(search.archives, _MAX_QUESTIONS)
        return UserError(f"{root} holds archives, and no scans. Unpack them first:{listed}")
    if search.candidates:
        listed = bullets((f"{c}: among {c.auxiliary_kind}" for c in search.candidates), _MAX_LISTED)
        return UserError(
            f"{root} holds only images that by their names are not scans. If they are, name them "
            f"with input.match:{listed}"
        )
    broken = next(filter(None, map(placeholder_error, search.broken_links)), None)
    return broken or UserError(
        f"{root} holds no scans. Give a folder of {KNOWN_EXTENSIONS}, or a manifest."
    )


def _split_sessions_by_contrast(sessions: Sessions) -> Sessions:
    """Make each contrast in a session a separate session, so that all contrasts are kept."""
    divided: Sessions = {}
    for (subject, session), candidates in sessions.items():
        contrasts = group_by(candidates, lambda scan: scan.contrast)
        for contrast, scans in contrasts.items():
            label = contrast.replace(" ", "") if len(contrasts) > 1 else ""
            divided[subject, join_session_name([session, label])] = scans
    return divided


def _ask_about_multiple_scans(
    sessions: Sessions, options: InputConfig, listing: ScanListing
) -> None:
    """Add a question to the listing for sessions that have several scans to choose from.

    Nothing is asked if `input.pick` makes the choice. Only the first few sessions get a question
    each, and the rest are counted.
    """
    unsettled = [key for key, scans in sessions.items() if len(scans) > 1 and options.pick == "ask"]
    all_sessions = list(sessions.values())
    for key in unsettled[:_MAX_QUESTIONS]:
        candidates = sessions[key]
        if len({scan.place.split for scan in candidates}) > 1:
            text = "is in two splits. Keep a person in one, and give two people two names"
            listing.ask(f"{key[0]} {text}:{_format_scans(candidates)}")
            continue
        listing.ask(
            f"{scan_id(*key)}: {len(candidates)} scans could be meant. "
            f"{advise_on_selection(candidates, all_sessions, options)}:{_format_scans(candidates)}"
        )
    if unsettled[_MAX_QUESTIONS:]:
        listing.ask(f"The same goes for {len(unsettled) - _MAX_QUESTIONS:,} more.")


def _add_entries(
    sessions: Sessions,
    ambiguous_scans: set[ScanCandidate],
    options: InputConfig,
    listing: ScanListing,
) -> dict[ScanEntry, IdentifiedScan]:
    """Add an entry to the listing for each session's scans, marking uncertain entries as unsettled.

    Args:
        sessions: The candidate scans of each subject and session, in order.
        ambiguous_scans: The scans whose subject is in question.
        options: The `input.*` settings. `input.pick` can reduce each session to one scan.
        listing: The listing to add to.

    Returns:
        The scan behind each new entry, whether or not the entry is settled.
    """
    taken = {}
    for (subject, session), candidates in sessions.items():
        if options.pick != "ask":
            candidates = [candidates[-1 if options.pick == "last" else 0]]
        for number, candidate in enumerate(candidates, 1):
            scan = candidate.place.scan
            session_name = join_session_name(
                [session, f"scan{number}" if len(candidates) > 1 else ""]
            )
            handle = scan.series.selector if scan.series else None
            entry = ScanEntry(
                subject, scan.path, session_name, candidate.place.split, series=handle
            )
            taken[entry] = candidate
            if scan in ambiguous_scans:
                listing.unsettled[entry] = "Is the subject right?"
            elif len(candidates) > 1:
                what = f", {scan.series}" if scan.series else ""
                listing.unsettled[entry] = f"Keep this one of {len(candidates)}{what}?"
            else:
                listing.entries.append(entry)
    return taken


def _format_scans(scans: list[IdentifiedScan]) -> str:
    """Format the first few scans as a bulleted list for a message."""
    return bullets((scan.place.scan for scan in scans), _MAX_LISTED)


def _check_one_contrast(
    taken: dict[ScanEntry, IdentifiedScan],
    sessions: Sessions,
    options: InputConfig,
    listing: ScanListing,
) -> None:
    """Add a question or a warning to the listing if the selected scans have different contrasts.

    A T2w scan must not slip into a T1w cohort because it is the only scan that one subject has. A
    mixture gets a question in a BIDS data set, or if some session offered several contrasts, and
    otherwise a warning. A mixture that the user's settings selected is accepted.
    """
    examples = {scan.contrast: scan for scan in taken.values() if scan.contrast}
    has_selection = options.match is not None or options.suffix or options.series
    if len(examples) < 2 or has_selection:
        return
    scans = list(examples.values())
    is_bids = all(scan.place.scan.entity("sub") for scan in scans)
    has_mixed_session = any(
        len({scan.contrast for scan in candidates}) > 1 for candidates in sessions.values()
    )
    advice = advise_on_selection(scans, list(sessions.values()), options)
    text = (
        f"The scans have different {'suffixes' if is_bids else 'contrasts'}. {advice}, or take "
        f"all with input.match='*':{_format_scans(scans)}"
    )
    if is_bids or has_mixed_session:
        listing.ask(text)
        listing.unsettled |= {e: f"Keep this {taken[e].contrast} scan?" for e in listing.entries}
        listing.entries.clear()
    else:
        listing.warnings.append(text)


def _check_studies_stay_whole(
    subjects: dict[str, list[IdentifiedScan]], listing: ScanListing
) -> None:
    """Add an error to the listing if one DICOM study is divided between two subjects."""
    owners: dict[tuple[str, str], str] = {}
    for subject, scans in subjects.items():
        all_series = filter(None, (scan.place.scan.series for scan in scans))
        for study in {(s.first.patient, s.study) for s in all_series if s.study and s.has_own_uid}:
            if owners.setdefault(study, subject) != subject:
                listing.mistakes.append(
                    f"The folders {owners[study]} and {subject} hold one DICOM study, so they are "
                    "not two subjects. Give the folder above the patients, or a manifest."
                )


def _record_unmatched_subjects(
    subjects: dict[str, list[IdentifiedScan]], listing: ScanListing
) -> None:
    """Record as unusable each subject who has scans, but no scan that the settings select."""
    unmatched = {
        subject: scans
        for subject, scans in subjects.items()
        if not any(scan.place.is_chosen for scan in scans)
    }
    for subject, scans in sorted(unmatched.items()):
        # A file outside any subject folder is a subject only by its name, so passing over that
        # file leaves nobody out, unless DICOM headers or a BIDS name show a real subject.
        candidates = [scan.place.scan for scan in scans]
        has_folder = not all(scan.place.lacks_subject_folder for scan in scans)
        if has_folder or any(scan.series or scan.entity("sub") for scan in candidates):
            cure = (
                f"Check input.suffix, input.series and input.match. It has:{_format_scans(scans)}"
            )
            error = ScanError(subject, "none of its scans matches", cure)
            listing.unusable.append((subject, error))
