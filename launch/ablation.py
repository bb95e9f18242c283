"""The ablation behind the `fast` preset: one change at a time, scored on the validation subjects.

    python launch/ablation.py STORE --out ablation [--only adam,l1] [--parallel 2] [--on slurm]

Runs have equal steps, so the table does not depend on the machine's load. Running it again
continues where it stopped.
"""

from pathlib import Path

from srdbm_dist import load_config
from srdbm_dist.cli.scripts import build_script_parser, count
from srdbm_dist.experiments.sweep.jobs import launch_sweep, plan_sweep
from srdbm_dist.experiments.sweep.summary import UnfinishedTrials, results_of
from srdbm_dist.experiments.sweep.trials import plan_training_trial
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.utils.console import as_a_command
from srdbm_dist.utils.files import write_bytes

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


def write_table(out: Path) -> None:
    lines = ["| Variant | Change | PSNR | SSIM |", "|---" * 4 + "|"]
    for result in results_of(out):
        name, scores = result.trial.name, result.scores
        figures = f"{scores['psnr']:.2f} | {scores['ssim']:.4f} |" if scores else "failed | |"
        lines.append(f"| {name} | {VARIANTS[name] and f'`{VARIANTS[name]}`'} | {figures}")
    write_bytes(out / "ablation.md", "\n".join([*lines, ""]).encode())
    print(*lines, sep="\n")


def main() -> None:
    parser = build_script_parser(__doc__)
    parser.add_argument("store", type=Path)
    parser.add_argument("--steps", type=count, default=400)
    parser.add_argument("--only", default=",".join(VARIANTS), help="variants, by commas")
    parser.add_argument("--parallel", type=count, help="runs at once")
    given = parser.parse_args()
    names = dict.fromkeys(given.only.split(","))
    if unknown := names.keys() - VARIANTS.keys():
        parser.error(f"unknown variants {sorted(unknown)}; choose from {', '.join(VARIANTS)}")

    placement, trials = Placement.parse(given.on, ranks_per_node=1), []
    for name in names:
        config = load_config("fast", f"{BASE} {VARIANTS[name]} train.steps={given.steps}".split())
        run = given.out / name
        trials.append(plan_training_trial({"variant": name}, given.store, run, config, placement))
    workflow = plan_sweep(given.out, trials, placement, given.parallel)
    try:
        if launch_sweep(Launcher(placement, given.dry_run, wait=True), workflow):
            write_table(given.out)
    except UnfinishedTrials:
        write_table(given.out)
        raise


if __name__ == "__main__":
    with as_a_command():
        main()
