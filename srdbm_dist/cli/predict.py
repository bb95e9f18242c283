"""The `srdbm predict` command, which super-resolves scans with a trained model or interpolation."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from srdbm_dist.cli import options
from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.utils.system import (
    gc_frozen,
    import_nibabel_quickly,
    keep_freed_memory,
    request_huge_pages,
    shorten_blas_waiting,
)

app = typer.Typer()


@app.command()
def predict(
    model: options.ModelName,
    words: Annotated[
        list[str],
        Argument(
            metavar="SCAN... [KEY=VALUE]...",
            help="The low-resolution scans: image files, DICOM folders, or folders to search for "
            "scans. Settings such as sample.steps=10 may follow.",
        ),
    ],
    out: Annotated[
        str,
        Option(
            "--out",
            "-o",
            help="The NIfTI file to write, or the folder for the results of several scans. For "
            "DICOM or BIDS output, it is always a folder.",
        ),
    ],
    spacing: Annotated[
        str | None,
        Option(
            metavar="MM",
            help="The output's voxel size in mm: one number, or three in the scan's axis order, "
            "such as 1,1,2. Default: chosen by the model (1 mm for builtin).",
        ),
    ] = None,
    like: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Write the output on this image's voxel grid. The two images are not registered.",
        ),
    ] = None,
    thickness: Annotated[
        float | None,
        Option(
            metavar="MM",
            help="The scan's slice thickness in mm, for an any-spacing model such as builtin. "
            "Default: from DICOM or the BIDS sidecar, or else the slice spacing.",
        ),
    ] = None,
    adapt: Annotated[
        float | None,
        Option(
            metavar="MINUTES",
            help="Fine-tune the model on each scan for this many minutes before predicting that "
            "scan. For any-spacing models such as builtin.",
        ),
    ] = None,
    uncertainty: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="Also write this result, with the half-width of each voxel's 90% "
            "uncertainty interval in the scan's intensity units.",
        ),
    ] = None,
    picture: Annotated[
        str | None,
        Option(
            metavar="PNG",
            help="Also write this PNG picture of the input and the output in three planes.",
        ),
    ] = None,
    file_format: Annotated[
        str,
        Option(
            "--format",
            metavar="FORMAT",
            help="The format of the results: nifti, dicom or bids. dicom writes a derived series "
            "of a DICOM scan, with the patient's identifiers. bids writes a BIDS derivative of "
            "scans with BIDS names.",
        ),
    ] = "nifti",
    labels: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="A label map of the scan, to carry to the output grid with smooth boundaries.",
        ),
    ] = None,
    labels_out: Annotated[
        str | None,
        Option(metavar="FILE", help="The NIfTI file to write the label map of --labels to."),
    ] = None,
    orthogonal: Annotated[
        bool,
        Option(
            "--orthogonal",
            help="If a scan is sheared, resample its result onto axes at right angles.",
        ),
    ] = False,
    trust_code: options.TrustCode = False,
    preset: options.Preset = None,
    on: options.On = "local",
    jobs: options.ScanJobs = None,
    wait: options.Wait = False,
    dry_run: options.DryRun = False,
) -> None:
    """Super-resolve one scan or many with a model.

    By default, each result is a float32 NIfTI file in the scan's position and intensity scale.
    With several scans, a folder of scans, or an --out that ends in /, the paths given to --out,
    --uncertainty and --picture are folders, and repeating the command skips the finished scans.
    """
    scans, overrides = options.split_scans_and_overrides(words)
    stages = ["predict"] if adapt is None else ["predict", "adapt"]
    config, placement = options.load_command_config(preset, overrides, *stages), Placement.parse(on)
    runs_in_process = not (placement.profile or jobs or dry_run)
    if runs_in_process and model not in INTERPOLATIONS and "torch" not in sys.modules:
        if not config.sample.memory_gb:
            request_huge_pages()
        shorten_blas_waiting()
        with gc_frozen():
            import_nibabel_quickly()
            import srdbm_dist.inference.trained_model  # noqa: F401

    from srdbm_dist.inference.jobs import PredictionRequest, plan_prediction
    from srdbm_dist.inference.output_grid import PredictionOptions
    from srdbm_dist.jobs.launcher import Launcher
    from srdbm_dist.jobs.workflow import Workflow

    if runs_in_process and not config.sample.memory_gb:
        keep_freed_memory()
    output_options = PredictionOptions.parse(
        config,
        spacing,
        like,
        thickness,
        adapt,
        file_format=file_format,
        labels=labels,
        labels_out=labels_out,
        orthogonal=orthogonal,
    )
    request = PredictionRequest(
        model, scans, out, uncertainty, picture, config, output_options, trust_code
    )
    with plan_prediction(request, placement, jobs, dry_run=dry_run) as stage:
        has_ended = Launcher(placement, dry_run, wait).launch(Workflow(Path(out), [stage], config))
    if has_ended and not runs_in_process:
        print(f"Results: {out}")
