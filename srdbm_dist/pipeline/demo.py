"""Every stage, on a cohort that needs no download."""

from pathlib import Path

from srdbm_dist.cluster.placement import Placement
from srdbm_dist.config import load_config
from srdbm_dist.console import log
from srdbm_dist.files import check_writable
from srdbm_dist.inference.prediction import predict_scan
from srdbm_dist.pipeline.launching import Launcher
from srdbm_dist.pipeline.stages import pipeline_stages
from srdbm_dist.prepare.demo_cohort import write_demo_cohort
from srdbm_dist.scans.degradation import degrade
from srdbm_dist.scans.reading import read_scan
from srdbm_dist.scans.scan import Scan
from srdbm_dist.scans.writing import write_nifti

PRESET = "tiny"
SETTINGS = ("train.steps=400",)
CAVEAT = (
    "The demo's subjects are deformations of the MNI152 template and share one anatomy, so its "
    "scores say nothing about new patients."
)


def run_demo(out: Path, overrides: list[str]) -> None:
    config = load_config(PRESET, [*SETTINGS, *overrides])
    check_writable(out)
    log.info("%s", CAVEAT)
    manifest = write_demo_cohort(out / "scans")
    stages = pipeline_stages(manifest, out, config, Placement(), "srdbm-demo", None)
    Launcher(out, config, Placement()).launch(stages)

    low, high = out / "low-resolution.nii.gz", out / "super-resolved.nii.gz"
    if not high.exists():
        test_scan = read_scan(max(manifest.parent.glob("*.nii.gz")), config.input).volume
        write_nifti(low, Scan(degrade(test_scan, config.data.factor, config.data.kernel)))
        predict_scan(out / "run", low, high, config)
    print(f"{CAVEAT}\nReport: {out / 'eval' / 'report.html'}")
