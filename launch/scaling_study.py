"""Measure the strong and weak scaling of training, for several presets and distributed engines.

    python launch/scaling_study.py STORE --out scaling --on site.yaml --nodes 1,2,4,8

The script runs `srdbm scale` once per preset, and collects the measurements in scaling.md.
Arguments that are not listed here are passed on to `srdbm scale`. Running the command again
continues unfinished work.
"""

import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path

from srdbm_dist.cli.scripts import build_script_parser, run_command
from srdbm_dist.experiments.scaling.study import PAGE, TABLE
from srdbm_dist.utils.files import read_csv, write_bytes

HEADINGS = (
    *("Preset", "Engine", "Scaling", "Nodes × ranks", "Batch", "Slices/s", "Efficiency"),
    *("Data / compute / communication (ms)", "Peak memory (MB)", "GPU-hours per run"),
)


def format_cells(row: dict[str, str]) -> list[str]:
    """Format one row of `scaling.csv` as the cells of the Markdown summary table."""
    shape = f"{row['nodes']} × {row['ranks_per_node']}"
    place = [row["engine"], row["mode"], shape, row["global_batch"]]
    if row["source"] == "failed":
        return [*place, "failed", "", "", "", ""]
    parts = (float(row[f"{part}_seconds"]) for part in ("data", "compute", "communication"))
    return [
        *place,
        f"{float(row['slices_per_second']):.1f}",
        f"{float(row['efficiency']):.0%}",
        " / ".join(f"{1000 * part:.0f}" for part in parts),
        f"{float(row['peak_memory_mb']):.0f}",
        f"{float(row['gpu_hours']):.3g}",
    ]


def build_parser() -> ArgumentParser:
    """Build the parser of this script's command line."""
    parser = build_script_parser(__doc__)
    parser.allow_abbrev = False
    parser.add_argument("store", help="a data set made by `srdbm prepare`")
    parser.add_argument(
        "--presets",
        default="paper-brain",
        help="comma-separated presets or YAML files to time (default: %(default)s)",
    )
    parser.add_argument(
        "--engines",
        default="ddp,zero1,zero2,zero3",
        help="comma-separated distributed engines to time (default: %(default)s)",
    )
    return parser


def main() -> None:
    """Run `srdbm scale` for each preset, and write one Markdown table of all the measurements."""
    arguments, scale_arguments = build_parser().parse_known_args()
    scale_arguments += ["--engines", arguments.engines, "--on", arguments.on]
    if arguments.dry_run:
        scale_arguments.append("--dry-run")

    table: list[Sequence[str]] = [HEADINGS, ["---"] * len(HEADINGS)]
    exit_codes = []
    for preset in arguments.presets.split(","):
        out = arguments.out / Path(preset).stem
        exit_codes.append(
            run_command(
                "scale", arguments.store, "-o", out, "-c", preset, "--wait", *scale_arguments
            )
        )
        if (out / PAGE).exists():
            rows = read_csv(out / TABLE, ["gpu_hours"])
            table += [
                [out.name, *format_cells(row)] for row in rows if row["source"] != "projection"
            ]
        elif exit_codes[-1]:  # `srdbm scale` refused its arguments, or was stopped
            sys.exit(exit_codes[-1])
    if not arguments.dry_run:
        text = "".join(f"| {' | '.join(row)} |\n" for row in table)
        write_bytes(arguments.out / "scaling.md", text.encode())
        print(text)
    sys.exit(max(exit_codes))


if __name__ == "__main__":
    main()
