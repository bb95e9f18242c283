"""Matching the settings and subjects of `srdbm prepare --add` to those of the store."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.resume_keys import describe_differences
from srdbm_dist.config.schema import Config
from srdbm_dist.data.discovery.similar_ids import (
    group_by_letter_suffix,
    group_by_spelling,
    group_by_spm_prefix,
)
from srdbm_dist.data.entries import ScanEntry, ScanListing
from srdbm_dist.data.store.contents import MARKER, VOLUMES, ScanRecord, Store
from srdbm_dist.errors import UserError, bullets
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
    """Deal with new subjects whose ids are nearly those of stored ones, such as P-001 and P001.

    A folder is read without its store, so this ambiguity would otherwise go unnoticed. As within a
    folder, `input.endings` settles it. A manifest states its subjects, and only gets a warning.

    Args:
        listing: The scans to add, which is changed in place.
        stored: The ids of the store's subjects.
        config: The settings.
        is_from_folder: Whether the subjects were read from the names of files and folders.
    """
    if config.input.endings == "subjects":
        return
    similar = _find_similar_subjects({entry.subject for entry in listing.entries}, set(stored))
    if not similar:
        return
    if is_from_folder and config.input.endings == "visits":
        listing.entries = [
            replace(e, subject=similar[e.subject], session=e.id) if e.subject in similar else e
            for e in listing.entries
        ]
        return
    pairs = ", ".join(f"{new} and {old}" for new, old in sorted(similar.items())[:10])
    problem = f"Some new subjects have nearly the ids of stored ones: {pairs}."
    if is_from_folder:
        listing.ask(
            f"{problem} Add input.endings=visits if each pair is one person, or "
            "input.endings=subjects if they are different people."
        )
    else:
        listing.warnings.append(f"{problem} They count as different people.")


def _find_similar_subjects(listed: set[str], stored: set[str]) -> dict[str, str]:
    """Return a stored subject for each new subject whose id resembles one."""
    new, everyone = listed - stored, sorted(listed | stored)
    groups = [
        *group_by(everyone, str.casefold).values(),
        *group_by_spelling(everyone).values(),
        *group_by_letter_suffix(everyone).values(),
        *group_by_spm_prefix(everyone).values(),
        *([name, re.sub(r"[-_. ][^-_. ]*$", "", name)] for name in everyone),  # 012_2 and 012
    ]
    return {
        name: min(known)
        for group in reversed(groups)
        if (known := stored.intersection(group))
        for name in new.intersection(group)
    }
