import subprocess
import sys

import pytest

from tests.support import MICRO, ROOT, WITHOUT_HEAVY_IMPORTS, make_cohort, phantom, read_json, save


@pytest.mark.lpips
@pytest.mark.integration
def test_a_pipeline_continues_does_nothing_when_complete_and_refuses_changes(cli, tmp_path):
    manifest = make_cohort(tmp_path / "scans")
    command = ("pipeline", manifest, "--out", "study", "-c", MICRO, "--jobs", 1)
    assert "study/eval/report.html" in cli(*command)
    files = {
        path: path.stat().st_mtime_ns for path in (tmp_path / "study").rglob("*") if path.is_file()
    }
    assert cli(*command, "--ranks-per-node", 2, "train.engine=zero1").count("is complete") == 3
    refusal = cli(*command, "train.steps=13", "seed=4", code=2)
    assert "train.steps: 12 there, 13 now" in refusal and "seed: 0 there, 4 now" in refusal
    save(tmp_path / "scans/s0.nii.gz", phantom(99))
    assert "input has changed" in cli(*command, code=2)
    assert {path: path.stat().st_mtime_ns for path in files} == files

    (tmp_path / "study").rename("moved")
    assert cli("status", "moved").count("complete") == 3
    cli("evaluate", "moved/run", "moved/store", "--out", "again", "-c", MICRO, "--jobs", 1)
    assert (
        read_json(tmp_path / "again/summary.json")["metrics"]
        == read_json(tmp_path / "moved/eval/summary.json")["metrics"]
    )


def test_a_dry_run_prints_and_writes_nothing(cli, manifest, tmp_path):
    output = cli(
        "pipeline",
        manifest,
        "train.lr=3e-4",
        "--out",
        "study",
        "--dry-run",
        "seed=5",
        "--ranks-per-node",
        2,
    )
    assert all(
        text in output for text in ("lr: 0.0003", "seed: 5", "Job train: 1 × 2 ranks", "Job gather")
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("train STORE --out run train.stps=3", "Did you mean train.steps?"),
        ("train STORE --out run train.engine=fsdp", "'ddp', 'zero1', 'zero2' or 'zero3'"),
        ("train STORE --out run stray", "key=value"),
        ("train STORE --out run -c huge", "Presets:"),
        ("train STORE --out run -c paper-brain", 'data.kernel: "box" there, "linear" now'),
        ("train STORE --out run --ranks-per-node 99", "train.global_batch"),
        ("train STORE --out run --nodes 2", "--on slurm"),
        ("train STORE --out run --on nowhere.yaml", "no profile nowhere.yaml"),
        ("train STORE --out run --on srun", "inside a batch script"),
        ("train STORE --out run --register a/b", "cannot name a registered model"),
        ("train STORE --out run sample.steps=101", "method.timesteps"),
        ("train STORE --out run train.engine=zero3 train.compile=true", "Use zero2"),
        ("train STORE --out STORE/store.json/run", "is a file"),
        ("train nowhere --out run", "not a finished store"),
        ("evaluate nothing STORE --out eval", "is not a model"),
        ("evaluate models:/a/1 STORE --out eval", "no registry"),
        ("predict tricubic missing.nii --out a.nii", "missing.nii"),
        ("predict tricubic missing.nii --out a.png", ".nii.gz"),
        ("prepare missing.csv --out store", "does not exist"),
        ("scale STORE --out scale --ranks-per-node 1,x", "1,2,4"),
        ("status nowhere", "no srdbm work"),
    ],
)
def test_a_mistake_exits_with_2_and_leaves_nothing(cli, store, tmp_path, arguments, said):
    assert said in cli(*(word.replace("STORE", str(store)) for word in arguments.split()), code=2)
    assert not list(tmp_path.iterdir())


@pytest.mark.integration
def test_missing_lpips_weights_are_found_before_any_work(cli, manifest, tmp_path, monkeypatch):
    monkeypatch.setenv("SRDBM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    assert "srdbm weights" in cli("pipeline", manifest, "--out", "study", code=2)
    assert not (tmp_path / "study").exists()
    assert "PROBLEM LPIPS" in cli("doctor", code=1)


@pytest.mark.integration
@pytest.mark.parametrize("arguments", ["--help", "status RUN", "train x --out y train.stps=1"])
def test_quick_answers_load_neither_torch_nor_mlflow(trained, arguments):
    command = [
        sys.executable,
        "-c",
        WITHOUT_HEAVY_IMPORTS,
        *arguments.replace("RUN", str(trained)).split(),
    ]
    assert "loaded: []" in subprocess.run(command, capture_output=True, text=True).stdout


@pytest.mark.lpips
@pytest.mark.integration
@pytest.mark.slow
def test_the_demo_runs_every_stage(cli, client, tmp_path):
    output = cli("demo", "--out", "demo", "train.steps=2", "eval.slice_stride=31", "sample.steps=1")
    assert "share one anatomy" in output and "Report: demo/eval/report.html" in output
    assert (tmp_path / "demo/super-resolved.nii.gz").exists()
    assert [version.name for version in client.search_model_versions()] == ["srdbm-demo"]


def test_without_slurm_a_dry_run_shows_scripts_and_a_submission_is_refused(cli, store, monkeypatch):
    monkeypatch.setenv("PATH", "")
    command = (
        "train",
        store,
        "--out",
        "run",
        "--on",
        ROOT / "slurm/gpu-cluster.yaml",
        "-c",
        "tiny",
    )
    assert "#SBATCH --gpus-per-node=4" in cli(*command, "--dry-run")
    assert "sbatch is not on the PATH" in cli(*command, code=2)
