"""The commands for the main stages: demo, pipeline, prepare, train, finish, evaluate, compare."""

import os
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from srdbm_dist.cli import options
from srdbm_dist.errors import UserError
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.utils.console import log, warn

app = typer.Typer()


@app.command()
def demo(
    overrides: options.Overrides = None,
    out: options.Out = Path("srdbm-demo"),
) -> None:
    """Try every stage on a small synthetic data set.

    Use this to see the whole workflow without any data of your own. It makes scans by deforming the
    MNI152 brain template, prepares them, trains a small model on this machine, and evaluates the
    model. The --out folder gets the results, among them eval/report.html and before-after.png.
    """
    from srdbm_dist.experiments.demo import run_demo

    run_demo(out, overrides or [])


@app.command()
def pipeline(
    source: options.Input,
    out: options.Out,
    overrides: options.Overrides = None,
    preset: options.Preset = None,
    on: options.On = "local",
    nodes: options.Nodes = 1,
    ranks_per_node: options.RanksPerNode = None,
    jobs: options.Jobs = None,
    register: options.Register = None,
    trust_code: options.TrustCode = False,
    wait: options.Wait = False,
    dry_run: options.DryRun = False,
) -> None:
    """Prepare scans, then train, register and evaluate a model.

    This runs `prepare`, `train` and `evaluate` in turn, and registers the model in MLflow. Within
    the --out folder, it writes the prepared data set to store/, the training run to run/, and the
    scores to eval/, with the report in eval/report.html.
    """
    config = options.load_command_config(preset, overrides, "prepare", "train", "evaluate")
    placement = Placement.parse(on, nodes, ranks_per_node)

    from srdbm_dist.experiments.pipeline import plan_pipeline
    from srdbm_dist.jobs.launcher import Launcher

    workflow = plan_pipeline(source, out, config, placement, register, jobs)
    if Launcher(placement, dry_run, wait).launch(workflow):
        print(f"Report: {out / 'eval' / 'report.html'}")


@app.command()
def prepare(
    source: options.Input,
    overrides: options.Overrides = None,
    out: Annotated[
        Path | None,
        Option(
            "--out",
            "-o",
            help="The folder for the store (the prepared data set). Required, except with "
            "--write-manifest. Repeat the command with the same folder to continue "
            "unfinished work.",
        ),
    ] = None,
    preset: options.Preset = None,
    on: options.On = "local",
    jobs: options.Jobs = None,
    wait: options.Wait = False,
    dry_run: options.DryRun = False,
    add: Annotated[
        bool,
        Option(
            "--add",
            help="Add the scans in INPUT to the existing store, with that store's settings. INPUT "
            "need not hold the stored scans.",
        ),
    ] = False,
    manifest: Annotated[
        Path | None,
        Option(
            "--write-manifest",
            help="Prepare nothing, and write the scans and subjects found in INPUT to this CSV "
            "file. Correct the file, then give it as INPUT.",
        ),
    ] = None,
) -> None:
    """Turn scans into a data set for training and evaluation.

    This pairs each high-resolution scan with a low-resolution scan, which is simulated unless an
    acquired one is supplied, and splits the subjects into training, validation and test sets. The
    --out folder becomes a store: the volumes and training shards that `train` and `evaluate` read,
    with a report on the scans in report.html.
    """
    config = options.load_command_config(preset, overrides, "prepare")
    placement = Placement.parse(on)
    if manifest:
        from srdbm_dist.data.manifest import write_manifest
        from srdbm_dist.data.preparation.adding import settle_against_store
        from srdbm_dist.data.preparation.identity_check import check_listed_subjects

        if add and not out:
            log.warning("--add does nothing without --out, which names the store.")
        adjust = partial(settle_against_store, out=out, config=config) if add and out else None
        check_listed_subjects(write_manifest(source, manifest, config.input, adjust), config)
        print(f"Manifest: {manifest}. Check it, and give it in place of the folder.")
        return
    if out is None:
        raise UserError("Missing option --out. Name a folder for the store.")

    from srdbm_dist.data.preparation.jobs import plan_preparation
    from srdbm_dist.data.preparation.planning import plan_store
    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.jobs.workflow import Workflow

    plan = plan_store(source, out, config, add=add)
    stage = plan_preparation(plan, placement, jobs)
    if Launcher(placement, dry_run, wait).launch(Workflow(out, [stage], plan.config)):
        print(f"Report: {out / 'report.html'}")


@app.command()
def train(
    store: options.StoreFolder,
    out: options.Out,
    words: Annotated[
        list[str] | None,
        Argument(
            metavar="[STORE]... [KEY=VALUE]...",
            help="Further stores with the same degradation, and then settings that override the "
            "preset or file, such as train.steps=500. docs/reference/settings.md lists every key.",
        ),
    ] = None,
    preset: options.Preset = None,
    on: Annotated[
        str,
        Option(
            help="Where to run: local (this machine), slurm, the path of a site profile (a YAML "
            "file with a Slurm cluster's partitions and resources), or srun if your own "
            "batch script starts this command with srun."
        ),
    ] = "local",
    nodes: options.Nodes = 1,
    ranks_per_node: options.RanksPerNode = None,
    register: options.Register = None,
    init: options.Init = None,
    trust_code: options.TrustCode = False,
    extend: Annotated[
        bool,
        Option(
            "--extend",
            help="Continue the run in --out, finished or not, to a larger train.steps, "
            "train.epochs or train.minutes. Without -c, the other settings are the run's own.",
        ),
    ] = False,
    distinct_subjects: Annotated[
        bool,
        Option(
            "--distinct-subjects",
            help="The stores hold different people, even where their subject ids are equal or "
            "their scans look alike.",
        ),
    ] = False,
    wait: options.Wait = False,
    dry_run: options.DryRun = False,
) -> None:
    """Train or fine-tune a model on a prepared data set.

    The --out folder becomes a run: it gets the settings, the metrics, the checkpoints and, at the
    end, the trained model. Give that folder to `evaluate` or `predict` as MODEL. An interrupted run
    resumes from its last checkpoint when the command is repeated.
    """
    if on == "srun" and not dry_run:
        placement = Placement.from_srun()
    else:
        placement = Placement.parse("local" if on == "srun" else on, nodes, ranks_per_node)

    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.tracking.run_folder import RunFolder
    from srdbm_dist.training.extension_plan import require_run
    from srdbm_dist.training.fine_tuning import find_initial_model, locate_parent
    from srdbm_dist.training.jobs import plan_train_command
    from srdbm_dist.training.repeating import resolve_own_source
    from srdbm_dist.training.training_data import TrainingStores

    further = list(takewhile(_names_a_folder, words or ()))
    overrides = (words or [])[len(further) :]
    stores = TrainingStores.of([store, *further], distinct_subjects=distinct_subjects)
    run = RunFolder(out)
    preset, initial = resolve_own_source(preset, out), find_initial_model(run, init, extend=extend)
    with locate_parent(initial, trust_code=trust_code, run=run) as parent:
        if extend and not preset:
            own_settings = str(require_run(run).config_file)
            config = options.load_command_config(own_settings, overrides, "train")
        else:
            config = options.load_command_config(preset, overrides, "train", parent=parent)
        workflow = plan_train_command(
            stores, out, config, placement, register, parent, extend=extend
        )
        if Launcher(placement, dry_run, wait).launch(workflow):
            print(f"Model: {out}")


def _names_a_folder(word: str) -> bool:
    """Return whether a word after STORE is another store's folder, and not a KEY=VALUE setting."""
    key, equals, _ = word.partition("=")
    if not (equals or os.sep in key or Path(word).exists()):
        raise UserError(f"{word!r} is neither a store's folder nor a setting, written key=value.")
    return os.sep in key or not equals


@app.command()
def finish(
    run: Annotated[
        Path, Argument(metavar="RUN", help="The folder of an unfinished run, or of a pipeline.")
    ],
    overrides: Annotated[
        list[str] | None,
        Argument(
            metavar="[KEY=VALUE]...",
            help="For a stopped run, settings that may change on resuming, such as "
            "train.device=cpu.",
        ),
    ] = None,
    cooldown: Annotated[
        int | None,
        Option(
            min=0,
            metavar="STEPS",
            help="First take this many more steps, over which the learning rate falls to zero.",
        ),
    ] = None,
    final_model: Annotated[
        str | None,
        Option(
            metavar="last|best",
            help="Which checkpoint becomes the model. Default: the run's train.final_model.",
        ),
    ] = None,
    register: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Register the model under this name. Default: the name that the run was given.",
        ),
    ] = None,
    store: Annotated[
        list[Path] | None,
        Option(help="The store of a stopped run, if it has moved. Repeat this for several stores."),
    ] = None,
    on: options.On = "local",
    nodes: options.Nodes = 1,
    ranks_per_node: options.RanksPerNode = None,
    wait: options.Wait = False,
) -> None:
    """End a run early, and turn it into a finished model.

    The model is validated, calibrated and registered as at the end of any run. A job that is
    running or queued does this itself, and the jobs behind it then go on. For a stopped run, this
    command starts a job from the newest checkpoint, where --on says.
    """
    placement = Placement.parse(on, nodes, ranks_per_node)

    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.operations import finish as finishing

    folder, request = finishing.check_finish(run, cooldown, final_model, register)
    if finishing.ask_active_job(folder, request):
        warn(f"{word} does nothing: the job keeps its settings." for word in overrides or ())
        if not (wait or finishing.has_chosen_its_model(folder)) and finishing.is_on_slurm(folder):
            log.info("To follow the job: srdbm status %s", run)
            return
        finishing.wait_for_finish(folder, request)
    elif folder.is_complete:
        finishing.confirm_finished(folder, request)
    else:
        workflow = finishing.plan_finish(folder, request, store or (), overrides or (), placement)
        if not Launcher(placement, wait=wait).launch(workflow):
            return
    print(f"Model: {folder.path}")


@app.command()
def evaluate(
    model: options.ModelName,
    store: options.StoreFolder,
    out: options.Out,
    overrides: options.Overrides = None,
    preset: options.Preset = None,
    on: options.On = "local",
    jobs: options.Jobs = None,
    trust_code: options.TrustCode = False,
    label: Annotated[
        str | None,
        Option(help="For files:DIR, the tool's name in the report. Default: the folder's name."),
    ] = None,
    fit_intensity: Annotated[
        bool,
        Option(
            "--fit-intensity",
            help="For files:DIR, fit a gain and an offset so that each result matches its "
            "low-resolution input. Use this for a tool that normalises intensities.",
        ),
    ] = False,
    wait: options.Wait = False,
    dry_run: options.DryRun = False,
) -> None:
    """Score a model on the test subjects of a prepared data set.

    This measures PSNR, SSIM, GMSD and LPIPS for the model, and for interpolation as a baseline. Add
    eval.split=val to score the validation subjects instead, and set eval.extra_metrics to score
    a plugin's metric too. The --out folder gets the scores per slice and per patient as CSV files,
    summary.json and report.html. To score another tool's results, give files:DIR as MODEL, with the
    files in DIR named as `export-inputs` names them.
    """
    config = options.load_command_config(preset, overrides, "evaluate")
    placement = Placement.parse(on)

    from srdbm_dist.evaluation.jobs import plan_evaluation
    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.jobs.workflow import Workflow

    with plan_evaluation(
        model,
        store,
        out,
        config,
        placement,
        jobs,
        trust_code=trust_code,
        label=label,
        fit_intensity=fit_intensity,
    ) as stage:
        if Launcher(placement, dry_run, wait).launch(Workflow(out, [stage], config)):
            print(f"Report: {out / 'report.html'}")


@app.command()
def export_inputs(
    store: options.StoreFolder,
    out: options.Out,
    overrides: Annotated[
        list[str] | None,
        Argument(
            metavar="[KEY=VALUE]...",
            help="The settings fold and folds, to export a split of a cross-validation fold.",
        ),
    ] = None,
    split: Annotated[
        str | None,
        Option(metavar="test|val|train", help="The split whose scans to export. Default: test."),
    ] = None,
) -> None:
    """Write a split's low-resolution scans for another tool.

    The --out folder gets SCAN_ID.nii.gz and a JSON sidecar for each scan, and target-grids/ with
    the grids on which the results will be scored. It gets no high-resolution intensities. Save the
    tool's results in another folder DIR under the same names, and score them with
    `srdbm evaluate files:DIR STORE`.
    """
    from srdbm_dist.config import load_config
    from srdbm_dist.config.resume_keys import FOLD_KEYS
    from srdbm_dist.evaluation.export_inputs import export_inputs

    config = load_config(None, overrides or ())
    read_keys = FOLD_KEYS if split else (*FOLD_KEYS, "eval.split")
    unused = (word for word in overrides or () if word.partition("=")[0].strip() not in read_keys)
    warn(f"{word} does nothing: it is not read to export the inputs." for word in unused)
    print(f"Inputs: {export_inputs(store, out, config, split=split)}")


@app.command()
def compare(
    evaluations: Annotated[
        list[str],
        Argument(
            metavar="[LABEL=]EVAL...",
            help="Folders written by `srdbm evaluate`. The first is tested against each of the "
            "others. LABEL= sets the name in tables and figures.",
        ),
    ],
    out: Annotated[
        Path, Option("--out", "-o", help="The folder for the tables, the figures and the report.")
    ],
    subject: Annotated[
        str | None,
        Option(
            help="The subject whose slice is shown in the example figure. Default: the subject "
            "with the median PSNR in the first evaluation."
        ),
    ] = None,
    common_subjects: Annotated[
        bool,
        Option(
            "--common-subjects",
            help="Compare evaluations of different cohorts on the subjects that they share, and "
            "name those who are left out.",
        ),
    ] = False,
    on: options.On = "local",
    wait: options.Wait = False,
    dry_run: options.DryRun = False,
) -> None:
    """Compare evaluated models with paired statistical tests.

    This tests the first evaluation against each of the others, patient by patient. The --out folder
    gets the statistics, tables (CSV and LaTeX) and figures for a manuscript, and report.html, which
    shows them all.
    """
    placement = Placement.parse(on)

    from srdbm_dist.evaluation.comparison.jobs import plan_comparison
    from srdbm_dist.evaluation.comparison.request import ComparisonRequest
    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.jobs.workflow import Workflow

    request = ComparisonRequest.from_arguments(
        evaluations, out, subject, common_subjects=common_subjects
    )
    stage = plan_comparison(request, placement)
    if Launcher(placement, dry_run, wait).launch(Workflow(out, [stage])):
        print(f"Report: {out / 'report.html'}")
