"""What a command has checked may change before it gets its lock, or before its job starts."""

import fcntl
import shutil
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zarr

from srdbm_dist import (
    compare_evaluations,
    evaluate_model,
    load_config,
    prepare_store,
    train_model,
)
from srdbm_dist.data.preparation import planning
from srdbm_dist.data.preparation.jobs import plan_preparation
from srdbm_dist.data.preparation.planning import plan_store
from srdbm_dist.errors import UserError
from srdbm_dist.experiments.pipeline import plan_pipeline
from srdbm_dist.experiments.scaling.jobs import plan_scaling_study
from srdbm_dist.experiments.scaling.study import ScalingStudy
from srdbm_dist.experiments.sweep.grid import SweepGrid
from srdbm_dist.experiments.sweep.jobs import plan_grid_sweep
from srdbm_dist.jobs.job import Task
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Workflow
from tests.figures import skip_figures
from tests.messages import lines_naming
from tests.support import MICRO, make_cohort, phantom, read_json, save

pytestmark = pytest.mark.integration

SHAPE = (24, 20, 16)
SHORT = ("train.steps=1", "eval.whole_volume=false", "eval.slice_stride=9")
LOCAL = Placement()


def config(*overrides):
    return load_config(MICRO, [*SHORT, *overrides])


@pytest.fixture
def cohort(tmp_path):
    return make_cohort(tmp_path / "scans", ["train", "val", "test"], SHAPE)


@pytest.fixture
def before_the_lock(monkeypatch):
    """Takes a function, and calls it just before the next lock is granted."""
    flock, waiting = fcntl.flock, []

    def delayed(file, operation):
        if waiting and operation & fcntl.LOCK_EX:
            waiting.pop()()
        flock(file, operation)

    monkeypatch.setattr(fcntl, "flock", delayed)
    return waiting.append


@contextmanager
def locked(path, monkeypatch):
    """Hold a lock as another command would, and spare the test the wait for it."""
    path.parent.mkdir(parents=True)
    with path.open("a") as file, monkeypatch.context() as patch:
        fcntl.flock(file, fcntl.LOCK_EX)
        patch.setattr("srdbm_dist.utils.files.file_lock.__wrapped__.__defaults__", (0,))
        yield


def start(*jobs):
    """Run jobs that were planned earlier, as Slurm would when their turn comes."""
    for job in jobs:
        job.call(Task(0, 1, lambda: False))


def replace_scan(cohort, number, store=None):
    """Give one subject other voxels, and bring a store up to date with them."""
    save(cohort.with_name(f"s{number}.nii.gz"), phantom(90 + number, SHAPE))
    if store:
        prepare_store(cohort, store, config())


@pytest.mark.lpips
@pytest.mark.parametrize("command", ["prepare", "pipeline", "prepare_store"])
def test_a_store_never_mixes_two_kernels(cli, cohort, before_the_lock, command):
    store = Path("out/store")
    before_the_lock(lambda: prepare_store(cohort, store, config("data.kernel=box")))
    if command == "prepare_store":
        with pytest.raises(UserError) as refusal:
            prepare_store(cohort, store, config("data.kernel=gaussian"))
        output = str(refusal.value)
    else:
        out = store if command == "prepare" else "out"
        words = (cohort, "--out", out, "-c", MICRO, "--jobs", 1, "data.kernel=gaussian")
        output = cli(command, *words, code=2)
    assert lines_naming(output, "data.kernel", "box", "gaussian")
    assert read_json(store / "store.json")["settings"]["kernel"] == "box"
    means = phantom(0, SHAPE).reshape(6, 4, 5, 4, 4, 4).mean((1, 3, 5))
    np.testing.assert_allclose(zarr.open_array(store / "volumes.zarr/s0/lr")[:], means, rtol=1e-5)
    assert not Path("out/run/run.json").exists()


def test_a_store_that_another_command_completed_is_not_accepted(cohort, monkeypatch):
    list_input = planning._list_input

    def list_slowly(*arguments):
        monkeypatch.setattr(planning, "_list_input", list_input)
        prepare_store(cohort, "store", config("data.kernel=box"))
        return list_input(*arguments)

    monkeypatch.setattr(planning, "_list_input", list_slowly)
    with pytest.raises(UserError, match=r"data\.kernel"):
        prepare_store(cohort, "store", config("data.kernel=gaussian"))


@pytest.mark.parametrize(
    "splits", [["val", "train", "test"], ["train", "val", "test", "test"]], ids=["splits", "scans"]
)
def test_a_store_is_not_finished_with_another_commands_cohort(
    cli, cohort, tmp_path, before_the_lock, splits
):
    other = make_cohort(tmp_path / "other", splits, SHAPE)
    before_the_lock(lambda: prepare_store(other, "store", config()))
    assert "store" in cli("prepare", cohort, "--out", "store", "-c", MICRO, "--jobs", 1, code=2)
    assert [scan["split"] for scan in read_json(tmp_path / "store/store.json")["scans"]] == splits


def test_queued_preparation_refuses_a_folder_that_was_made_anew(cohort, tmp_path):
    plan = plan_store(cohort, tmp_path / "store", config("data.kernel=gaussian"))
    stage = plan_preparation(plan, LOCAL, 1)
    stage.claim()
    shutil.rmtree("store")
    prepare_store(cohort, "store", config("data.kernel=box"))
    for job in stage.jobs:
        with pytest.raises(UserError, match=r"data\.kernel"):
            start(job)


def test_queued_preparation_refuses_a_scan_that_it_has_not_checked(cohort, tmp_path):
    stage = plan_preparation(plan_store(cohort, tmp_path / "store", config()), LOCAL, 1)
    stage.claim()
    shutil.copy("scans/s0.nii.gz", "scans/s2.nii.gz")  # a training scan, now in the test split
    with pytest.raises(UserError, match=r"s2\.nii\.gz.*again"):
        start(*stage.jobs)
    assert not Path("store/store.json").exists()


def test_a_run_keeps_the_settings_that_trained_it(cli, store, before_the_lock):
    before_the_lock(lambda: train_model(store, "run", config("train.lr=0.5")))
    output = cli("train", store, "--out", "run", "-c", MICRO, *SHORT, "train.lr=0.25", code=2)
    assert lines_naming(output, "train.lr", 0.5, 0.25)
    assert load_config("run/config.yaml").train.lr == 0.5


def test_the_settings_of_a_run_that_is_starting_are_not_replaced(cli, store, tmp_path, monkeypatch):
    with locked(tmp_path / "run/.train.lock", monkeypatch):
        assert "Another job" in cli("train", store, "--out", "run", "-c", MICRO, code=2)
    assert not Path("run/config.yaml").exists()


@pytest.mark.parametrize("number", [0, 1], ids=["train", "val"])
def test_a_queued_trial_is_not_trained_on_other_scans(cohort, number):
    store = prepare_store(cohort, "store", config())
    stage = plan_sweep(store).stages[0]
    stage.claim()
    replace_scan(cohort, number, store)
    with pytest.raises(UserError, match=r"store.*again"):
        start(*stage.jobs)


def plan_sweep(store, *overrides):
    grid = SweepGrid.parse(["train.lr=[0.1,0.2]"], 1, 1)
    return plan_grid_sweep(store, Path("sweep"), grid, MICRO, [*SHORT, *overrides], LOCAL)


@pytest.mark.lpips
def test_a_sweep_keeps_the_settings_that_its_trials_share(store):
    late = plan_sweep(store, "train.ema_decay=0.25")
    plan_sweep(store, "train.ema_decay=0.5").claim()
    with pytest.raises(UserError, match=r"train\.ema_decay"):
        Launcher(LOCAL).launch(late)
    assert read_json(Path("sweep/sweep.json"))["shared"]["train.ema_decay"] == 0.5


@pytest.mark.lpips
def test_a_sweep_keeps_the_id_that_its_trials_have(store):
    late = plan_sweep(store)
    plan_sweep(store).claim()
    record = read_json(Path("sweep/sweep.json"))
    with pytest.raises(UserError, match=r"sweep.*again"):
        Launcher(LOCAL).launch(late)
    assert read_json(Path("sweep/sweep.json")) == record


@pytest.mark.slow
@pytest.mark.lpips
def test_a_queued_trial_is_not_ranked_on_other_scans(cohort):
    store = prepare_store(cohort, "store", config())
    sweep = plan_sweep(store)
    sweep.claim()
    first = sweep.stages[0]
    train_model(store, first.out, first.config)
    only_scores = plan_sweep(store).stages[0]
    replace_scan(cohort, 1, store)
    with pytest.raises(UserError, match=r"store.*again"):
        start(*only_scores.jobs)


def plan_study(store, *overrides):
    settings = ([(1, 1)], ["ddp"], ["strong"], 1, 10, 1)
    return plan_scaling_study(ScalingStudy(store, Path("scale"), config(*overrides), *settings))


def test_a_scaling_study_never_mixes_the_timings_of_two_networks(store):
    late = plan_study(store, "network.width=8")
    plan_study(store).claim()
    with pytest.raises(UserError, match=r"network\.width"):
        Launcher(LOCAL).launch(Workflow(late.out, [late]))
    with pytest.raises(UserError, match=r"network\.width"):
        start(late.jobs[0])


@pytest.mark.slow
@pytest.mark.lpips
@skip_figures()
def test_a_pipeline_does_not_present_the_scores_of_earlier_scans_or_models(cli, cohort):
    command = ("pipeline", cohort, "-c", MICRO, *SHORT, "--jobs", 1, "--out")
    cli(*command, "trained")
    shutil.rmtree("trained/run")
    assert lines_naming(cli(*command, "trained", "train.lr=0.5", code=2), "trained/eval", "--out")

    command = (*command, "plain", "method.name=bicubic")
    cli(*command)
    replace_scan(cohort, 0)  # a training scan, on which the scores do not depend
    cli(*command)
    replace_scan(cohort, 2)
    assert lines_naming(cli(*command, code=2), "plain/eval", "--out")


@pytest.mark.lpips
@skip_figures()
def test_a_queued_evaluation_does_not_accept_the_scores_of_another_model(cohort):
    workflow = plan_pipeline(cohort, Path("out"), config("method.name=bicubic"), LOCAL, None, 1)
    for stage in workflow.stages:
        stage.claim()
    start(*workflow.stages[0].jobs)
    evaluate_model("tricubic", "out/store", "out/eval", config())
    with pytest.raises(UserError, match=r"tricubic.*bicubic"):
        start(*workflow.stages[1].jobs)


@pytest.mark.lpips
@skip_figures()
def test_a_comparison_spares_the_report_of_another_command(cli, store, before_the_lock):
    folder = evaluate_model("bicubic", store, "eval", config())
    before_the_lock(lambda: Path("out/report.html").write_text("another report"))
    assert "report.html" in cli("compare", f"a={folder}", f"b={folder}", "--out", "out", code=2)
    assert Path("out/report.html").read_text() == "another report"


@pytest.mark.lpips
@skip_figures()
def test_the_python_api_keeps_out_of_a_folder_that_a_command_is_writing(
    manifest, store, tmp_path, monkeypatch
):
    folder = evaluate_model("bicubic", store, "eval", config())
    with locked(tmp_path / "out/jobs/launch.lock", monkeypatch):
        for call in (
            lambda: prepare_store(manifest, "out", config()),
            lambda: evaluate_model("bicubic", store, "out", config()),
            lambda: compare_evaluations({"a": folder, "b": folder}, "out"),
        ):
            with pytest.raises(UserError, match="Another srdbm command"):
                call()
    assert [path.name for path in Path("out").iterdir()] == ["jobs"]


def test_the_ranks_of_one_script_wait_for_each_other_and_prepare_once(
    cohort, before_the_lock, monkeypatch
):
    contents, written = Path("store/store.json"), []

    def first_rank():
        prepare_store(cohort, "store", config())
        written.append(contents.stat().st_ino)
        Path("link").hardlink_to(contents)  # so that a new file cannot get the same inode
        held = Path("store/jobs/launch.lock").open("a")  # noqa: SIM115
        fcntl.flock(held, fcntl.LOCK_EX)
        threading.Timer(0.5, held.close).start()

    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr("srdbm_dist.utils.files.file_lock.__wrapped__.__defaults__", (0,))
    before_the_lock(first_rank)
    prepare_store(cohort, "store", config())
    assert written == [contents.stat().st_ino]
