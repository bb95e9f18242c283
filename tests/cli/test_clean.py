"""`srdbm clean` deletes what finished work no longer needs, and nothing else."""

import json
import os
import shutil

import pytest

from srdbm_dist import load_config, train_model
from srdbm_dist.jobs.ledger import LaunchedJob, Ledger
from srdbm_dist.jobs.slurm.snapshot import snapshot_path
from srdbm_dist.operations.clean import CleaningPlan, clean_folder
from srdbm_dist.utils.files import file_lock, write_json
from srdbm_dist.utils.partial_files import reserve_partial
from tests.support import MICRO, assert_identical, checkpoints_of, metrics_of

SCHEDULE = (
    *("train.steps=8", "train.checkpoint_every=1", "train.keep_checkpoints=9", "train.workers=0"),
    *("train.validate_every=2", "train.decay=linear", "train.decay_start=0.5"),
)
PARTIAL = ".partial-" + "0" * 32


@pytest.fixture(scope="module")
def finished(store, tmp_path_factory):
    """A finished run with the checkpoints of steps 1 to 8, whose rate decays after step 6."""
    return train_model(
        store, tmp_path_factory.mktemp("clean") / "run", load_config(MICRO, SCHEDULE)
    )


@pytest.fixture
def run(finished, tmp_path):
    """A copy of the finished run."""
    return shutil.copytree(finished, tmp_path / "study" / "run")


def put(path, size=10):
    """Write a file of some bytes, and return its path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"x" * size)
    return path


def put_snapshot(folder):
    """Put a small code snapshot where Slurm jobs would run it, and return its folder."""
    return put(snapshot_path(folder / "jobs") / "srdbm_dist" / "__init__.py").parents[1]


def files_in(folder):
    """Return the size of each file in a tree, except for locks."""
    paths = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {path: path.stat().st_size for path in paths}


def steps_of(run):
    """Return the steps of a run's checkpoints."""
    return [int(path.stem.removeprefix("step-")) for path in checkpoints_of(run)]


def test_it_lists_and_then_deletes_exactly_the_leftovers(run, tmp_path, cli):
    study = run.parent
    write_json(study / "eval/evaluate.json", {})
    write_json(study / "eval/summary.json", {"examples": [{"key": "s4"}]})
    shutil.copytree(study / "eval", study / "annotated")
    put(study / "annotated/parts/my-figure.npy")
    write_json(study / "unscored/evaluate.json", {})
    leftovers = [
        put(run / "checkpoints/step-000000009.damaged"),
        put(run / "compile-cache/node-0/kernel.so"),
        put(run / "samples" / PARTIAL),
        put(study / "eval/model-copy/model.safetensors"),
        put(study / "eval/parts/s4.npy"),
        put(study / "results" / PARTIAL),
        put_snapshot(run) / "srdbm_dist/__init__.py",
    ]
    os.utime(study / "results" / PARTIAL, (0, 0))
    for name in (
        "run/checkpoints/mine.safetensors",
        "run/.partial-notes",
        "run/jobs/code-review/a",
    ):
        put(study / name)
    for name in ("unscored/model-copy/model.safetensors", f"new/{PARTIAL}", "mine/compile-cache/a"):
        put(study / name)
    shutil.copytree(run, study / "mlartifacts/1/artifacts")
    (study / "link").symlink_to(shutil.copytree(run, tmp_path / "elsewhere"))
    before = files_in(tmp_path)

    listed = json.loads(cli("clean", study, "--json"))
    assert "add --yes" in cli("clean", study)
    assert files_in(tmp_path) == before
    cli("clean", study, "--yes")
    gone = before.keys() - files_in(tmp_path).keys()
    assert {path for path in gone if not path.match("study/run/checkpoints/*.safetensors")} == {
        *leftovers
    }
    assert (run / "checkpoints/mine.safetensors").exists()
    assert listed["size"] == sum(before[path] for path in gone)
    assert "Nothing can be deleted" in cli("clean", study)


def test_the_default_keeps_what_extending_and_best_need(run):
    best = max((row for row in metrics_of(run) if "val_psnr" in row), key=lambda r: r["val_psnr"])
    clean_folder(run, delete=True)
    assert {6, 8, best["step"]} <= set(steps_of(run)) <= {2, 4, 6, 8}
    losses = [item.loss for item in clean_folder(run, delete=True, all_checkpoints=True).items]
    assert all("--extend" in loss for loss in losses)
    assert steps_of(run) == []
    assert files_in(run / "model")


def test_a_cleaned_run_extends_to_the_longer_run(run, store, tmp_path):
    longer = load_config(MICRO, [*SCHEDULE, "train.steps=10"])
    clean_folder(run, delete=True)
    train_model(store, run, longer, extend=True)
    assert_identical(run, train_model(store, tmp_path / "planned", longer))
    assert any(
        "earlier" in item.path.parts for item in clean_folder(run, all_checkpoints=True).items
    )


def test_an_unfinished_run_keeps_what_it_resumes_from(run):
    shutil.rmtree(run / "model")
    put(run / "compile-cache/node-0/kernel.so")
    put(run / "parent-model/model.safetensors")
    put(run / "checkpoints" / PARTIAL)
    assert clean_folder(run, all_checkpoints=True).items == []


def test_nothing_is_deleted_through_a_link_or_from_a_live_writer(run, tmp_path):
    shutil.move(run / "checkpoints", tmp_path / "scratch")
    (run / "checkpoints").symlink_to(tmp_path / "scratch")
    (run / "compile-cache").symlink_to(put(tmp_path / "cache/a").parent)
    with reserve_partial(run) as partial:
        os.utime(put(partial), (0, 0))
        assert clean_folder(run, all_checkpoints=True).items == []


def test_a_training_that_starts_after_the_listing_is_left_alone(run):
    plan = CleaningPlan.make(run, all_checkpoints=True)
    with file_lock(run / ".train.lock", ""):
        assert list(plan.delete().skipped) == list(clean_folder(run).skipped) == [run]
    shutil.rmtree(run / "model")  # as an extension does
    assert plan.delete().items == []
    assert len(steps_of(run)) == 8


def test_a_shared_snapshot_stays_while_a_stage_may_have_a_job(run, monkeypatch):
    campaign = run.parent
    monkeypatch.setenv("PATH", "")  # without squeue, the job's state is unknown
    write_json(campaign / "campaign.json", {})
    snapshot = put_snapshot(campaign)
    job = LaunchedJob(name="train", tasks=1, is_array=False, slurm_name="train-1", slurm_id="1")
    Ledger(jobs=[job]).write(run / "jobs")
    cleanup = clean_folder(campaign, delete=True)
    assert (cleanup.items, set(cleanup.skipped)) == ([], {campaign, run})
    (run / "jobs/jobs.json").unlink()
    with file_lock(campaign / "jobs/launch.lock", ""):
        assert clean_folder(run).items == []
    clean_folder(campaign, delete=True)
    assert not snapshot.exists()


def test_a_damaged_folder_does_not_stop_the_others(run, cli):
    put(run.parent / "other/run.json")
    output = cli("clean", run.parent, "--yes")
    assert "other/run.json is damaged" in output
    assert 1 not in steps_of(run)
    assert "nowhere" in cli("clean", "nowhere", code=2)
