"""The commands that run many trainings: `sweep` and `scale`."""

from typing import Annotated, get_args

import typer
from typer import Option

from srdbm_dist.cli import options as o
from srdbm_dist.config.sections import Engine
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.metrics.definitions import column_of

app = typer.Typer()


@app.command()
def sweep(
    store: o.StoreFolder,
    out: o.Out,
    overrides: o.Overrides = None,
    grid: Annotated[
        list[str] | None,
        Option(metavar="KEY=[A,B]", help="Values to try, of any key or of `preset`. Repeatable."),
    ] = None,
    seeds: Annotated[int, Option(min=1, help="Trials of each setting, from `seed` on.")] = 1,
    folds: Annotated[
        int, Option(min=1, help="Cross-validate over the training and validation subjects.")
    ] = 1,
    metric: Annotated[str, Option(help="To rank by: psnr, ssim, gmsd or lpips.")] = "psnr",
    parallel: Annotated[
        int | None,
        Option(min=1, help="Most trials at once. Default: 8 on Slurm; here, as the GPUs allow."),
    ] = None,
    preset: o.Preset = None,
    on: o.On = "local",
    nodes: o.Nodes = 1,
    ranks_per_node: o.RanksPerNode = None,
    register: o.Register = None,
    init: o.Init = None,
    wait: o.Wait = False,
    dry_run: o.DryRun = False,
) -> None:
    """Train a grid of settings, times seeds and folds, and rank them on validation subjects."""
    placement = Placement.parse(on, nodes, ranks_per_node)
    column_of(metric := metric.lower())

    from srdbm_dist.experiments.sweep.grid import Grid
    from srdbm_dist.experiments.sweep.jobs import launch_sweep, plan_grid_sweep
    from srdbm_dist.experiments.sweep.record import PAGE
    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.training.fine_tuning import located_parent

    values = Grid.parse(grid or (), seeds, folds)
    with located_parent(init) as parent:
        workflow = plan_grid_sweep(
            store,
            out,
            values,
            preset,
            overrides or (),
            placement,
            parallel=parallel,
            register=register,
            parent=parent,
            metric=metric,
        )
        if launch_sweep(Launcher(placement, dry_run, wait), workflow):
            print(f"Report: {out / PAGE}")


@app.command()
def scale(
    store: o.StoreFolder,
    out: o.Out,
    overrides: o.Overrides = None,
    preset: o.Preset = None,
    on: o.On = "local",
    nodes: Annotated[str, Option(help="Node counts, such as 1,2,4.")] = "1",
    ranks_per_node: Annotated[str | None, Option(help="Rank counts a node, such as 1,2.")] = None,
    engines: Annotated[str | None, Option(help="Such as ddp,zero2. Default: train.engine.")] = None,
    modes: Annotated[str, Option(help="strong, weak or both.")] = "strong,weak",
    steps: Annotated[int, Option(min=1, help="Steps to time at each placement.")] = 20,
    repeats: Annotated[int, Option(min=1, help="Times to measure each placement.")] = 3,
    link_gbps: Annotated[float, Option(min=0.001, help="Link speed for the projection.")] = 100,
    wait: o.Wait = False,
    dry_run: o.DryRun = False,
) -> None:
    """Measure how training scales over nodes, ranks and engines."""
    config, node_counts = o.settings(preset, overrides, "train"), o.counts("--nodes", nodes)
    placement = Placement.parse(on, max(node_counts))
    rank_counts = o.counts("--ranks-per-node", ranks_per_node or str(placement.ranks_per_node))

    from srdbm_dist.data.store.contents import Store
    from srdbm_dist.experiments.scaling.jobs import plan_scaling_study
    from srdbm_dist.experiments.scaling.study import PAGE, Mode, Study
    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.jobs.workflow import Workflow

    config = Store.open(store).adopt(config)
    study = Study(
        store.absolute(),
        out.absolute(),
        config,
        shapes=[(count, ranks) for count in node_counts for ranks in rank_counts],
        engines=o.choices("--engines", engines or config.train.engine, get_args(Engine)),
        modes=o.choices("--modes", modes.replace("both", "strong,weak"), get_args(Mode)),
        steps=steps,
        link_gbps=link_gbps,
        repeats=repeats,
    )
    workflow = Workflow(out, [plan_scaling_study(study)], config)
    if Launcher(placement, dry_run, wait).launch(workflow):
        print(f"Report: {out / PAGE}")
