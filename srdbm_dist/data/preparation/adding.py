"""Matching the settings and subjects of `srdbm prepare --add` to those of the store."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.resume_keys import describe_differences
from srdbm_dist.config.schema import Config
from srdbm_dist.data.discovery.id_suffixes import IdSuffixResolver, Verdict
from srdbm_dist.data.discovery.name_parsing import has_digit, parse_name
from srdbm_dist.data.entries import ScanEntry, ScanListing
from srdbm_dist.data.store.contents import MARKER, VOLUMES, ScanRecord, Store
from srdbm_dist.data.store.growth import open_current_scans
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.utils.console import log
from srdbm_dist.utils.grouping import group_by


def adopt_store_settings(config: Config, out: Path) -> Config:
    """Return a config with the `data.*` settings and the seed of the store that is to grow.

    Raises:
        UserError: The folder holds no store, or the config explicitly sets another value.
    """
    if not (out / MARKER).exists():
        is_pipeline = (out / "store" / MARKER).exists()
        cure = f"Did you mean {out / 'store'}?" if is_pipeline else "Leave --add out to start one."
        raise UserError(f"{out} holds no store to add scans to. {cure}")
    stored = Store.open_unfinished(out).contents
    settings = stored.settings.model_copy(update={"seed": stored.seed})
    stated = config.data.model_fields_set - ({"seed"} if config.data.seed is None else set())
    before, now = (
        flatten(data.model_dump(mode="json", include=stated), "data.")
        for data in (settings, config.data)
    )
    if "seed" in config.model_fields_set and config.data.seed is None:
        before["seed"], now["seed"] = stored.seed, config.seed
    if conflicts := describe_differences(before, now):
        raise UserError(
            f"{out} was prepared with other settings:{bullets(conflicts)}\n"
            "--add uses the store's own settings, so leave those out, or prepare a new store."
        )
    return config.model_copy(update={"data": settings})


def stored_entry(record: ScanRecord, out: Path) -> ScanEntry:
    """Return an entry for a stored scan that the input does not list, with its group as path."""
    session = record.id.removeprefix(record.subject).removeprefix("_")
    return ScanEntry(record.subject, out / VOLUMES / record.key, session, record.split)


def settle_similar_subjects(
    listing: ScanListing, stored: Collection[str], config: Config, *, is_from_folder: bool
) -> None:
    """Give new scans to the stored subjects that their names point to, as P01_visit2 does to P01.

    A folder is read without its store, so its names are now compared with the stored ones, by the
    rules that apply within a folder. A manifest states its subjects, and only gets a warning.

    Args:
        listing: The scans to add, which is changed in place.
        stored: The ids of the store's subjects.
        config: The settings. `input.endings` settles ambiguous names.
        is_from_folder: Whether the subjects were read from the names of files and folders.
    """
    new, answer = {entry.subject for entry in listing.entries} - set(stored), config.input.endings
    possible = _match_subjects(new, stored, "subjects" if answer == "subjects" else "visits")
    if is_from_folder and not config.input.subject:
        matches = _match_subjects(new, stored, answer)
        certain = {name: known[0] for name, known in matches.items() if len(known) == 1}
        for name, subject in certain.items():
            log.info("%s counts as the stored subject %s.", name, subject)
        listing.entries = [
            replace(e, subject=certain[e.subject], session=e.id) if e.subject in certain else e
            for e in listing.entries
        ]
        if doubtful := {name: known for name, known in possible.items() if name not in certain}:
            has_one_match = all(len(known) == 1 for known in doubtful.values())
            cure = (
                "Add input.endings=visits if each pair is one person, or input.endings=subjects if "
                "they are different people."
                if has_one_match
                else "Name their subjects in a manifest."
            )
            listing.ask(f"{_describe_matches(doubtful)} {cure}")
            listing.unsettled |= {
                entry: f"Is this the stored subject {' or '.join(doubtful[entry.subject])}?"
                for entry in listing.entries
                if entry.subject in doubtful
            }
            listing.entries = [e for e in listing.entries if e.subject not in doubtful]
    elif possible:
        listing.warnings.append(f"{_describe_matches(possible)} They count as different people.")


def settle_against_store(listing: ScanListing, out: Path, config: Config) -> None:
    """Do what `settle_similar_subjects` does for a folder's scans, given the store's folder."""
    config = adopt_store_settings(config, out)
    subjects = {scan.subject for scan in open_current_scans(out).contents.scans}
    settle_similar_subjects(listing, subjects, config, is_from_folder=True)


def _match_subjects(
    new: Collection[str], stored: Collection[str], answer: Verdict
) -> dict[str, list[str]]:
    """Return the stored subjects that each new one would be merged with, were all in one folder."""
    parsed = {name: parse_name(name) for name in sorted({*new, *stored})}
    cores = {name: each.core or name for name, each in parsed.items()}
    ids = {cores[name] for name, each in parsed.items() if each.data_set}
    resolver = IdSuffixResolver(answer, (), ids)
    resolver.read(sorted(set(cores.values()) - ids))

    def person(name: str) -> str:
        stem = resolver.people.get(cores[name], cores[name])
        return stem.casefold() if has_digit(stem) else stem

    known = group_by(sorted(stored), person)
    return {name: known[person(name)] for name in sorted(new) if person(name) in known}


def _describe_matches(matches: dict[str, list[str]]) -> str:
    """Return a sentence that names the first few new subjects, each with a similar stored one."""
    pairs = ", ".join(f"{name} and {known[0]}" for name, known in list(matches.items())[:10])
    return f"Some new subjects have nearly the ids of stored ones: {pairs}."
