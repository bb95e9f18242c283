"""Command-line helpers that the scripts in launch/ and data_prep/ share."""

import argparse
import math
from pathlib import Path

from srdbm_dist.cli import main


def parse_count(text: str) -> int:
    """Parse a whole number above zero, as an argparse type."""
    if int(text) < 1:
        raise ValueError
    return int(text)


def parse_counts(text: str) -> list[int]:
    """Parse a comma-separated list of whole numbers above zero, as an argparse type."""
    return [parse_count(part) for part in text.split(",")]


def parse_multiples(text: str) -> list[float]:
    """Parse a comma-separated list of finite numbers above zero, as an argparse type."""
    values = [float(part) for part in text.split(",")]
    if not all(0 < value < math.inf for value in values):
        raise ValueError
    return values


def build_script_parser(description: str | None) -> argparse.ArgumentParser:
    """Build an argument parser with the options that every script has: --out, --on, --dry-run."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", "-o", type=Path, required=True, help="the folder for the results")
    parser.add_argument(
        "--on",
        default="local",
        help="where to run: local (the default), slurm, or the path of a site profile (YAML)",
    )
    parser.add_argument("--dry-run", action="store_true", help="print the jobs and start nothing")
    return parser


def run_command(*words: object) -> int:
    """Run an `srdbm` command in this process, and return its exit code."""
    try:
        main([str(word) for word in words])
    except SystemExit as ended:
        return int(ended.code or 0)
    return 0
