"""Quality and cost against the number of sampling steps, on the validation subjects.

    python launch/sampling_steps.py MODEL STORE --out steps [--steps 1,2,5,10,20,100]

Other arguments, such as eval.slice_stride=11 or --on site.yaml, go to `srdbm evaluate`. Running it
again continues where it stopped.
"""

import argparse
import csv
import json
from pathlib import Path

from matplotlib.figure import Figure

from srdbm_dist.pipeline.runner import Runner

PANELS = {
    "psnr": ("PSNR (dB) ↑", 1),
    "ssim": ("SSIM ↑", 1),
    "gmsd": ("GMSD ×100 ↓", 100),
    "lpips": ("LPIPS ×100 ↓", 100),
    "seconds_per_slice": ("Milliseconds a slice", 1000),
}


def plot(rows: list[dict[str, float]]) -> Figure:
    figure = Figure(figsize=(13, 2.9), layout="constrained")
    steps = [row["steps"] for row in rows]
    for axes, (name, (title, scale)) in zip(figure.subplots(1, 5), PANELS.items(), strict=True):
        axes.plot(steps, [scale * row[name] for row in rows], "o-", color="#2166ac")
        axes.set(title=title, xscale="log", xlabel="Sampling steps")
        axes.set_xticks(steps, map(str, steps))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[-1].set_yscale("log")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("model")
    parser.add_argument("store")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", default="1,2,5,10,20,100")
    arguments, others = parser.parse_known_args()

    rows = []
    for steps in arguments.steps.split(","):
        out = arguments.out / f"steps-{steps}"
        settings = [f"sample.steps={steps}", "eval.split=val", "eval.whole_volume=false", *others]
        # One job, so that no other competes with the one being timed.
        words = [arguments.model, arguments.store, "--out", out, "--wait", "--jobs", 1]
        Runner().require("evaluate", *words, *settings)
        if "--dry-run" in others:
            return
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        means = {name: spread["mean"] for name, spread in summary["metrics"].items()}
        means |= summary["volumes"]["model"]
        rows.append({"steps": int(steps)} | {name: means[name] for name in PANELS})

    with (arguments.out / "sampling_steps.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, ["steps", *PANELS])
        writer.writeheader()
        writer.writerows(rows)
    plot(rows).savefig(arguments.out / "sampling_steps.png", dpi=150)
    print(f"Results: {arguments.out / 'sampling_steps.csv'} and sampling_steps.png")


if __name__ == "__main__":
    main()
