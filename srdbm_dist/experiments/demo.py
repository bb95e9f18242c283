"""The `srdbm demo` command, which prepares, trains, evaluates and predicts on synthetic scans.

The scans are deformations of the MNI152 template, so the demo needs no download of data.
"""

from pathlib import Path

from srdbm_dist.config import Config, load_config
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.data.demo_cohort import write_demo_cohort
from srdbm_dist.experiments.pipeline import plan_pipeline
from srdbm_dist.imaging.degradation import degrade, simulated_geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.inference.loading import open_model
from srdbm_dist.inference.predict import predict_scan
from srdbm_dist.io.reader import read_scan
from srdbm_dist.io.scan import Scan
from srdbm_dist.io.writers import write_nifti
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.reports.images import png_bytes, render_captioned_row
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import check_writable, write_bytes

PRESET = "fast"
SETTINGS = (
    *("network.width=48", "network.blocks=3", "network.fine_width=16"),
    *("train.steps=500", "train.global_batch=2", "eval.slice_stride=3", "eval.lesions=true"),
)
CAVEAT = (
    "The demo's subjects are deformations of the MNI152 template and share one anatomy, so its "
    "scores say nothing about new patients."
)


def run_demo(out: Path, overrides: list[str]) -> None:
    """Train, evaluate and apply a small model on synthetic brain scans, as a demonstration.

    The demo writes a cohort, runs the pipeline on this machine, super-resolves one test scan, draws
    a before-and-after picture, and prints the report's path. Running it again continues unfinished
    work.

    Args:
        out: The folder for the scans and all results.
        overrides: `key=value` settings that take precedence over the demo's settings.
    """
    config = load_config(PRESET, [*SETTINGS, *overrides])
    check_writable(out)
    log.info("%s", CAVEAT)
    manifest = write_demo_cohort(out / "scans")
    local = Placement()
    Launcher(local).launch(plan_pipeline(manifest, out, config, local, "srdbm-demo", None))

    low, high = out / "low-resolution.nii.gz", out / "super-resolved.nii.gz"
    last_scan = max(manifest.parent.glob("*.nii.gz"))  # a test subject
    test_scan = read_scan(last_scan, config.input).volume
    write_nifti(low, Scan(degrade(test_scan, config.data)))
    predict_scan(out / "run", low, high, config)  # an existing result may be of an earlier model
    _write_before_and_after(out / "before-after.png", low, high, last_scan, config)
    print(f"{CAVEAT}\nReport: {out / 'eval' / 'report.html'}")


def _write_before_and_after(path: Path, low: Path, high: Path, truth: Path, config: Config) -> None:
    """Write a PNG of one slice as LR input, tricubic interpolation, model output and HR truth."""
    lr, restored, hr = (read_scan(file, config.input).volume.voxels for file in (low, high, truth))
    geometry, index = simulated_geometry(config.data, hr.shape, (1, 1, 1)), hr.shape[2] // 3
    images = {
        "Input": geometry.blocks(lr, 2, index),
        "Tricubic": open_model("tricubic", config).upsample(lr)[:, :, index],
        get_method_spec(config).label: restored[:, :, index],
        "Truth": hr[:, :, index],
    }
    # Leaving out the darkest intensities raises the contrast of grey against white matter.
    window = Window(0.3 * Window.of(hr).high, Window.of(hr).high)
    write_bytes(
        path, png_bytes(render_captioned_row({k: window.to_unit(v) for k, v in images.items()}))
    )
