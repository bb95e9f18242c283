"""The list of scans that a folder or manifest provides, before any voxels are read."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from srdbm_dist.config.sections import Split
from srdbm_dist.io.scan import ScanError

SPLIT_NAMES: dict[str, Split] = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}


@dataclass(frozen=True)
class ScanEntry:
    """One scan to prepare: its subject, session, split and input files.

    Attributes:
        subject: The id of the person.
        path: The high-resolution (HR) scan, as a file or a DICOM folder.
        session: A name that distinguishes the scan from the subject's other scans, or "".
        split: The scan's split, or None if no split has been given or assigned yet.
        mask: A foreground mask file, if one was given.
        lr: An acquired low-resolution (LR) scan. Without one, the LR scan is simulated.
        series: The DICOM series to read from `path`, in the form that `input.series` takes.
        labels: A label map of the scan, if one was given.
        columns: The text in the manifest's other columns, by heading. An empty cell gives "".
    """

    subject: str
    path: Path
    session: str = ""
    split: Split | None = None
    mask: Path | None = None
    lr: Path | None = None
    series: str | None = None
    labels: Path | None = field(default=None, compare=False)
    columns: Mapping[str, str] = field(default_factory=dict, compare=False)

    @property
    def id(self) -> str:
        """The scan's id, which is the subject followed by the session, if there is one."""
        return scan_id(self.subject, self.session)


@dataclass
class ScanListing:
    """The scans found in a folder or manifest, with the problems found while listing them.

    Attributes:
        entries: The scans to prepare.
        unusable: The id and error of each scan that cannot be used. `input.skip_bad` skips these
            scans.
        mistakes: Error messages that the user has to resolve, including all the `questions`.
        questions: The mistakes that ask how an ambiguous folder should be read.
        unsettled: The scans that the questions concern, each with a short question for the draft
            manifest. These scans are not in `entries`.
        warnings: Messages for the user that do not stop preparation.
        summary: A description of how a folder was read, or "" for a manifest.
        is_manifest: Whether the scans come from a manifest, and not from a folder.
        has_labels: Whether the manifest has a column of label maps, even an empty one.
    """

    entries: list[ScanEntry] = field(default_factory=list)
    unusable: list[tuple[str, ScanError]] = field(default_factory=list)
    mistakes: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)
    unsettled: dict[ScanEntry, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    summary: str = ""
    is_manifest: bool = False
    has_labels: bool = False

    def ask(self, question: str) -> None:
        """Record a question about an ambiguous folder, which stops preparation until answered."""
        self.questions.append(question)
        self.mistakes.append(question)


def scan_id(subject: str, session: str) -> str:
    """Return a scan's id: "SUBJECT_SESSION", or the subject alone if the session is empty."""
    return f"{subject}_{session}" if session else subject


def normalise_heading(cell: str) -> str:
    """Clean a column heading and put it in lower case, so that headings can be compared."""
    return clean_name(cell).lower()


def clean_name(text: str) -> str:
    """Normalise a name's Unicode accents and whitespace, and remove zero-width characters.

    The name then has one spelling, whichever system it was typed on. Bytes that could not be
    decoded become backslash escapes.
    """
    printable = text.encode(errors="backslashreplace").decode()
    visible = re.sub("[\u200b\u2060\ufeff]", "", printable)
    return " ".join(unicodedata.normalize("NFC", visible).split())
