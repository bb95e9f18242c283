"""Quality and cost against the number of sampling steps, on the validation subjects.

    python launch/sampling_steps.py MODEL STORE --out steps [--steps 1,2,5,10,20,100]

It also takes settings, such as eval.slice_stride=11, and --on slurm. Running it again continues
where it stopped.
"""

from contextlib import ExitStack
from pathlib import Path

from matplotlib.figure import Figure

from srdbm_dist import load_config
from srdbm_dist.cli.scripts import build_script_parser, count, counts
from srdbm_dist.experiments.sweep.jobs import launch_sweep, plan_sweep
from srdbm_dist.experiments.sweep.summary import results_of
from srdbm_dist.experiments.sweep.trials import plan_scoring_trial
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.utils.console import as_a_command
from srdbm_dist.utils.files import write_csv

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
    parser = build_script_parser(__doc__)
    parser.add_argument("model")
    parser.add_argument("store", type=Path)
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--steps", type=counts, default="1,2,5,10,20,100")
    parser.add_argument("--config", "-c", help="a preset or a YAML file")
    parser.add_argument("--jobs", type=count, default=1, help="more would disturb the timing")
    parser.add_argument("--wait", action="store_true", help="it always does")
    given = parser.parse_intermixed_args()

    out, placement, trials = given.out, Placement.parse(given.on), []
    with ExitStack() as stack:
        for steps in dict.fromkeys(given.steps):
            own = [f"sample.steps={steps}", "eval.split=val", "eval.whole_volume=false"]
            config = load_config(given.config, [*own, *given.settings])
            places = given.model, given.store, out / f"steps-{steps}"
            trial = plan_scoring_trial(
                {"sample.steps": steps}, *places, config, placement, given.jobs
            )
            trials.append(stack.enter_context(trial))
        workflow = plan_sweep(out, trials, placement, parallel=1)
        if not launch_sweep(Launcher(placement, given.dry_run, wait=True), workflow):
            return
    rows = [
        {
            "steps": result.trial.values["sample.steps"],
            **result.scores,
            **summary["volumes"]["model"],
        }
        for result in results_of(out)
        if (summary := result.summary)
    ]
    write_csv(out / "sampling_steps.csv", ["steps", *PANELS], rows)
    plot(rows).savefig(out / "sampling_steps.png", dpi=150)
    print(f"Results: {out / 'sampling_steps.csv'} and sampling_steps.png")


if __name__ == "__main__":
    with as_a_command():
        main()
