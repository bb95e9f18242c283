"""`srdbm predict`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from srdbm_dist.cli import options as o
from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.utils.system import keep_freed_memory, kept_for_good

app = typer.Typer()


@app.command()
def predict(
    model: o.ModelName,
    words: Annotated[
        list[str],
        Argument(
            metavar="SCAN... [KEY=VALUE]...",
            help="Scans, as files or DICOM folders, or folders of them; then settings.",
        ),
    ],
    out: Annotated[
        str, Option("--out", "-o", help="The NIfTI file to write, or a folder for several.")
    ],
    spacing: Annotated[
        str | None,
        Option(metavar="MM", help="Of the output: one number, or three in the scan's axis order."),
    ] = None,
    like: Annotated[
        str | None, Option(metavar="FILE", help="Give the output this image's grid.")
    ] = None,
    thickness: Annotated[
        float | None,
        Option(metavar="MM", help="Of the slices. Default: from DICOM or the BIDS sidecar."),
    ] = None,
    adapt: Annotated[
        float | None, Option(metavar="MINUTES", help="First fine-tune on each scan itself.")
    ] = None,
    uncertainty: Annotated[
        str | None,
        Option(metavar="FILE", help="Also write each voxel's 90% interval, as a half-width."),
    ] = None,
    picture: Annotated[
        str | None, Option(metavar="PNG", help="Also draw input and output in three planes.")
    ] = None,
    preset: o.Preset = None,
    on: o.On = "local",
    jobs: o.Jobs = None,
    wait: o.Wait = False,
    dry_run: o.DryRun = False,
) -> None:
    """Super-resolve one scan or many."""
    overrides = [word for word in words[1:] if "=" in word and not os.path.exists(word)]  # noqa: PTH110
    scans = [word for word in words if word not in overrides]
    stages = ["predict"] if adapt is None else ["predict", "adapt"]
    config, placement = o.settings(preset, overrides, *stages), Placement.parse(on)
    runs_here = not (placement.profile or jobs or dry_run)
    if runs_here and model not in INTERPOLATIONS and "torch" not in sys.modules:
        with kept_for_good():
            import srdbm_dist.inference.trained_model  # noqa: F401

    from srdbm_dist.inference.jobs import PredictionRequest, plan_prediction
    from srdbm_dist.inference.output_grid import Options
    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.jobs.workflow import Workflow

    if runs_here:
        keep_freed_memory()
    options = Options.parse(config, spacing, like, thickness, adapt)
    request = PredictionRequest(model, scans, out, uncertainty, picture, config, options)
    with plan_prediction(request, placement, jobs, dry_run=dry_run) as stage:
        has_ended = Launcher(placement, dry_run, wait).launch(Workflow(Path(out), [stage], config))
    if has_ended and not runs_here:
        print(f"Results: {out}")
