"""Run the ablation behind the `fast` preset, which changes one design choice at a time.

    python launch/ablation.py STORE --out ablation [--only adam,l1] [--parallel 2] [--on slurm]

Each variant is trained and then scored on the validation subjects, and the scores are written to
ablation.md. All variants train for the same number of steps, so the scores do not depend on the
machine's load. Running the command again continues unfinished work.
"""

from argparse import ArgumentParser
from pathlib import Path

from srdbm_dist import load_config
from srdbm_dist.cli.scripts import build_script_parser, parse_count
from srdbm_dist.experiments.sweep.jobs import launch_sweep, plan_sweep
from srdbm_dist.experiments.sweep.summary import UnfinishedTrialsError, read_trial_results
from srdbm_dist.experiments.sweep.trials import plan_training_trial
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.utils.console import command_context
from srdbm_dist.utils.files import write_bytes

# The overrides of the `fast` preset that all variants start from.
BASE = (
    "network.width=48 network.blocks=3 network.fine_width=16 network.fine_blocks=1 "
    "train.global_batch=2 train.crop=48 train.crop_depth=48 train.lr=2e-3 train.decay=cosine "
    "train.flips=0 method.l1_smoothing=0.3 sample.flips=[] sample.consistent=false "
    "train.validation_slices=56 train.validate_every=1e6 tracking.enabled=false"
)

# The further overrides that make each variant.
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


def write_table(out: Path) -> None:
    """Write each ablation variant's PSNR and SSIM to `ablation.md` in `out`, and print them."""
    lines = ["| Variant | Change | PSNR | SSIM |", "|---" * 4 + "|"]
    for result in read_trial_results(out):
        name, scores = result.trial.name, result.scores
        figures = f"{scores['psnr']:.2f} | {scores['ssim']:.4f} |" if scores else "failed | |"
        change = f"`{VARIANTS[name]}`" if VARIANTS[name] else ""
        lines.append(f"| {name} | {change} | {figures}")
    write_bytes(out / "ablation.md", "\n".join([*lines, ""]).encode())
    print(*lines, sep="\n")


def build_parser() -> ArgumentParser:
    """Build the parser of this script's command line."""
    parser = build_script_parser(__doc__)
    parser.add_argument("store", type=Path, help="a data set made by `srdbm prepare`")
    parser.add_argument(
        "--steps",
        type=parse_count,
        default=400,
        help="training steps per variant (default: %(default)s)",
    )
    parser.add_argument(
        "--only",
        default=",".join(VARIANTS),
        help=f"comma-separated variants to run (default: all of {', '.join(VARIANTS)})",
    )
    parser.add_argument(
        "--parallel",
        type=parse_count,
        help="the most variants to train at once (default: as for `srdbm sweep`)",
    )
    return parser


def main() -> None:
    """Train the ablation variants that the command line selects, and tabulate their scores."""
    parser = build_parser()
    arguments = parser.parse_args()
    names = dict.fromkeys(arguments.only.split(","))
    if unknown := names.keys() - VARIANTS.keys():
        parser.error(f"unknown variants {sorted(unknown)}; choose from {', '.join(VARIANTS)}")

    placement, trials = Placement.parse(arguments.on, ranks_per_node=1), []
    for name in names:
        config = load_config(
            "fast", f"{BASE} {VARIANTS[name]} train.steps={arguments.steps}".split()
        )
        run = arguments.out / name
        trials.append(
            plan_training_trial({"variant": name}, arguments.store, run, config, placement)
        )
    workflow = plan_sweep(arguments.out, trials, placement, arguments.parallel)
    try:
        if launch_sweep(Launcher(placement, arguments.dry_run, wait=True), workflow):
            write_table(arguments.out)
    except UnfinishedTrialsError:
        write_table(arguments.out)
        raise


if __name__ == "__main__":
    with command_context():
        main()
