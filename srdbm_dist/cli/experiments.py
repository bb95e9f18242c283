"""The commands that choose a training's settings and resources: `sweep`, `scale` and `plan`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, get_args

import typer
from typer import Option

from srdbm_dist.cli import options
from srdbm_dist.cli.output import print_json, print_table, redirect_stdout_to_stderr
from srdbm_dist.config.sections import Engine
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.metrics.definitions import METRIC_NAMES

app = typer.Typer()


@app.command()
def sweep(
    store: options.StoreFolder,
    out: options.Out,
    overrides: options.Overrides = None,
    grid: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=[A,B]",
            help="A setting and the values to try, such as 'train.lr=[1e-3,2e-3]' or "
            "'preset=[fast,bridge]'. Repeat the option to vary several settings. The data "
            "and eval settings cannot vary.",
        ),
    ] = None,
    seeds: Annotated[
        int,
        Option(
            min=1,
            help="The number of seeds to train each combination with, counting up from the "
            "setting `seed`.",
        ),
    ] = 1,
    folds: Annotated[
        int,
        Option(
            min=1,
            help="The number of cross-validation folds over the training and validation "
            "subjects. 1 uses the store's own validation subjects.",
        ),
    ] = 1,
    metric: Annotated[
        str, Option(help=f"The metric to rank by: {', '.join(METRIC_NAMES)}, or a plugin's.")
    ] = "psnr",
    parallel: Annotated[
        int | None,
        Option(
            min=1,
            help="The most trials to run at once. Default: on Slurm, the site profile's "
            "train.array_limit, or 8; locally, as many as can have their own GPUs, or 1.",
        ),
    ] = None,
    preset: options.Preset = None,
    on: options.On = "local",
    nodes: options.Nodes = 1,
    ranks_per_node: options.RanksPerNode = None,
    register: options.Register = None,
    init: options.Init = None,
    trust_code: options.TrustCode = False,
    wait: options.Wait = False,
    dry_run: options.DryRun = False,
) -> None:
    """Train a grid of settings and rank them by validation score.

    Each combination of --grid values, seed and fold is a trial, which is trained and then scored on
    its validation subjects. Test subjects are never read. The --out folder gets the ranking in
    report.html, one row per trial in trials.csv, and each trial's model and scores under trials/.
    """
    placement = Placement.parse(on, nodes, ranks_per_node)
    metric = metric.lower() if metric.lower() in METRIC_NAMES else metric

    from srdbm_dist.experiments.sweep.grid import SweepGrid
    from srdbm_dist.experiments.sweep.jobs import launch_sweep, locate_sweep_parent, plan_grid_sweep
    from srdbm_dist.experiments.sweep.record import PAGE
    from srdbm_dist.jobs.launcher import Launcher

    values = SweepGrid.parse(grid or (), seeds, folds)
    with locate_sweep_parent(out, init, trust_code=trust_code) as parent:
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
    store: options.StoreFolder,
    out: options.Out,
    overrides: options.Overrides = None,
    preset: options.Preset = None,
    on: options.On = "local",
    nodes: Annotated[str, Option(help="The numbers of nodes to measure, such as 1,2,4.")] = "1",
    ranks_per_node: Annotated[
        str | None,
        Option(
            help="The numbers of training processes per node to measure, such as 1,2. Default: "
            "the site profile's GPUs per node, or 1."
        ),
    ] = None,
    engines: Annotated[
        str | None,
        Option(
            help="The data-parallel engines to measure, from ddp, zero1, zero2 and zero3, such "
            "as ddp,zero2. Default: the setting train.engine."
        ),
    ] = None,
    modes: Annotated[
        str,
        Option(
            help="The kinds of scaling to measure: strong (the global batch stays fixed), weak "
            "(it grows with the ranks) or both."
        ),
    ] = "strong,weak",
    steps: Annotated[
        int, Option(min=1, help="The number of training steps to time in each measurement.")
    ] = 20,
    repeats: Annotated[
        int,
        Option(
            min=1, help="The number of measurements of each combination. The median is reported."
        ),
    ] = 3,
    link_gbps: Annotated[
        float,
        Option(
            min=0.001,
            help="The network speed between nodes in Gbit/s, used to project the results to more "
            "ranks than were measured. `srdbm doctor` measures it.",
        ),
    ] = 100,
    trust_code: options.TrustCode = False,
    wait: options.Wait = False,
    dry_run: options.DryRun = False,
) -> None:
    """Measure how training speed scales with nodes and GPUs.

    This times real training steps for each combination of node count, ranks per node and engine.
    The --out folder gets the throughput and the parallel efficiency in report.html, scaling.csv and
    scaling.png.
    """
    config = options.load_command_config(preset, overrides, "train")
    node_counts = options.parse_counts("--nodes", nodes)
    placement = Placement.parse(on, max(node_counts))
    rank_counts = options.parse_counts(
        "--ranks-per-node", ranks_per_node or str(placement.ranks_per_node)
    )

    from srdbm_dist.data.store.contents import Store
    from srdbm_dist.experiments.scaling.jobs import plan_scaling_study
    from srdbm_dist.experiments.scaling.study import PAGE, Mode, ScalingStudy
    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.jobs.workflow import Workflow

    config = Store.open(store).apply_data_settings(config)
    study = ScalingStudy(
        store.absolute(),
        out.absolute(),
        config,
        shapes=[(count, ranks) for count in node_counts for ranks in rank_counts],
        engines=options.parse_choices(
            "--engines", engines or config.train.engine, get_args(Engine)
        ),
        modes=options.parse_choices(
            "--modes", modes.replace("both", "strong,weak"), get_args(Mode)
        ),
        steps=steps,
        link_gbps=link_gbps,
        repeats=repeats,
    )
    workflow = Workflow(out, [plan_scaling_study(study)], config)
    if Launcher(placement, dry_run, wait).launch(workflow):
        print(f"Report: {out / PAGE}")


@app.command()
def plan(
    store: options.StoreFolder,
    overrides: options.Overrides = None,
    preset: options.Preset = None,
    subjects: Annotated[
        int | None,
        Option(
            min=1,
            help="Plan for this many subjects over all splits, with scans like the store's. "
            "Default: the store's own subjects.",
        ),
    ] = None,
    nodes: Annotated[int, Option(min=1, help="The number of nodes to plan for.")] = 1,
    ranks_per_node: options.RanksPerNode = None,
    on: options.On = "local",
    measured: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Take the speed from this folder of `srdbm scale` or `srdbm doctor`. Default: "
            "time a few steps on this machine.",
        ),
    ] = None,
    gpu_tflops: Annotated[
        float | None,
        Option(
            help="Plan for GPUs that each achieve this many TFLOP/s in training, which is far "
            "below their peak. Training logs flops_per_second, summed over its ranks."
        ),
    ] = None,
    gpu_memory: Annotated[
        float | None,
        Option(help="The memory of one GPU in GB, which limits train.micro_batch=auto."),
    ] = None,
    link_gbps: Annotated[
        float | None,
        Option(help="The speed between nodes in Gbit/s. Default: that of --measured, or 100."),
    ] = None,
    trust_code: options.TrustCode = False,
    as_json: options.Json = False,
) -> None:
    """Predict the time, memory and disk that a training will need.

    This prints the steps and parameters, the memory per GPU, the hours and GPU-hours on several
    numbers of nodes, the evaluation time and the disk use. Each figure is marked as counted,
    measured or estimated. No job is queued, and no file is left behind.
    """
    config = options.load_command_config(preset, overrides, "train", "evaluate")

    with redirect_stdout_to_stderr():
        from srdbm_dist.planning.plan import plan_run
        from srdbm_dist.planning.results import describe_plan

        result = plan_run(
            store,
            config,
            subjects=subjects,
            nodes=nodes,
            ranks_per_node=ranks_per_node,
            on=on,
            measured=measured,
            gpu_tflops=gpu_tflops,
            gpu_memory=gpu_memory,
            link_gbps=link_gbps,
        )
    if as_json:
        print_json(asdict(result))
        return
    for table in describe_plan(result):
        print_table(table)
        print()
    print("\n".join(result.notes))
