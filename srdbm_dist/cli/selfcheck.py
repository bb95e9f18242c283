"""The `srdbm selfcheck` command, which scores a model on the acquired slices of a user's scans."""

import sys
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from srdbm_dist.cli import options
from srdbm_dist.cli.output import print_json, print_table, redirect_stdout_to_stderr
from srdbm_dist.errors import UserError
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.utils.system import keep_freed_memory

app = typer.Typer()


@app.command()
def selfcheck(
    model: options.ModelName,
    words: Annotated[
        list[str],
        Argument(
            metavar="SCAN... [KEY=VALUE]...",
            help="The thick-slice scans: image files, DICOM folders, or folders to search for "
            "scans. Settings such as sample.steps=10 may follow.",
        ),
    ],
    out: Annotated[
        Path | None,
        Option(
            "--out",
            "-o",
            help="A folder for a CSV table, an HTML report and a picture of each scan. Repeating "
            "the command skips the finished scans. Default: only print the table.",
        ),
    ] = None,
    picture: Annotated[
        Path | None,
        Option(
            metavar="PNG",
            help="For a single scan, write this picture of the merged, restored and acquired "
            "slices.",
        ),
    ] = None,
    spacing: Annotated[
        str | None,
        Option(
            metavar="MM",
            help="The voxel size in mm that you would give to `srdbm predict`. Finer pixels are "
            "brought to this size first. Default: chosen by the model (1 mm for builtin).",
        ),
    ] = None,
    thickness: Annotated[
        float | None,
        Option(
            metavar="MM",
            help="The thickness of the acquired slices in mm. Default: from DICOM or the BIDS "
            "sidecar, or else the slice spacing.",
        ),
    ] = None,
    adapt: Annotated[
        float | None,
        Option(
            metavar="MINUTES",
            help="First fine-tune the model on each scan's merged slices for this many minutes. "
            "For any-spacing models such as builtin.",
        ),
    ] = None,
    as_json: options.Json = False,
    trust_code: options.TrustCode = False,
    preset: options.Preset = None,
    on: options.On = "local",
    jobs: options.ScanJobs = None,
    wait: options.Wait = False,
    dry_run: options.DryRun = False,
) -> None:
    """Check whether a model helps on your own scans, with no high-resolution reference.

    Each pair of adjacent slices is merged into one, the model restores the merged slices, and the
    result is compared with the acquired slices. The gain is the model's PSNR minus that of cubic
    interpolation. The check says nothing about detail that is finer than the acquired slices.
    On Slurm, --json implies --wait.
    """
    scans, overrides = options.split_scans_and_overrides(words)
    stages = ["predict"] if adapt is None else ["predict", "adapt"]
    config, placement = options.load_command_config(preset, overrides, *stages), Placement.parse(on)

    from srdbm_dist.inference.output_grid import PredictionOptions
    from srdbm_dist.inference.selfcheck import report
    from srdbm_dist.inference.selfcheck.batch import selfcheck_scans
    from srdbm_dist.inference.selfcheck.jobs import launch_selfcheck
    from srdbm_dist.inference.selfcheck.results import describe_limits, require_checked, summarise
    from srdbm_dist.jobs.launcher import Launcher

    with redirect_stdout_to_stderr(as_json):
        if placement.profile or jobs or dry_run:
            if out is None:
                raise UserError(
                    "--on, --jobs and --dry-run need a folder for the jobs. Give --out."
                )
            results = launch_selfcheck(
                Launcher(placement, dry_run, wait or as_json),
                *(model, scans, config),
                PredictionOptions.parse(config, spacing, None, thickness, adapt),
                out=out,
                picture=picture,
                tasks=jobs,
                trust_code=trust_code,
            )
        else:
            keep_freed_memory()
            results = selfcheck_scans(
                *(model, scans, config),
                out=out,
                picture=picture,
                spacing=spacing,
                thickness=thickness,
                adapt=adapt,
                trust_code=trust_code,
            )
    if results is None:
        return
    if not all(result.error for result in results):
        if as_json:
            print_json([asdict(result) for result in results])
        else:
            print_table(report.table_rows(results))
        notes = [
            textwrap.fill(text, 100) for text in (summarise(results), describe_limits(results))
        ]
        notes += [f"Report: {out / report.PAGE}"] if out else []
        print("", *notes, sep="\n", file=sys.stderr if as_json else sys.stdout, flush=True)
    require_checked(results, skip_bad=config.input.skip_bad)
