"""What is to be compared, under which names, and whether a folder may hold it."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from srdbm_dist.errors import UserError
from srdbm_dist.evaluation import request as evaluation
from srdbm_dist.utils.files import check_output_folder, write_json

MARKER = "compare.json"
FIGURES = ("box_plots", "trade_off", "qualitative")

_OUTPUTS = (
    *("statistics.csv", "table.csv", "table.tex", "report.html"),
    *(f"{name}.{kind}" for name in FIGURES for kind in ("png", "pdf")),
)


@dataclass(frozen=True)
class Comparison:
    """`folders` are by label, the reference first."""

    folders: dict[str, Path]
    out: Path
    subject: str | None

    @classmethod
    def of(
        cls,
        evaluations: Sequence[str | Path] | Mapping[str, str | Path],
        out: Path,
        subject: str | None,
    ) -> Self:
        """Text in a sequence may be `LABEL=EVAL`."""
        if len(evaluations) < 2 or isinstance(evaluations, str):
            raise UserError("Give two or more EVAL folders. The first is tested against the rest.")
        given = (
            evaluations.items() if isinstance(evaluations, Mapping) else map(_split, evaluations)
        )
        labels, paths = zip(*((label, _folder(path)) for label, path in given), strict=True)
        unnamed = [path for label, path in zip(labels, paths, strict=True) if label is None]
        names = [
            _name(path, unnamed) if label is None else label
            for label, path in zip(labels, paths, strict=True)
        ]
        for name, count in Counter(names).items():
            if count > 1:
                raise UserError(f"Two evaluations are called {name}. Name them as LABEL=EVAL.")
            if not name or not name.isprintable():
                raise UserError(f"{name!r} cannot name a method. Write LABEL=EVAL, on one line.")
        check_output_folder(out, MARKER, _OUTPUTS)
        return cls(dict(zip(names, paths, strict=True)), out.absolute(), subject)

    def claim(self) -> None:
        write_json(self.out / MARKER, {"methods": list(self.folders)})


def _split(word: str | Path) -> tuple[str | None, str | Path]:
    label, equals, path = str(word).rpartition("=")
    if isinstance(word, Path) or not equals or Path(word).exists():
        return None, word
    while "=" in label and not Path(path).expanduser().exists():  # either side may hold a =
        label, _, more = label.rpartition("=")
        path = f"{more}={path}"
    return label.strip(), path


def _folder(path: str | Path) -> Path:
    """Accepts a pipeline's folder too. A link is not followed: its name is the user's choice."""
    folder = Path(os.path.normpath(Path(path).expanduser().absolute()))
    return folder / "eval" if (folder / "eval" / evaluation.MARKER).exists() else folder


def _name(folder: Path, among: Sequence[Path]) -> str:
    """The folder's name, or its pipeline's, with as many parents as tell it from the others."""

    def parts(path: Path) -> tuple[str, ...]:
        is_pipeline = path.name == "eval" and (path.parent / "store").is_dir()
        return (path.parent if is_pipeline else path).parts[1:]

    own, depth = parts(folder), 1
    while depth < len(own) and sum(parts(p)[-depth:] == own[-depth:] for p in among) > 1:
        depth += 1
    return "/".join(own[-depth:])
