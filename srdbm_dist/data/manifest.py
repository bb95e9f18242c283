"""Reading a manifest (a CSV list of scans), and drafting a manifest from a folder of scans.

The reader accepts manifests as spreadsheets and people save them, with various delimiters, title
lines and path spellings. A draft shows how a folder was read, so that the user can correct the
draft and give it in place of the folder.
"""

import csv
import difflib
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.discover import discover_scans
from srdbm_dist.data.entries import (
    SPLIT_NAMES,
    ScanEntry,
    ScanListing,
    clean_name,
    normalise_heading,
)
from srdbm_dist.errors import UserError
from srdbm_dist.io.formats import split_extension
from srdbm_dist.utils.console import log, warn
from srdbm_dist.utils.files import check_writable, unescape_csv_cell, write_csv
from srdbm_dist.utils.text_files import read_text

COLUMNS = ("subject", "path", "split", "mask", "lr", "session", "series", "labels")
TO_SETTLE = "to_settle"
WORKBOOKS = (".xlsx", ".xls", ".xlsm", ".ods", ".numbers")
MAX_ROWS = 1_000_000

_RAW_BYTE = re.compile("[\udc80-\udcff]")  # how Python keeps a byte that it could not decode
_DELIMITERS = ",;\t|"
_TITLE_LINES = 50  # how many non-empty lines are searched for the header
_NOT_GIVEN = ("", "na", "n/a", "nan", "none", "null", "#n/a", "-")
_NO_TEXT = ("n/a", "#n/a")  # in the user's own columns, "none" or "NA" may be a real value


def read_manifest(path: Path, options: InputConfig) -> ScanListing:
    """Read a CSV manifest into a list of scans, collecting an error message for each bad row.

    Args:
        path: The manifest. Relative paths in the manifest start from its folder.
        options: The `input.*` settings, of which only `input.encoding` is used.

    Returns:
        The scans of the valid rows, with the errors of the other rows in `mistakes`.

    Raises:
        UserError: The file is a workbook, has no valid header or too many rows, or is not valid
            CSV.
    """
    if path.suffix.lower() in WORKBOOKS:
        raise UserError(f"{path} is a workbook. Save the sheet as CSV and give that file.")
    listing = ScanListing(is_manifest=True)
    rows = list(_read_rows(path, read_text(path, options.encoding), listing))
    listing.has_labels = _has_label_maps(path, [row for _, row in rows])
    for line, row in rows:
        try:
            entry = _parse_row(row, path.absolute().parent, has_labels=listing.has_labels)
            listing.entries.append(entry)
        except ValueError as error:
            listing.mistakes.append(f"{path}, line {line}: {error}")
    listing.entries = _fill_sessions(listing.entries)
    return listing


def _read_rows(path: Path, text: str, listing: ScanListing) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield the line number and the cells, by column, of each data row of a manifest.

    Empty rows, comments and repeated headers are skipped. A row with more cells than headings is
    reported in `listing.mistakes`.
    """
    lines = text.split("\n")
    if len(lines) > MAX_ROWS + _TITLE_LINES and sum(map(_has_content, lines)) > MAX_ROWS:
        raise UserError(f"{path} has over {MAX_ROWS:,} rows. Split the cohort into several stores.")
    start, delimiter, header = _find_header(path, lines)
    _check_header(path, header)
    kept = [(index, name) for index, name in enumerate(header) if name and header.count(name) == 1]
    body = io.StringIO("\n".join(lines[start + 1 :]))
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = [unescape_csv_cell(cell.strip()) for cell in raw]
            line = start + 1 + reader.line_num
            is_comment = bool(cells) and cells[0].startswith("#") and not any(cells[1:])
            if (
                not any(cells)
                or is_comment
                or [normalise_heading(cell) for cell in cells] == header
            ):
                continue
            if any(cells[len(header) :]):
                listing.mistakes.append(
                    f"{path}, line {line}: there are more cells than headings. "
                    f"Put quotes around a value that contains {delimiter!r}."
                )
            else:
                cells += [""] * (len(header) - len(cells))
                yield line, {name: cells[index] for index, name in kept}
    except csv.Error as error:
        line = start + 1 + reader.line_num
        raise UserError(f"{path}, line {line}: {error}. Look for an unclosed quote.") from None


def _has_label_maps(path: Path, rows: list[dict[str, str]]) -> bool:
    """Return whether a manifest has a `labels` column that is meant for label maps.

    A column of that name in which no cell names an image holds something else, such as diagnoses.
    It gets a warning, and is kept as text.
    """
    cells = [row["labels"] for row in rows if "labels" in row]
    given = [cell for cell in cells if cell.lower() not in _NOT_GIVEN]
    if given and not any(split_extension(Path(cell))[1] for cell in given):
        log.warning(
            "%s: the column labels names no image file, so it is kept as text. For scores by "
            "region, give label maps such as lesions.nii.gz. Otherwise, rename the column.",
            path,
        )
        return False
    return bool(cells)


def _has_content(line: str) -> bool:
    """Return whether a manifest's line holds more than delimiters and spaces."""
    return bool(line.strip(_DELIMITERS + " "))


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """Find the first line that names the columns subject and path, under any known delimiter.

    Returns:
        The line's index from 0, the delimiter, and the headings in lower case.
    """
    candidates = [(number, line) for number, line in enumerate(lines) if _has_content(line)]
    for number, line in candidates[:_TITLE_LINES]:
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:65536]], delimiter=delimiter, skipinitialspace=True))
            header = [normalise_heading(cell) for cell in cells]
            if "subject" in header and "path" in header:
                return number, delimiter, header
    beginning = f"It starts with {candidates[0][1][:80]!r}" if candidates else "It is empty"
    raise UserError(
        f"{path} has no header with the columns subject and path. {beginning}. "
        "Add the line subject,path (optional columns: split, mask, lr, session, series, labels)."
    )


def _check_header(path: Path, header: list[str]) -> None:
    """Refuse a header that repeats a known column, and warn of other doubtful headings."""
    absent = [column for column in COLUMNS if column not in header]
    for name in filter(None, dict.fromkeys(header)):
        # Earlier releases did not know the column labels, and so accepted it twice.
        if name in COLUMNS and name != "labels" and header.count(name) > 1:
            raise UserError(f"{path} has the column {name} twice. Remove one.")
        if header.count(name) > 1:
            log.warning("%s: the columns named %r are ignored. Rename all but one.", path, name)
        elif name not in COLUMNS and (near := _likely_column(name, absent)):
            log.warning(
                "%s: the column %r is only kept as text. Did you mean %s?", path, name, near
            )


def _likely_column(heading: str, columns: list[str]) -> str | None:
    """Return the known column that a heading is probably meant to be, if it is among `columns`."""
    if "labels" in columns and re.fullmatch(r"d?segs?|segmentations?|labels?[ _-]?\w*", heading):
        return "labels"
    return next(iter(difflib.get_close_matches(heading, columns, 1, 0.7)), None)


def _parse_row(row: dict[str, str], base: Path, *, has_labels: bool) -> ScanEntry:
    """Convert a manifest row to a scan entry, or raise ValueError with a message for the user."""
    if row.get(TO_SETTLE):
        raise ValueError(f"{row[TO_SETTLE]} Delete the row, or check it and empty {TO_SETTLE}.")
    for required in ("subject", "path"):
        if not clean_name(row.get(required, "")):
            raise ValueError(f"the {required} is empty. Fill it in or remove the row.")
    if any(unicodedata.category(letter) == "Cc" for letter in clean_name(row["subject"])):
        raise ValueError(f"the subject {row['subject']!r} has a control character. Remove it.")
    given = {name: cell for name, cell in row.items() if cell.lower() not in _NOT_GIVEN}
    split = normalise_heading(given.get("split", ""))
    if split and split not in SPLIT_NAMES:
        raise ValueError(f"the split {given['split']!r} is unknown. Write train, val or test.")
    known = {*COLUMNS, TO_SETTLE} if has_labels else {*COLUMNS, TO_SETTLE} - {"labels"}
    return ScanEntry(
        subject=clean_name(row["subject"]),
        path=_resolve_path(row["path"], base),
        session=clean_name(given.get("session", "")),
        split=SPLIT_NAMES.get(split),
        mask=_resolve_path(given["mask"], base) if "mask" in given else None,
        lr=_resolve_path(given["lr"], base) if "lr" in given else None,
        series=given.get("series"),
        labels=_resolve_path(given["labels"], base) if has_labels and "labels" in given else None,
        columns={
            name: "" if cell.lower() in _NO_TEXT else clean_name(cell)
            for name, cell in row.items()
            if name not in known
        },
    )


def _resolve_path(text: str, base: Path) -> Path:
    """Resolve a path from a manifest cell against `base`, the manifest's folder.

    If the path does not exist as written, it is tried with forward slashes for backslashes, and
    with both Unicode forms of accents, since macOS stores the decomposed form.
    """
    if PureWindowsPath(text).drive.endswith(":") and not (base / text).exists():
        raise ValueError(f"{text} is on a Windows drive. Write it relative to the manifest.")
    if "\n" in text:
        raise ValueError("a path runs over several lines. Look for an unclosed quote.")
    forward = text.replace("\\", "/")
    spellings = [text, forward, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD"))]
    try:
        paths = [base / Path(spelling).expanduser() for spelling in spellings]
        return next((path for path in paths if path.exists()), paths[1])
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{text[:200]} cannot be looked up ({error}). Check the path.") from None


def _fill_sessions(entries: list[ScanEntry]) -> list[ScanEntry]:
    """Give session names to scans that share a subject and have no session in the manifest.

    The names come from the file name and up to two parent folders. If those do not tell the scans
    apart, or a scan is DICOM, the names are scan1, scan2 and so on.
    """
    counts = Counter(entry.id for entry in entries)

    def label(entry: ScanEntry, depth: int) -> str:
        folders = entry.path.parent.parts[len(entry.path.parent.parts) - depth :]
        parts = [*folders, split_extension(entry.path)[0], entry.series or ""]
        return clean_name("_".join(filter(None, parts))).removeprefix(entry.subject + "_")

    same_id: dict[str, list[ScanEntry]] = {}
    for entry in entries:
        if counts[entry.id] > 1 and not entry.session:
            same_id.setdefault(entry.id, []).append(entry)
    sessions: dict[ScanEntry, str] = {}
    for group in same_id.values():
        # A DICOM folder is often named after header text, which must stay out of the store.
        labels = [f"scan{number + 1}" for number in range(len(group))]
        if all(split_extension(entry.path)[1] for entry in group):
            options = ([label(entry, depth) for entry in group] for depth in range(3))
            labels = next((names for names in options if len(set(names)) == len(group)), labels)
        sessions |= dict(zip(group, labels, strict=True))
    return [replace(entry, session=sessions.get(entry, entry.session)) for entry in entries]


def write_manifest(
    source: Path,
    manifest: Path,
    options: InputConfig,
    adjust: Callable[[ScanListing], None] | None = None,
) -> list[ScanEntry]:
    """Write the subjects and sessions found in a folder of scans as a manifest to be corrected.

    An uncertain row has a question in the `to_settle` column. The summary of the folder and any
    problems are logged.

    Args:
        source: The folder of scans.
        manifest: The CSV file to create. Paths are written relative to its folder.
        options: The `input.*` settings.
        adjust: A function that changes the listing before it is written.

    Returns:
        The scans of the rows that have no question.

    Raises:
        UserError: `source` is not a folder or has no scans to list, or `manifest` exists already or
            cannot be written.
    """
    if not source.is_dir():
        raise UserError(f"--write-manifest needs a folder of scans, and {source} is not a folder.")
    if os.path.lexists(manifest):
        raise UserError(f"{manifest} exists, and may hold your corrections. Name another file.")
    check_writable(manifest.parent)
    listing = discover_scans(source, options)
    if adjust:
        adjust(listing)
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
    if odd := next((row["path"] for row in rows if _RAW_BYTE.search(str(row["path"]))), None):
        raise UserError(
            f"The path {odd} is not UTF-8, so a manifest cannot hold it. Rename it, for example "
            "with convmv, or prepare the folder without a manifest."
        )
    write_csv(manifest, list(rows[0]), rows)
    log.info("%s", listing.summary)
    warn([*listing.warnings, *listing.mistakes, *(str(error) for _, error in listing.unusable)])
    if listing.unsettled:
        log.info(
            "%d rows have a question under %s. Delete each, or correct it and empty that cell.",
            *(len(listing.unsettled), TO_SETTLE),
        )
    return listing.entries
