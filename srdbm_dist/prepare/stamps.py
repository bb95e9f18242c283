"""Knowing, without reading them, that an entry's files are those that were stored."""

from pathlib import Path

from srdbm_dist.config.schema import Config
from srdbm_dist.files import json_digest
from srdbm_dist.prepare.entries import Entry
from srdbm_dist.scans.formats import files_of, placement_file


def file_stamp(entry: Entry, config: Config) -> str:
    files: list[Path] = []
    for path in filter(None, (entry.path, entry.mask, entry.lr)):
        if path.is_dir():
            files += sorted(path.rglob("*"))
        elif path.exists():
            files += filter(None, (*files_of(path).values(), placement_file(path)))
    stats = [
        (file.name, stat.st_size, stat.st_mtime_ns)
        for file in files
        if file.is_file()
        for stat in [file.stat()]
    ]
    return json_digest(
        [stats, entry.series, config.input.series, config.input.pick, config.input.volume]
    )
