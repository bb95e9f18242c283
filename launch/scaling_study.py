"""The scaling campaign: strong and weak scaling of several engines, for each of several presets.

    python launch/scaling_study.py STORE --out scaling --on site.yaml --nodes 1,2,4,8

Other arguments go to `srdbm scale`. Running it again continues where it stopped.
"""

import argparse
import csv
from pathlib import Path

from srdbm_dist.pipeline.runner import Runner


def markdown_table(tables: dict[str, Path]) -> str:
    lines = [
        "| Preset | Engine | Scaling | Nodes × ranks | Batch | Slices/s | Efficiency "
        "| Data / compute / communication (ms) | Peak memory (MB) |",
        "|---" * 9 + "|",
    ]
    for preset, table in tables.items():
        with table.open(encoding="utf-8") as file:
            rows = [row for row in csv.DictReader(file) if row["source"] == "measured"]
        for row in rows:
            parts = (float(row[f"{p}_seconds"]) for p in ("data", "compute", "communication"))
            cells = (
                preset,
                row["engine"],
                row["mode"],
                f"{row['nodes']} × {row['ranks_per_node']}",
                row["global_batch"],
                f"{float(row['slices_per_second']):.1f}",
                f"{float(row['efficiency']):.0%}",
                " / ".join(f"{1000 * part:.0f}" for part in parts),
                f"{float(row['peak_memory_mb']):.0f}",
            )
            lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("store")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--presets", default="paper-brain", help="presets or YAML files, by commas")
    parser.add_argument("--engines", default="ddp,zero1,zero2,zero3")
    arguments, others = parser.parse_known_args()

    tables = {}
    for preset in arguments.presets.split(","):
        out = arguments.out / Path(preset).stem
        words = [arguments.store, "--out", out, "-c", preset, "--engines", arguments.engines]
        Runner().require("scale", *words, "--wait", *others)
        tables[out.name] = out / "scaling.csv"
    if "--dry-run" not in others:
        table = markdown_table(tables)
        (arguments.out / "scaling.md").write_text(table, encoding="utf-8")
        print(table)


if __name__ == "__main__":
    main()
