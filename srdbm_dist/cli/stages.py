"""The commands that make something."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from srdbm_dist.cli import options as o
from srdbm_dist.errors import UserError
from srdbm_dist.jobs.placement import Placement

app = typer.Typer()


@app.command()
def demo(
    overrides: o.Overrides = None,
    out: o.Out = Path("srdbm-demo"),
) -> None:
    """Run every stage on a small cohort made from the MNI152 template."""
    from srdbm_dist.experiments.demo import run_demo

    run_demo(out, overrides or [])


@app.command()
def pipeline(
    source: o.Input,
    out: o.Out,
    overrides: o.Overrides = None,
    preset: o.Preset = None,
    on: o.On = "local",
    nodes: o.Nodes = 1,
    ranks_per_node: o.RanksPerNode = None,
    jobs: o.Jobs = None,
    register: o.Register = None,
    wait: o.Wait = False,
    dry_run: o.DryRun = False,
) -> None:
    """Prepare, train, register and evaluate, into OUT/store, OUT/run and OUT/eval."""
    config = o.settings(preset, overrides, "prepare", "train", "evaluate")
    placement = Placement.parse(on, nodes, ranks_per_node)

    from srdbm_dist.experiments.pipeline import plan_pipeline
    from srdbm_dist.jobs.launcher import Launcher

    workflow = plan_pipeline(source, out, config, placement, register, jobs)
    if Launcher(placement, dry_run, wait).launch(workflow):
        print(f"Report: {out / 'eval' / 'report.html'}")


@app.command()
def prepare(
    source: o.Input,
    overrides: o.Overrides = None,
    out: Annotated[
        Path | None, Option("--out", "-o", help="The store. Run again to continue.")
    ] = None,
    preset: o.Preset = None,
    on: o.On = "local",
    jobs: o.Jobs = None,
    wait: o.Wait = False,
    dry_run: o.DryRun = False,
    write_manifest: Annotated[
        Path | None, Option(help="Only write how the folder is read, as a CSV file to correct.")
    ] = None,
) -> None:
    """Turn scans into a store of training shards and volumes."""
    config, placement = o.settings(preset, overrides, "prepare"), Placement.parse(on)
    if write_manifest:
        from srdbm_dist.data.manifest import write_reading

        write_reading(source, write_manifest, config.input)
        print(f"Manifest: {write_manifest}. Check it, and give it in place of the folder.")
        return
    if out is None:
        raise UserError("Missing option --out. Name a folder for the store.")

    from srdbm_dist.data.preparation.jobs import plan_preparation
    from srdbm_dist.data.preparation.planning import plan_store
    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.jobs.workflow import Workflow

    stage = plan_preparation(plan_store(source, out, config), placement, jobs)
    if Launcher(placement, dry_run, wait).launch(Workflow(out, [stage], config)):
        print(f"Report: {out / 'report.html'}")


@app.command()
def train(
    store: o.StoreFolder,
    out: o.Out,
    overrides: o.Overrides = None,
    preset: o.Preset = None,
    on: Annotated[
        str, Option(help="local, slurm, a site profile, or srun in your own script.")
    ] = "local",
    nodes: o.Nodes = 1,
    ranks_per_node: o.RanksPerNode = None,
    register: o.Register = None,
    init: o.Init = None,
    wait: o.Wait = False,
    dry_run: o.DryRun = False,
) -> None:
    """Train a model on a store."""
    if on == "srun" and not dry_run:
        placement = Placement.from_srun()
    else:
        placement = Placement.parse("local" if on == "srun" else on, nodes, ranks_per_node)

    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.training.fine_tuning import located_parent
    from srdbm_dist.training.jobs import plan_train_command

    with located_parent(init) as parent:
        config = o.settings(preset, overrides, "train", parent=parent)
        workflow = plan_train_command(store, out, config, placement, register, parent)
        if Launcher(placement, dry_run, wait).launch(workflow):
            print(f"Model: {out}")


@app.command()
def evaluate(
    model: o.ModelName,
    store: o.StoreFolder,
    out: o.Out,
    overrides: o.Overrides = None,
    preset: o.Preset = None,
    on: o.On = "local",
    jobs: o.Jobs = None,
    wait: o.Wait = False,
    dry_run: o.DryRun = False,
) -> None:
    """Score a model on a store's test subjects, beside interpolation."""
    config, placement = o.settings(preset, overrides, "evaluate"), Placement.parse(on)

    from srdbm_dist.evaluation.jobs import plan_evaluation
    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.jobs.workflow import Workflow

    with plan_evaluation(model, store, out, config, placement, jobs) as stage:
        if Launcher(placement, dry_run, wait).launch(Workflow(out, [stage], config)):
            print(f"Report: {out / 'report.html'}")


@app.command()
def compare(
    evaluations: Annotated[
        list[str],
        Argument(metavar="[LABEL=]EVAL...", help="The first is tested against each other one."),
    ],
    out: Annotated[Path, Option("--out", "-o", help="Where the tables and figures go.")],
    subject: Annotated[
        str | None, Option(help="Whose slice to show. Default: the median patient's.")
    ] = None,
    on: o.On = "local",
    wait: o.Wait = False,
    dry_run: o.DryRun = False,
) -> None:
    """Compare evaluations: paired statistics, and tables and figures for a manuscript."""
    placement = Placement.parse(on)

    from srdbm_dist.evaluation.comparison.jobs import plan_comparison
    from srdbm_dist.evaluation.comparison.request import Comparison
    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.jobs.workflow import Workflow

    stage = plan_comparison(Comparison.of(evaluations, out, subject), placement)
    if Launcher(placement, dry_run, wait).launch(Workflow(out, [stage])):
        print(f"Report: {out / 'report.html'}")
