"""The ablation behind the `fast` preset: one change at a time, scored on the validation subjects.

    python launch/ablation.py STORE --out ablation [--only adam,l1] [--parallel 2]

Runs have equal steps, so the table does not depend on the machine's load. Running it again
continues where it stopped.
"""

import argparse
import json
import sys
from pathlib import Path

from srdbm_dist.files import write_bytes
from srdbm_dist.pipeline.runner import Runner

BASE = (
    "network.width=48 network.blocks=3 network.fine_width=16 network.fine_blocks=1 "
    "train.global_batch=2 train.crop=48 train.crop_depth=48 train.lr=2e-3 train.decay=cosine "
    "train.flips=0 method.l1_smoothing=0.3 sample.flips=[] sample.consistent=false "
    "train.validation_slices=56 train.validate_every=1e6 tracking.enabled=false"
)

VARIANTS = {
    "base": "",
    "adam": "train.optimiser=adam train.lr=1e-3",
    "nearest": "method.endpoint=nearest",
    "l1": "method.l1_smoothing=0",
    "no-shifts": "train.shifts=false train.flips=[]",
    "all-flips": "train.flips=0,1,2",
    "uniform-crops": "train.foreground_crops=false",
    "flip-spread": "method.uncertainty=flips sample.flips=0,1",
    "higher-lr": "train.lr=4e-3",
    "linear-decay": "train.decay=linear",
    "wider": "network.width=64 network.fine_width=32",
    "no-fine-blocks": "network.fine_blocks=0",
    "uniform-t": "method.terminal_share=0",
    "half-at-T": "method.terminal_share=0.5",
    "larger-nu": "method.terminal_share=0.5 method.nu=0.05",
    "own-states": "method.terminal_share=0.5 method.own_states=true",
    "perceptual": "method.lpips_weight=0.3",
}


def train(name: str, arguments: argparse.Namespace) -> int:
    settings = [*BASE.split(), *VARIANTS[name].split(), f"train.steps={arguments.steps}"]
    out = arguments.out / name
    return Runner(arguments.parallel).run(
        "train", arguments.store, "-o", out, "-c", "fast", *settings
    )


def table_row(name: str, has_failed: bool, arguments: argparse.Namespace) -> str:
    changes, out = VARIANTS[name], arguments.out / name
    if has_failed:
        return f"| {name} | `{changes}` | failed | |"
    last = json.loads((out / "metrics.jsonl").read_text().splitlines()[-1])
    if "val_psnr" not in last:
        sys.exit(f"{arguments.store} has no validation subjects. Prepare it with some.")
    shown = f"`{changes}`" if changes else ""
    return f"| {name} | {shown} | {last['val_psnr']:.2f} | {last['val_ssim']:.4f} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("store")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--only", default=",".join(VARIANTS), help="variants, by commas")
    parser.add_argument("--parallel", type=int, default=1, help="runs at once")
    arguments = parser.parse_args()
    names = arguments.only.split(",")
    if unknown := set(names) - set(VARIANTS):
        parser.error(f"unknown variants {sorted(unknown)}; choose from {', '.join(VARIANTS)}")
    failed = Runner(arguments.parallel).each(lambda name: train(name, arguments), names)
    rows = [table_row(name, name in failed, arguments) for name in names]
    table = "\n".join(["| Variant | Change | PSNR | SSIM |", "|---" * 4 + "|", *rows])
    write_bytes(arguments.out / "ablation.md", f"{table}\n".encode())
    print(table)
    sys.exit(max(failed.values(), default=0))


if __name__ == "__main__":
    main()
