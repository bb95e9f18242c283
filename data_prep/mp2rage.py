"""Prepare the paper's brain data set from MP2RAGE T1 maps and brain masks.

    python data_prep/mp2rage.py SCANS --out STORE [--masks FOLDER] [--on site.yaml]

SCANS is a BIDS folder, or has one folder per subject. STORE is the prepared data set to write.
Masks come from --masks, or else from FSL BET on each first-inversion image. Subjects are split 121
to 21 as in the paper, or in that proportion. Other arguments go to `srdbm prepare`.
"""

import argparse
import csv
import os
import re
import shutil
import subprocess
import sys
import tempfile
from fnmatch import fnmatchcase
from pathlib import Path

from srdbm_dist.cli.scripts import run_command


class RecipeError(Exception):
    """A problem with the input files or with FSL BET, which is shown without a traceback."""


def find_images(folder: Path, pattern: str) -> list[Path]:
    """Find the NIfTI files under a folder whose names match any of some comma-separated patterns.

    Letter case is ignored. Hidden files and the BIDS folders derivatives and sourcedata are
    skipped.
    """
    return [
        path
        for path in sorted(folder.rglob("*"))
        if path.name.lower().endswith((".nii", ".nii.gz"))
        and any(fnmatchcase(path.name.lower(), wildcard) for wildcard in pattern.lower().split(","))
        and not path.name.startswith(".")
        and not {"derivatives", "sourcedata"} & set(path.relative_to(folder).parts)
    ]


def subject_and_session(path: Path, root: Path) -> tuple[str, str]:
    """Return the subject and session of a file, from its path below `root`.

    BIDS labels are used if the path has them. Otherwise the subject is the top folder's name or,
    without a folder, the start of the file's name, and the session is "".
    """
    relative = path.relative_to(root)
    subject, session = (
        re.search(rf"(?:^|[/_])({entity}-[^/_.]+)", relative.as_posix())
        for entity in ("sub", "ses")
    )
    plain = relative.parts[0] if len(relative.parts) > 1 else re.split(r"[_.]", path.name)[0]
    return subject[1] if subject else plain, session[1] if session else ""


def require_one(paths: list[Path], what: str, cure: str) -> Path:
    """Return the single path in a list, or raise RecipeError if there are none or several.

    Args:
        paths: The files that were found.
        what: A plural noun for the files, for the error message.
        cure: The advice that the error message gives.
    """
    if len(paths) != 1:
        listed = "".join(f"\n      {path}" for path in paths)
        raise RecipeError(f"there are {len(paths)} {what}. {cure}{listed}")
    return paths[0]


def group_by_session(root: Path, pattern: str) -> dict[tuple[str, str], list[Path]]:
    """Group the NIfTI files that match a pattern by subject and session, except phase images."""
    groups: dict[tuple[str, str], list[Path]] = {}
    for path in find_images(root, pattern):
        if "_part-phase" not in path.name:
            groups.setdefault(subject_and_session(path, root), []).append(path)
    return groups


def run_bet(inversion: Path, mask: Path, fraction: float) -> None:
    """Run FSL BET on a first-inversion image, and write the resulting brain mask.

    Args:
        inversion: The absolute path of the first-inversion image.
        mask: The .nii.gz file to write.
        fraction: BET's fractional intensity threshold, -f.

    Raises:
        RecipeError: BET failed.
    """
    mask.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=mask.parent) as folder:
        # BET is a shell script that splits its arguments at spaces, so it gets plain names.
        link = Path(folder, "inv1.nii.gz" if inversion.suffix.lower() == ".gz" else "inv1.nii")
        link.symlink_to(inversion)
        result = subprocess.run(
            ["bet", link.name, "brain", "-m", "-n", "-f", str(fraction)],
            cwd=folder,
            env=os.environ | {"FSLOUTPUTTYPE": "NIFTI_GZ"},
            capture_output=True,
            text=True,
            check=False,
        )
        made = Path(folder, "brain_mask.nii.gz")
        if result.returncode or not made.exists():
            raise RecipeError(f"BET failed on {inversion}: {result.stderr.strip()[-300:]}")
        made.replace(mask)


def cohort_rows(arguments: argparse.Namespace, work: Path) -> list[dict[str, object]]:
    """Build manifest rows that pair each T1 map with a brain mask, running FSL BET if needed.

    Args:
        arguments: The parsed command line.
        work: The folder under which BET's masks are written, and reused on later calls.

    Returns:
        One row per T1 map, with the columns subject, session, path and mask.

    Raises:
        RecipeError: A T1 map, mask or first-inversion image is missing or ambiguous, or BET is
            missing or fails.
    """
    maps = group_by_session(arguments.scans, arguments.t1map)
    if not maps:
        raise RecipeError(f"no file in {arguments.scans} matches --t1map {arguments.t1map}.")
    if arguments.masks:
        sources = group_by_session(arguments.masks, "*")
        what, cure = f"masks in {arguments.masks}", "Keep one, named after the subject."
    elif shutil.which("bet"):
        sources = group_by_session(arguments.scans, arguments.inversion)
        what, cure = "first-inversion images", "Set --inversion to a pattern that matches one."
    else:
        raise RecipeError("FSL's bet is not on the PATH. Load FSL, or give --masks FOLDER.")

    chosen, problems = {}, []
    for key, paths in maps.items():
        try:
            t1map = require_one(paths, "T1 maps", "Set --t1map to a pattern that matches one.")
            chosen[key] = t1map, require_one(sources.get(key, []), what, cure)
        except RecipeError as error:
            problems.append(f"\n  - {' '.join(key).strip()}: {error}")
    if problems:
        raise RecipeError("the cohort is incomplete:" + "".join(problems))

    rows: list[dict[str, object]] = []
    for (subject, session), (t1map, source) in chosen.items():
        mask = source
        if not arguments.masks:
            mask = work / "masks" / f"{subject}{session}_f{arguments.fraction}_mask.nii.gz"
            if not mask.exists():
                print(f"Running BET on {source}", file=sys.stderr)
                run_bet(source, mask, arguments.fraction)
        rows.append({"subject": subject, "session": session, "path": t1map, "mask": mask})
    return rows


def main() -> None:
    """Write a manifest of MP2RAGE T1 maps and their masks, and run `srdbm prepare` on it."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )

    def absolute(text: str) -> Path:
        return Path(text).absolute()

    parser.add_argument("scans", type=absolute)
    parser.add_argument(
        "--out", type=absolute, required=True, help="the store (prepared data set) to write"
    )
    parser.add_argument("--masks", type=absolute, help="a folder of brain masks, named by subject")
    parser.add_argument("--t1map", default="*T1map*", help="pattern for the T1 maps' names")
    parser.add_argument(
        "--inversion",
        default="*inv[-_]1[_.]*,*inv1[_.]*",
        help="pattern for the first-inversion images' names",
    )
    parser.add_argument("--fraction", type=float, default=0.5, help="BET's threshold, -f")
    arguments, others = parser.parse_known_args()

    work = arguments.out.with_name(arguments.out.name + "-inputs")
    try:
        rows = cohort_rows(arguments, work)
    except RecipeError as error:
        parser.exit(2, f"Error: {error}\n")
    work.mkdir(parents=True, exist_ok=True)
    manifest = work / "manifest.csv"
    with manifest.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    sys.exit(run_command("prepare", manifest, "-c", "paper-brain", "--out", arguments.out, *others))


if __name__ == "__main__":
    main()
