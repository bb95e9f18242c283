"""`srdbm predict`."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from srdbm_dist.cli import options as o
from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.errors import UserError
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.utils.console import log, warn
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
    config = o.settings(preset, overrides, "predict", *["adapt"] * (adapt is not None))
    placement = Placement.parse(on)
    runs_a_network = not (placement.profile or jobs or dry_run or model in INTERPOLATIONS)
    if runs_a_network and "torch" not in sys.modules:
        with kept_for_good():
            import srdbm_dist.inference.trained_model  # noqa: F401

    from srdbm_dist.inference.batch_prediction import predict_scans
    from srdbm_dist.inference.loading import idle_in_prediction, located
    from srdbm_dist.inference.output_grid import Options
    from srdbm_dist.inference.output_paths import plan_items
    from srdbm_dist.inference.predict import predict_scan

    given: dict[str, Any] = {
        "spacing": spacing,
        "like": like,
        "thickness": thickness,
        "adapt": adapt,
    }
    if placement.profile or jobs:
        from srdbm_dist.inference.jobs import planned_prediction
        from srdbm_dist.jobs.launcher import Launcher

        options = Options.parse(config, **given)
        folder, outs = Path(out).absolute(), (out, uncertainty, picture)
        sources = [Path(scan).absolute() for scan in scans]
        items = plan_items(sources, [p and Path(p).absolute() for p in outs], config.input, options)
        with planned_prediction(model, items, folder, config, options, placement, jobs) as stage:
            if Launcher(folder, config, placement, dry_run, wait).launch([stage]):
                print(f"Results: {out}")
    elif dry_run:
        Options.parse(config, **given)
        with suppress(UserError), located(model) as (found, _):  # it may not be trained yet
            warn(idle_in_prediction(found, config))
        print(config.as_yaml())
        log.info("Would write %s from %s with %s.", out, ", ".join(scans), model)
    else:
        keep_freed_memory()
        more: dict[str, Any] = {**given, "uncertainty": uncertainty, "picture": picture}
        is_folder = out.endswith(os.sep) or Path(out).is_dir()
        if len(scans) > 1 or is_folder or (Path(scans[0]).is_dir() and not Path(out).suffix):
            predict_scans(model, scans, out, config, **more)
        else:
            predict_scan(model, scans[0], out, config, **more)
