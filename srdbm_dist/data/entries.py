"""The scans that an input names, before any is read."""

import re
import unicodedata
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
class Entry:
    subject: str
    path: Path
    session: str = ""
    split: Split | None = None
    mask: Path | None = None
    lr: Path | None = None
    series: str | None = None

    @property
    def id(self) -> str:
        return scan_id(self.subject, self.session)


@dataclass
class Listing:
    """`unusable` scans may be skipped on request; `mistakes` have to be corrected.

    Some mistakes are `questions` about a folder. The scans that they concern are `unsettled`.
    """

    entries: list[Entry] = field(default_factory=list)
    unusable: list[tuple[str, ScanError]] = field(default_factory=list)
    mistakes: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)
    unsettled: dict[Entry, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    summary: str = ""

    def ask(self, question: str) -> None:
        self.questions.append(question)
        self.mistakes.append(question)


def scan_id(subject: str, session: str) -> str:
    return f"{subject}_{session}" if session else subject


def clean_name(text: str) -> str:
    """One spelling for a name, whichever system typed its accents and spaces."""
    printable = text.encode(errors="backslashreplace").decode()
    visible = re.sub("[\u200b\u2060\ufeff]", "", printable)
    return " ".join(unicodedata.normalize("NFC", visible).split())
