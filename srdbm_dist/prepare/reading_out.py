"""Writing how a folder was read as a manifest, to correct and give back."""

import os
from pathlib import Path

from srdbm_dist.config.schema import InputConfig
from srdbm_dist.console import log, warn
from srdbm_dist.errors import UserError
from srdbm_dist.files import check_writable, write_csv
from srdbm_dist.prepare.discovery import discover
from srdbm_dist.prepare.manifest import TO_SETTLE


def write_reading(source: Path, manifest: Path, options: InputConfig) -> None:
    if not source.is_dir():
        raise UserError(f"--write-manifest describes a folder, and {source} is none. Give one.")
    if os.path.lexists(manifest):
        raise UserError(f"{manifest} exists, and may hold your corrections. Name another file.")
    check_writable(manifest.parent)
    listing = discover(source, options)
    base = manifest.parent.resolve()
    rows = [
        {
            "subject": entry.subject,
            "session": entry.session,
            "split": entry.split,
            "path": os.path.relpath(
                source.resolve() / entry.path.relative_to(source.absolute()), base
            ),
            "series": entry.series,
            TO_SETTLE: listing.unsettled.get(entry),
        }
        for entry in sorted([*listing.entries, *listing.unsettled], key=lambda entry: entry.id)
    ]
    if not rows:
        raise UserError(listing.mistakes[0])
    write_csv(manifest, list(rows[0]), rows)
    log.info("%s", listing.summary)
    warn([*listing.warnings, *listing.mistakes, *(str(error) for _, error in listing.unusable)])
    if listing.unsettled:
        log.info(
            "%d rows have a question under %s. Delete each, or correct it and empty that cell.",
            *(len(listing.unsettled), TO_SETTLE),
        )
