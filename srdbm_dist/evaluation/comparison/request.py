"""The inputs of a comparison: its evaluation folders, their labels, and its output folder."""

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
SUBSET_FILES = {
    kind: (f"{kind}_statistics.csv", f"{kind}_table.csv", f"{kind}_table.tex")
    for kind in ("region", "group")
}

_OUTPUTS = (
    *("statistics.csv", "table.csv", "table.tex", "report.html"),
    *(f"{name}.{kind}" for name in FIGURES for kind in ("png", "pdf")),
    *(name for names in SUBSET_FILES.values() for name in names),
)


@dataclass(frozen=True)
class ComparisonRequest:
    """The inputs of one comparison: labelled evaluation folders and an output folder.

    Attributes:
        folders: The absolute evaluation folders by label, with the reference first.
        out: The absolute folder for the results.
        subject: The subject for the qualitative figure, or None for the median patient.
        common_subjects: Whether to leave out the subjects that not every evaluation scored.
    """

    folders: dict[str, Path]
    out: Path
    subject: str | None
    common_subjects: bool = False

    @classmethod
    def from_arguments(
        cls,
        evaluations: Sequence[str | Path] | Mapping[str, str | Path],
        out: Path,
        subject: str | None,
        *,
        common_subjects: bool = False,
    ) -> Self:
        """Build a comparison request from a user's arguments, with a unique label per evaluation.

        The evaluations need not have finished yet.

        Args:
            evaluations: Folders by label, or a sequence of folders in which a string may have the
                form `LABEL=EVAL`. A folder without a label is named after its path.
            out: The folder for the results.
            subject: The subject for the qualitative figure, or None for the median patient.
            common_subjects: Whether to leave out the subjects that not every evaluation scored.

        Raises:
            UserError: If there are fewer than two evaluations, a label is repeated, empty or not
                printable, or `out` holds another command's files.
        """
        if len(evaluations) < 2 or isinstance(evaluations, str):
            raise UserError("Give two or more EVAL folders. The first is tested against the rest.")
        given = (
            evaluations.items()
            if isinstance(evaluations, Mapping)
            else map(_split_label, evaluations)
        )
        labels, paths = zip(
            *((label, _evaluation_folder(path)) for label, path in given), strict=True
        )
        unnamed = [path for label, path in zip(labels, paths, strict=True) if label is None]
        names = [
            _default_label(path, unnamed) if label is None else label
            for label, path in zip(labels, paths, strict=True)
        ]
        for name, count in Counter(names).items():
            if count > 1:
                raise UserError(f"Two evaluations are called {name}. Name them as LABEL=EVAL.")
            if not name or not name.isprintable():
                raise UserError(f"{name!r} cannot name a method. Write LABEL=EVAL, on one line.")
        request = cls(
            dict(zip(names, paths, strict=True)), out.absolute(), subject, common_subjects
        )
        request.check()
        return request

    def check(self) -> None:
        """Raise `UserError` if the output folder is read-only, or holds unrelated files."""
        check_output_folder(self.out, MARKER, _OUTPUTS)

    def claim(self) -> None:
        """Mark the output folder as a comparison's, by writing the labels to its compare.json."""
        self.check()
        write_json(self.out / MARKER, {"methods": list(self.folders)})


def _split_label(argument: str | Path) -> tuple[str | None, str | Path]:
    """Split a `LABEL=EVAL` argument into label and path. A plain path has None as its label."""
    label, equals, path = str(argument).rpartition("=")
    if isinstance(argument, Path) or not equals or Path(argument).exists():
        return None, argument
    while "=" in label and not Path(path).expanduser().exists():  # either side may contain "="
        label, _, more = label.rpartition("=")
        path = f"{more}={path}"
    return label.strip(), path


def _evaluation_folder(path: str | Path) -> Path:
    """Return the absolute path of an evaluation, given its folder or its pipeline's folder.

    A symbolic link is not followed, because the user chose the link's name, which becomes the
    label.
    """
    folder = Path(os.path.normpath(Path(path).expanduser().absolute()))
    return folder / "eval" if (folder / "eval" / evaluation.MARKER).exists() else folder


def _default_label(folder: Path, all_folders: Sequence[Path]) -> str:
    """Label an evaluation by its folder's name, with as many parents as make the label unique.

    A pipeline's eval/ folder takes the name of the pipeline's folder.
    """

    def parts(path: Path) -> tuple[str, ...]:
        is_pipeline = path.name == "eval" and (path.parent / "store").is_dir()
        return (path.parent if is_pipeline else path).parts[1:]

    folder_parts, depth = parts(folder), 1
    while (
        depth < len(folder_parts)
        and sum(parts(p)[-depth:] == folder_parts[-depth:] for p in all_folders) > 1
    ):
        depth += 1
    return "/".join(folder_parts[-depth:])
