"""The command line: continuing, dry runs, usage errors and start-up imports."""

import subprocess
import sys

import pytest

from tests.messages import has_line, mentions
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
    assert cli(*command, "--ranks-per-node", 2, "train.engine=zero1").count("complete") == 3
    refusal = cli(*command, "train.steps=13", "seed=4", code=2)
    assert has_line(refusal, "train.steps", 12, 13) and has_line(refusal, "seed", 0, 4)
    save(tmp_path / "scans/s0.nii.gz", phantom(99))
    assert mentions(cli(*command, code=2), "changed", "--out")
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
    assert mentions(output, "lr: 0.0003", "seed: 5", "gather")
    assert has_line(output, "train", 1, 2, "ranks")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "terms"),
    [
        ("train STORE --out run train.stps=3", ["train.steps"]),
        ("train STORE --out run train.engine=fsdp", ["ddp", "zero1", "zero2", "zero3"]),
        ("train STORE --out run stray", ["store's folder", "key=value"]),
        ("train STORE --out run -c huge", ["huge", "paper-brain"]),
        ("train STORE --out run -c paper-brain", ["data.kernel", "box", "linear"]),
        ("train STORE --out run --ranks-per-node 99", ["train.global_batch"]),
        ("train STORE --out run --nodes 2", ["--on slurm"]),
        ("train STORE --out run --on nowhere.yaml", ["nowhere.yaml"]),
        ("train STORE --out run --on srun", ["--on srun"]),
        ("train STORE --out run --register a/b", ["a/b"]),
        ("train STORE --out run sample.steps=101", ["method.timesteps"]),
        ("train STORE --out run train.engine=zero3 train.compile=true", ["train.compile", "zero2"]),
        ("train STORE --out STORE/store.json/run", ["store.json", "file"]),
        ("train nowhere --out run", ["nowhere", "store.json"]),
        ("evaluate nothing STORE --out eval", ["nothing", "model"]),
        ("evaluate models:/a/1 STORE --out eval", ["mlflow.db"]),
        ("predict tricubic missing.nii --out a.nii", ["missing.nii"]),
        ("predict tricubic missing.nii --out a.png", [".nii.gz"]),
        ("prepare missing.csv --out store", ["missing.csv"]),
        ("scale STORE --out scale --ranks-per-node 1,x", ["--ranks-per-node", "1,x"]),
        ("status nowhere", ["nowhere", "--out"]),
    ],
)
def test_a_mistake_exits_with_2_and_leaves_nothing(cli, store, tmp_path, arguments, terms):
    words = [word.replace("STORE", str(store)) for word in arguments.split()]
    assert mentions(cli(*words, code=2), *terms)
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
    assert mentions(cli(*command, code=2), "sbatch", "PATH")
