"""The scaling campaign: strong and weak scaling of several engines, for each of several presets.

    python launch/scaling_study.py STORE --out scaling --on site.yaml --nodes 1,2,4,8

Other arguments go to `srdbm scale`. Running it again continues where it stopped.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from srdbm_dist.cli.scripts import build_script_parser, run_command
from srdbm_dist.experiments.scaling.study import PAGE, TABLE
from srdbm_dist.utils.files import read_csv, write_bytes

HEADINGS = (
    *("Preset", "Engine", "Scaling", "Nodes × ranks", "Batch", "Slices/s", "Efficiency"),
    *("Data / compute / communication (ms)", "Peak memory (MB)", "GPU-hours a run"),
)


def cells(row: dict[str, str]) -> list[str]:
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


def main() -> None:
    parser = build_script_parser(__doc__)
    parser.allow_abbrev = False
    parser.add_argument("store")
    parser.add_argument("--presets", default="paper-brain", help="presets or YAML files, by commas")
    parser.add_argument("--engines", default="ddp,zero1,zero2,zero3")
    given, others = parser.parse_known_args()
    others += ["--engines", given.engines, "--on", given.on]
    if given.dry_run:
        others.append("--dry-run")

    table: list[Sequence[str]] = [HEADINGS, ["---"] * len(HEADINGS)]
    codes = []
    for preset in given.presets.split(","):
        out = given.out / Path(preset).stem
        codes.append(run_command("scale", given.store, "-o", out, "-c", preset, "--wait", *others))
        if (out / PAGE).exists():
            rows = read_csv(out / TABLE, ["gpu_hours"])
            table += [[out.name, *cells(row)] for row in rows if row["source"] != "projection"]
        elif codes[-1]:  # it was refused or stopped
            sys.exit(codes[-1])
    if not given.dry_run:
        text = "".join(f"| {' | '.join(row)} |\n" for row in table)
        write_bytes(given.out / "scaling.md", text.encode())
        print(text)
    sys.exit(max(codes))


if __name__ == "__main__":
    main()
