"""A run keeps its scans while a store grows, and can train on several stores."""

import json
import shutil

import pytest

from srdbm_dist import load_config, prepare_store, train_model
from srdbm_dist.data.preparation import prepare as preparation
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import Interrupted, UserError
from srdbm_dist.evaluation.request import EvaluationRequest
from srdbm_dist.experiments.campaign import Campaign, CampaignOptions
from srdbm_dist.experiments.pipeline import plan_pipeline
from srdbm_dist.experiments.sweep.trials import plan_full_trial
from srdbm_dist.jobs.job import Task
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.jobs import plan_training
from srdbm_dist.training.training_data import TrainingStores
from tests.support import (
    MICRO,
    SPLITS,
    assert_identical,
    phantom,
    read_csv,
    read_json,
    save,
    write_manifest,
)

LOCAL = Placement.parse("local")
SHORT = ("train.steps=4", "train.workers=0")
FOLD = ("folds=2", "fold=0")
OLD = [(f"s{n}", n, split) for n, split in enumerate(SPLITS)]
# The new ids sort before and among the old ones, so that every position in the index moves.
NEW = [("a0", 10, "train"), ("a1", 11, "val"), ("s1b", 12, "train"), ("a2", 13, "test")]


def cohort(folder, rows):
    """Write a phantom for each (subject, seed or voxels, split), and return their manifest."""
    listed = [
        (name, save(folder / f"{name}.nii", phantom(of) if isinstance(of, int) else of).name, split)
        for name, of, split in rows
    ]
    return write_manifest(folder / "cohort.csv", listed)


def make_store(folder, rows, *settings):
    """Prepare or update the store of the given scans."""
    scans = cohort(folder.with_name(f"{folder.name}-scans"), rows)
    return prepare_store(scans, folder, load_config(MICRO, settings))


def start(stores, run, *settings):
    """Train for one step, and stop with a checkpoint."""
    with pytest.raises(Interrupted):
        train_model(stores, run, load_config(MICRO, [*SHORT, *settings]), should_stop=lambda: True)


def finish(stores, run, *settings):
    """Train to the end."""
    return train_model(stores, run, load_config(MICRO, [*SHORT, *settings]))


def assert_same_model(run, reference):
    """Assert that two runs have the same weights, losses, validation scores and card."""
    assert_identical(run, reference)
    cards = [read_json(folder / "model" / "config.json") for folder in (run, reference)]
    for key in ("training_scans", "store_fingerprint", "domain", "preprocessing", "fold"):
        assert cards[0][key] == cards[1][key], key
    ours, theirs = (
        json.loads((folder / "metrics.jsonl").read_text().splitlines()[-1])["val_psnr"]
        for folder in (run, reference)
    )
    assert ours == theirs


@pytest.fixture(scope="module")
def references(store, tmp_path_factory):
    """Runs on a store that never grew, by their extra settings."""
    return {s: finish(store, tmp_path_factory.mktemp("run"), *s) for s in ((), FOLD)}


@pytest.fixture
def growing(store, tmp_path):
    """A copy of the shared store."""
    return shutil.copytree(store, tmp_path / "store")


def test_a_fold_keeps_its_scans_and_its_division(growing, references, tmp_path, cli):
    start(growing, tmp_path / "run", *FOLD)
    make_store(growing, OLD + NEW)
    output = cli("train", growing, "--out", "run", "-c", MICRO, *SHORT, *FOLD)
    assert "Warning" in output
    assert "a0, a1, s1b" in output
    assert_same_model(tmp_path / "run", references[FOLD])


@pytest.mark.parametrize("killed_in", ["write_store_report", "Store.write_contents"])
def test_runs_resume_and_start_in_the_middle_of_an_addition(
    growing, references, tmp_path, monkeypatch, caplog, killed_in
):
    start(growing, tmp_path / "run")
    with monkeypatch.context() as patch:
        patch.setattr(f"{preparation.__name__}.{killed_in}", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            make_store(growing, OLD + NEW)
    assert_same_model(finish(growing, tmp_path / "new"), references[()])
    assert "has not finished adding a0" in caplog.text
    (growing / "store.json").unlink()  # as when a test scan is being rebuilt as well
    resumed = finish(growing, tmp_path / "run", f"train.stage_dir={tmp_path}")
    assert_same_model(resumed, references[()])


def test_a_queued_run_keeps_the_scans_that_it_was_planned_with(growing, references, tmp_path):
    stage = plan_training(growing, tmp_path / "run", load_config(MICRO, SHORT), LOCAL, None)
    stage.claim()
    make_store(growing, OLD + NEW)
    stage.jobs[0].call(Task(0, 1, lambda: False))
    assert_same_model(tmp_path / "run", references[()])


def test_a_run_with_only_fingerprints_finds_its_scans(growing, references, tmp_path):
    run = tmp_path / "run"
    start(growing, run)
    metadata = read_json(run / "run.json")
    del metadata["scans"], metadata["stores"]
    (run / "run.json").write_text(json.dumps(metadata))
    with pytest.raises(UserError, match="did not list them"):
        finish(make_store(tmp_path / "other", NEW), run)
    make_store(growing, [*OLD, NEW[1]])  # a validation scan leaves the training fingerprint alone
    make_store(growing, OLD + NEW)
    assert_same_model(finish(growing, run), references[()])


def test_a_new_run_takes_the_scans_of_its_first_stage(growing, references, tmp_path):
    make_store(growing, OLD + NEW)
    config = load_config(MICRO).changed("train", first_stage=str(references[()]))
    opened = TrainingStores.of(growing).open(RunFolder(tmp_path / "run"), config)
    assert [scan.id for scan in opened.scans("train")] == ["s0", "s1", "s2"]


def test_a_changed_or_missing_scan_is_refused(growing, tmp_path):
    start(growing, tmp_path / "run")
    make_store(growing, [(name, 30 if name == "s3" else n, split) for name, n, split in OLD])
    with pytest.raises(UserError, match=r"s3 \(val\) has changed"):
        finish(growing, tmp_path / "run")
    with pytest.raises(UserError, match=r"s0 \(train\) is missing"):
        finish(make_store(tmp_path / "other", OLD[1:]), tmp_path / "run")


def test_two_stores_train_like_one_with_all_their_scans(references, tmp_path, cli):
    first = make_store(tmp_path / "first", [OLD[1], OLD[2], OLD[4]])
    second = make_store(tmp_path / "second", [OLD[0], OLD[2], OLD[3], OLD[5]])  # s2 is in both
    start([first, second], tmp_path / "run", *FOLD)
    make_store(second, [OLD[0], OLD[2], OLD[3], OLD[5], *NEW])
    arguments = ("--out", "run", "-c", MICRO, *SHORT, *FOLD, f"train.stage_dir={tmp_path}")
    assert str(second) in cli("train", first, *arguments, code=2)
    cli("train", "first", "second", *arguments)
    assert_same_model(tmp_path / "run", references[FOLD])
    assert read_json(tmp_path / "run" / "run.json")["stores"] == [str(first), str(second)]


def test_stores_that_do_not_fit_together_are_refused(store, tmp_path, cli):
    def refusal(name, rows, *settings):
        other = make_store(tmp_path / name, rows, "data.split=1,0,0", *settings)
        return cli("train", store, other, "--out", "run", "-c", MICRO, *SHORT, code=2)

    assert "data.kernel" in refusal("kernel", NEW[:1], "data.kernel=gaussian")
    assert "Identical scans" in refusal("copy", [("x", 4, "train")])
    assert "look like one head" in refusal("rescan", [("x", 1.1 * phantom(4), "train")])
    assert "--distinct-subjects" in refusal("site", [("s4", 20, "train"), ("s0", 21, "train")])
    assert "twice" in cli("train", store, store, "--out", "run", code=2)
    assert not (tmp_path / "run").exists()

    cli("train", store, "site", "--out", "run", "-c", MICRO, "--distinct-subjects", *SHORT)
    assert len(set(read_json(tmp_path / "run/model/config.json")["training_scans"])) == 5
    finish([store, tmp_path / "site"], tmp_path / "run")  # the run remembers the option


def test_evaluations_keep_their_scans_and_their_model_its_fold(growing, references, tmp_path):
    def scans_of(request):
        return [scan.id for scan in request.scans(request.open_store())]

    def request(model, out, *settings):
        return EvaluationRequest(
            model, "label", growing, tmp_path / out, load_config(MICRO, settings)
        )

    started, new = request("bicubic", "started"), request("bicubic", "new")
    of_fold = request(references[FOLD] / "model", "fold", "eval.split=val")
    started.claim(started.settings())
    held_out = scans_of(of_fold)
    assert len(held_out) == 2
    make_store(growing, OLD + NEW)
    assert scans_of(started) == ["s4", "s5"]
    started.check(started.settings())
    assert scans_of(new) == ["a2", "s4", "s5"]
    assert scans_of(of_fold) == held_out
    (started.out / "summary.json").touch()
    with pytest.raises(UserError, match=r"the test split had 2, and .* now has 3"):
        started.check_if_complete()


@pytest.mark.lpips
@pytest.mark.integration
def test_a_sweep_trial_is_trained_and_scored_on_the_planned_scans(growing, references, tmp_path):
    config = load_config(MICRO, [*SHORT, "eval.split=val", "eval.slice_stride=19"])
    trial = plan_full_trial({}, Store.open(growing), tmp_path, config, LOCAL, None, None)
    make_store(growing, OLD + NEW)
    trial.stage.claim()
    trial.stage.jobs[0].call(Task(0, 1, lambda: False))
    assert_same_model(tmp_path / "run", references[()])
    assert [row["subject"] for row in read_csv(tmp_path / "eval" / "patients.csv")] == ["s3"]


def test_a_campaign_scores_every_method_on_the_scans_that_it_started_with(growing, tmp_path):
    def plan(*methods):
        campaign = Campaign(CampaignOptions(growing, tmp_path / "out", methods, MICRO), LOCAL)
        return campaign.plan_comparison({trial.method: trial for trial in campaign.trials})

    plan("bicubic", "tricubic").write_first_files()
    make_store(growing, OLD + NEW)
    interpolation, _, after_training, _ = plan("bicubic", "srdbm").stages
    for stage in (interpolation, after_training):
        (request,) = stage.jobs[0].call.args
        assert [scan.id for scan in request.scans(request.open_store())] == ["s4", "s5"]


def test_an_unfinished_pipeline_accepts_new_scans_but_no_changed_ones(growing, tmp_path):
    def plan(rows):
        scans, config = cohort(tmp_path / "scans", rows), load_config(MICRO, SHORT)
        return plan_pipeline(scans, tmp_path, config, LOCAL, None, 1)

    start(growing, tmp_path / "run")
    assert "leaves out 3" in plan(OLD + NEW).stages[1].warnings[-1]
    with pytest.raises(UserError, match="The input has changed"):
        plan([("s0", 30, "train"), *OLD[1:], *NEW])
