"""Measure a model's image quality and prediction time against the number of sampling steps.

    python launch/sampling_steps.py MODEL STORE --out steps [--steps 1,2,5,10,20,100]

The model is evaluated on the validation subjects once per number of steps. The results are written
to sampling_steps.csv and sampling_steps.png. Running the command again continues unfinished work.
"""

from argparse import ArgumentParser
from contextlib import ExitStack
from pathlib import Path

from matplotlib.figure import Figure

from srdbm_dist import load_config
from srdbm_dist.cli.scripts import build_script_parser, parse_count, parse_counts
from srdbm_dist.experiments.sweep.jobs import launch_sweep, plan_sweep
from srdbm_dist.experiments.sweep.summary import read_trial_results
from srdbm_dist.experiments.sweep.trials import plan_scoring_trial
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.metrics.definitions import METRICS, PAPER_METRICS
from srdbm_dist.reports.plot_style import without_axis_offsets
from srdbm_dist.training.repeating import resolve_source
from srdbm_dist.utils.console import command_context
from srdbm_dist.utils.files import write_csv

# The title of each measure's panel, and the factor by which its values are multiplied.
PANELS = {
    **{name: (METRICS[name].heading, METRICS[name].scale) for name in PAPER_METRICS},
    "seconds_per_slice": ("Milliseconds per slice", 1000),
}


def plot_scores(rows: list[dict[str, float]]) -> Figure:
    """Plot PSNR, SSIM, GMSD, LPIPS and time per slice against the number of sampling steps."""
    figure = Figure(figsize=(13, 2.9), layout="constrained")
    steps = [row["steps"] for row in rows]
    for axes, (name, (title, scale)) in zip(
        figure.subplots(1, len(PANELS)), PANELS.items(), strict=True
    ):
        axes.plot(steps, [scale * row[name] for row in rows], "o-", color="#2166ac")
        axes.set(title=title, xscale="log", xlabel="Sampling steps")
        axes.set_xticks(steps, map(str, steps))
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[-1].set_yscale("log")
    return without_axis_offsets(figure)


def build_parser() -> ArgumentParser:
    """Build the parser of this script's command line."""
    parser = build_script_parser(__doc__)
    parser.add_argument("model", help="a training folder, a registered model's URI, or `builtin`")
    parser.add_argument("store", type=Path, help="a data set made by `srdbm prepare`")
    parser.add_argument(
        "settings",
        nargs="*",
        metavar="KEY=VALUE",
        help="settings for every evaluation, such as eval.slice_stride=11",
    )
    parser.add_argument(
        "--steps",
        type=parse_counts,
        default="1,2,5,10,20,100",
        help="comma-separated numbers of sampling steps (default: %(default)s)",
    )
    parser.add_argument("--config", "-c", help="a preset or YAML file with the evaluation settings")
    parser.add_argument(
        "--trust-code", action="store_true", help="run the plugin files that the model carries"
    )
    parser.add_argument(
        "--jobs",
        type=parse_count,
        default=1,
        help="parallel tasks per evaluation; more than 1 disturbs timing (default: %(default)s)",
    )
    parser.add_argument(
        "--wait", action="store_true", help="has no effect: the script always waits for its jobs"
    )
    return parser


def main() -> None:
    """Evaluate a model at each number of sampling steps, and write the results' table and plot."""
    arguments = build_parser().parse_intermixed_args()

    source = resolve_source(arguments.config)
    out, placement, trials = arguments.out, Placement.parse(arguments.on), []
    with ExitStack() as stack:
        for steps in dict.fromkeys(arguments.steps):
            step_settings = [f"sample.steps={steps}", "eval.split=val", "eval.whole_volume=false"]
            config = load_config(source, [*step_settings, *arguments.settings])
            places = arguments.model, arguments.store, out / f"steps-{steps}"
            trial = plan_scoring_trial(
                {"sample.steps": steps},
                *places,
                config,
                placement,
                arguments.jobs,
                trust_code=arguments.trust_code,
            )
            trials.append(stack.enter_context(trial))
        workflow = plan_sweep(out, trials, placement, parallel=1)
        if not launch_sweep(Launcher(placement, arguments.dry_run, wait=True), workflow):
            return
    rows = [
        {
            "steps": result.trial.values["sample.steps"],
            **result.scores,
            **summary["volumes"]["model"],
        }
        for result in read_trial_results(out)
        if (summary := result.summary)
    ]
    write_csv(out / "sampling_steps.csv", ["steps", *PANELS], rows)
    plot_scores(rows).savefig(out / "sampling_steps.png", dpi=150)
    print(f"Results: {out / 'sampling_steps.csv'} and sampling_steps.png")


if __name__ == "__main__":
    with command_context():
        main()
