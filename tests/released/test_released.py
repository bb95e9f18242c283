"""What each release wrote still opens, and programs written against it still run.

freeze.py makes the archives.
"""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from packaging.version import Version
from safetensors.numpy import load_file

import srdbm_dist as srdbm
from srdbm_dist.config.loading import ADDED_RECIPE_KEYS
from srdbm_dist.config.revised_presets import EARLIER_VALUES, keep_earlier_values
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.volumes import read_labels
from srdbm_dist.errors import UserError
from srdbm_dist.inference.loading import locate_model
from srdbm_dist.training.repeating import training_config
from tests.messages import has_line
from tests.released import recording
from tests.released.recording import EXACT
from tests.support import (
    assert_identical,
    checkpoints_of,
    metrics_of,
    phantom,
    read_csv,
    read_json,
    rewind,
    save,
    weights_of,
    write_manifest,
)

ARCHIVES = {
    path.name.partition(".")[0]: path for path in sorted(Path(__file__).parent.glob("*.tar.xz"))
}
SCORING = (*EXACT, "eval.slice_stride=3", "eval.lesions=true")
# --write-manifest needs no store. Every old call still gives one.
NOW_OPTIONAL = {("srdbm prepare", "--out"), ("srdbm prepare", "-o")}
# Both releases recorded the name of a model's family. These are the models' own names.
METHOD_NAMES = {
    "slab": "regression-3d",
    "slab-five-steps": "regression-3d",
    "slab-bridge": "bridge-3d",
    "two-stage": "two-stage-bridge",
    "slice": "srdbm",
    "gan": "cyclegan",
    "any-spacing": "any-spacing",
    "fine-tuned": "any-spacing",
}
FAMILIES = {
    **dict.fromkeys(("regression-3d", "bridge-3d", "two-stage-bridge"), "srdbm"),
    "any-spacing-bridge": "any-spacing",
}
ROUNDING = 0.02  # in the phantoms' units, whose range is about 1,000
RELATIVE_ROUNDING = ROUNDING / 1000


def read_archive(path):
    """Return the release's record, and the names of the finished runs in its archive."""
    with tarfile.open(path) as archive:
        models = [Path(name) for name in archive.getnames() if name.endswith("/model")]
        runs = [model.parent.name for model in models if model.parts[0] == "runs"]
        return json.load(archive.extractfile("./record.json")), runs


CONTENTS = {release: read_archive(path) for release, path in ARCHIVES.items()}
RECORDS = {release: record for release, (record, _) in CONTENTS.items()}
RUNS = [(release, name) for release, (_, names) in CONTENTS.items() for name in names]
# The first release had no sweeps, and its archive has no unfinished run.
LATER_RELEASES = [release for release in ARCHIVES if release != "27d18f7"]
PRESETS = sorted({preset for record in RECORDS.values() for preset in record["short_runs"]})


@pytest.fixture(params=ARCHIVES)
def release(request):
    return request.param


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    folders = {release: tmp_path_factory.mktemp(release) for release in ARCHIVES}
    for release, folder in folders.items():
        with tarfile.open(ARCHIVES[release]) as archive:
            archive.extractall(folder, filter="data")
    return folders


@pytest.fixture
def released(release, unpacked, tmp_path):
    """Copy the release's files into the working folder, and return its predictions."""
    shutil.copytree(unpacked[release], tmp_path, dirs_exist_ok=True)
    return dict(np.load("predictions.npz"))


def corrected(prediction):
    """The releases gave negative values for a scan that has none, which was a wrong result."""
    return prediction.clip(min=0)


def exactly(*settings):
    return srdbm.load_config(None, [*EXACT, *settings])


@pytest.mark.integration
def test_a_store_is_complete_and_is_made_again_alike(cli, released, tmp_path):
    contents = read_json(tmp_path / "store/store.json")
    shards = {path: path.read_bytes() for path in Path("store/shards").iterdir()}
    cli("prepare", "scans/cohort.csv", "--out", "store", "data.trim_slices=2", "--jobs", 1)
    assert {path: path.read_bytes() for path in shards} == shards
    again = srdbm.prepare_store("scans/cohort.csv", "again", exactly("data.trim_slices=2"))
    for folder in (tmp_path / "store", again):
        assert read_json(folder / "store.json")["fingerprint"] == contents["fingerprint"]


@pytest.mark.integration
def test_a_store_gains_labels_and_columns_and_is_otherwise_unchanged(cli, released, tmp_path):
    before = Store.open(tmp_path / "store")
    rows = [row | {"labels": "seg.nii", "site": "A"} for row in read_csv(Path("scans/cohort.csv"))]
    save(tmp_path / "scans/seg.nii", np.full((12, 12, 12), 3, np.uint8))
    listed = write_manifest(tmp_path / "scans/new.csv", [row.values() for row in rows], rows[0])
    cli("prepare", listed, "--out", "store", "data.trim_slices=2", "--jobs", 1)
    after = Store.open(tmp_path / "store")
    assert after.contents == before.contents and after.fingerprint() == before.fingerprint()
    for scan in after.contents.scans:
        assert after.columns(scan) == {"site": "A"}
        assert read_labels(after, scan).sum() == 3 * 12**3


@pytest.mark.integration
@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_model_predicts_the_same(released, name):
    model = srdbm.load_model(f"runs/{name}", exactly())
    restored = model.restore(released["lr"])
    np.testing.assert_allclose(restored.voxels, corrected(released[name]), atol=ROUNDING)
    some = model.upsample(released["lr"], [7, 2])
    np.testing.assert_allclose(some, corrected(released[name])[:, :, [7, 2]], atol=ROUNDING)
    assert (restored.interval is not None) == (f"{name}.interval" in released)
    if restored.interval is not None:
        # After six steps of training, an interval can be so wide that float32 cannot hold ROUNDING.
        expected = released[f"{name}.interval"]
        np.testing.assert_allclose(
            restored.interval, expected, atol=ROUNDING, rtol=RELATIVE_ROUNDING
        )
    assert (model.factor, model.kernel, model.card.steps_trained) == ((4, 4, 4), "box", 6)
    assert model.card.method.name == METHOD_NAMES[name]


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
@pytest.mark.parametrize(("release", "name"), RUNS)
def test_a_checkpoint_resumes_to_the_same_model(cli, released, name):
    theirs = Path("runs", name)
    ours = shutil.copytree(theirs, Path("resumed"))
    rewind(ours)
    settings = ("-c", theirs / "config.yaml", "tracking.enabled=false")
    if name == "fine-tuned":
        settings += ("--init", "runs/any-spacing")
    assert "Resuming after step 3" in cli("train", "store", "--out", ours, *settings)
    losses = [[row["loss"] for row in metrics_of(run)] for run in (ours, theirs)]
    np.testing.assert_allclose(*losses, rtol=1e-3)
    states = [load_file(checkpoints_of(run)[-1]) for run in (ours, theirs)]
    assert {k: v.shape for k, v in states[0].items()} == {k: v.shape for k, v in states[1].items()}
    if name == "gan":
        np.testing.assert_allclose(states[0]["history"][:6], states[1]["history"][:6])
    for key, expected in weights_of(theirs).items():
        if expected.ndim > 1:  # Adam moves a bias before a norm on rounding error alone
            np.testing.assert_allclose(weights_of(ours)[key], expected, atol=2e-5, err_msg=key)


def make_added_cohort():
    """Write a further training scan and a further validation scan, and return their manifest."""
    splits = ("train", "val")
    rows = [(f"a{n}", save(Path(f"a{n}.nii"), phantom(50 + n)), s) for n, s in enumerate(splits)]
    return write_manifest(Path("added.csv"), rows)


@pytest.mark.integration
@pytest.mark.parametrize("release", LATER_RELEASES)
@pytest.mark.parametrize("has_grown", [False, True])
def test_an_unfinished_run_continues_to_the_model_of_an_uninterrupted_one(cli, released, has_grown):
    run = Path("runs/unfinished")
    if has_grown:
        srdbm.prepare_store(make_added_cohort(), "store", add=True)
    assert "Resuming after step 2" in cli("train", "store", "--out", run, "-c", run / "config.yaml")
    ours = srdbm.load_model(run, exactly()).upsample(released["lr"])
    np.testing.assert_allclose(ours, corrected(released["slab-bridge"]), atol=ROUNDING)


@pytest.mark.integration
def test_a_finished_run_gives_its_checkpoints_as_models_and_can_be_extended(cli, released):
    run = Path("runs/slab")
    ema = {k: v for k, v in load_file(checkpoints_of(run)[0]).items() if "/ema/" in k}
    with locate_model(f"{run}@3") as (folder, _):
        for name, weights in load_file(folder / "model.safetensors").items():
            np.testing.assert_array_equal(weights, ema.pop(f"generator/ema/{name}"))
    assert not ema and srdbm.load_model(f"{run}@last").card == srdbm.load_model(run).card
    output = cli("train", "store", "--out", run, "--extend", "train.steps=7")
    assert "does nothing" not in output and srdbm.load_model(run).card.steps_trained == 7
    earlier = srdbm.load_model(run / "earlier/1", exactly()).upsample(released["lr"])
    np.testing.assert_allclose(earlier, corrected(released["slab"]), atol=ROUNDING)


@pytest.mark.integration
@pytest.mark.parametrize("release", LATER_RELEASES)
def test_an_unfinished_run_can_be_finished(cli, released):
    cli("finish", "runs/unfinished", "--store", "store")
    assert srdbm.load_model("runs/unfinished").card.steps_trained == 2


@pytest.mark.integration
@pytest.mark.parametrize("release", LATER_RELEASES)
def test_a_sweep_is_complete_and_keeps_its_trials_and_scores(cli, released):
    before, trials = read_csv(Path("sweep/trials.csv")), sorted(Path("sweep/trials").iterdir())
    assert "0 of 2 trials" in cli(*recording.SWEEP)
    assert sorted(Path("sweep/trials").iterdir()) == trials
    for row, expected in zip(read_csv(Path("sweep/trials.csv")), before, strict=True):
        assert row | {"uri": ""} == expected | {"uri": ""}  # the sweep has moved
    assert json.loads(cli("status", "sweep", "--json"))["state"] == "done"


@pytest.mark.slow
@pytest.mark.integration
def test_a_registered_model_is_found_and_predicts(cli, client, released, tmp_path, monkeypatch):
    import mlflow  # here, so that collecting the tests stays quick

    recording.load_registry(tmp_path)
    counts = len(client.search_model_versions()), len(client.search_runs(["1"]))
    psnr = read_json(tmp_path / "evals/slab/summary.json")["metrics"]["psnr"]["mean"]
    shown = cli("models", "show", "brain@champion")
    assert f"2 subjects: {psnr:.2f} dB" in shown and "method: 3D regression\n" in shown
    for method in ("srdbm", "regression-3d"):
        (found,) = srdbm.list_models("brain", method=method)
        assert found.as_json()["method_name"] == "regression-3d"
    assert not srdbm.list_models("brain", method="two-stage-bridge")
    released_cohort = srdbm.best_model("brain").score.cohort.id
    ours = srdbm.load_model("models:/brain@champion", exactly()).upsample(released["lr"])
    np.testing.assert_allclose(ours, corrected(released["slab"]), atol=ROUNDING)

    monkeypatch.setenv("MLFLOW_TRACKING_URI", client.tracking_uri)
    pyfunc = mlflow.pyfunc.load_model("models:/brain@champion")
    np.testing.assert_array_equal(
        pyfunc.predict(released["lr"]), srdbm.load_model("runs/slab").upsample(released["lr"])
    )
    for folder in ("runs/slab", "evals/slab"):
        cli("sync", folder)
    assert (len(client.search_model_versions()), len(client.search_runs(["1"]))) == counts
    assert srdbm.best_model("brain", spacing=1).score.cohort.id == released_cohort
    version = srdbm.find_model("brain")
    assert len(version.scores) == 1 and version.description.startswith("3D regression")


@pytest.mark.integration
def test_a_run_and_a_registered_model_give_their_settings(cli, client, released, tmp_path):
    recording.load_registry(tmp_path)
    expected = srdbm.load_config("runs/slab/config.yaml")
    cli("models", "export", "brain@champion", "--out", "from-registry")
    cli("models", "export", "runs/slab", "--out", "from-run")
    for model in (
        "models:/brain@champion",
        "runs/slab",
        "runs/slab@3",
        "from-registry",
        "from-run",
    ):
        config = training_config(model)
        assert (config.network, config.data) == (expected.network, expected.data)
        assert (config.train.steps, config.train.lr) == (6, expected.train.lr)
    shutil.copytree("runs/slab/model", "old-export")
    assert "unknown" in cli("train", "store", "--out", "new", "-c", "old-export", code=2)


def assert_same_tables(ours, theirs):
    for table in sorted(Path(theirs).glob("*.csv")):
        rows = read_csv(Path(ours, table.name))
        for row, expected in zip(rows, read_csv(table), strict=True):
            for column, cell in expected.items():
                if "." not in cell:
                    assert row[column] == cell
                elif not column.startswith("seconds_per_"):
                    assert float(row[column]) == pytest.approx(float(cell), abs=2e-3), column


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
def test_evaluations_are_complete_and_can_be_compared(cli, release, released):
    for name, run, steps in (("slab", "slab", 1), ("five-steps", "slab", 5), ("slice", "slice", 2)):
        command = ("evaluate", f"runs/{run}", "store", "--out", f"evals/{name}", *SCORING)
        assert "is complete" in cli(*command, f"sample.steps={steps}")
        assert "complete" in cli("status", f"evals/{name}")
    srdbm.evaluate_model("runs/slab", "store", "today", exactly(*SCORING))
    assert_same_tables("today", "evals/slab")
    theirs, ours = (read_json(Path(each, "summary.json")) for each in ("evals/slab", "today"))
    assert theirs.keys() <= ours.keys()
    assert ours["settings"] == theirs["settings"]
    assert (theirs["method"], ours["method"]) == ("srdbm", "regression-3d")
    assert all(theirs[key].items() <= ours[key].items() for key in ("data", "cost"))
    out = srdbm.compare_evaluations(["today", "evals/slab", "evals/slice"], "comparison")
    assert [row["steps"] for row in read_csv(out / "table.csv")] == ["1", "1", "2"]
    assert (out / "qualitative.png").exists()
    costs_per_slice = (out / "report.html").read_text().count(" a slice)")
    assert costs_per_slice == (4 if release == "27d18f7" else 0)  # it did not time whole volumes


@pytest.mark.parametrize("release", ["27d18f7"])  # it had no tiles
def test_an_evaluation_of_whole_slices_is_not_taken_for_one_in_tiles(released):
    with pytest.raises(UserError, match=r"sample\.tile: null there, 16 now"):
        srdbm.evaluate_model(
            "runs/slice", "store", "evals/slice", exactly(*SCORING, "sample.tile=16")
        )


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
def test_an_unfinished_evaluation_continues(released):
    shutil.copy("store/volumes.zarr/s4/hr/c.0.0.0", "store/volumes.zarr/s3/hr")  # s3 is scored
    srdbm.evaluate_model("runs/slice", "store", "evals/unfinished", exactly(*SCORING))
    assert_same_tables("evals/unfinished", "evals/slice")


def test_the_version_is_above_that_of_every_release(cli, released):
    program, version = cli("--version").split()
    theirs = read_json(Path("runs/slab/model/config.json"))["code_version"]
    assert program == "srdbm" and Version(version).release > Version(theirs).release
    assert Version(version).public == srdbm.__version__


def test_every_command_takes_what_it_took(release):
    today = recording.commands()
    for name, before in RECORDS[release]["commands"].items():
        arguments, options = today[name]["arguments"], today[name]["options"]
        assert arguments[: len(before["arguments"])] == before["arguments"], name
        expected = {
            flag: was | {"required": False} if (name, flag) in NOW_OPTIONAL else was
            for flag, was in before["options"].items()
        }
        assert {flag: options.get(flag) for flag in expected} == expected, name
        added = arguments[len(before["arguments"]) :]
        added += [about for flag, about in options.items() if flag not in before["options"]]
        assert not [about for about in added if about["required"]], name


def test_every_function_takes_what_it_took(release):
    for name, before in RECORDS[release]["functions"].items():
        today = recording.parameters(getattr(srdbm, name))
        positional = [each for each in before if each["kind"] != "KEYWORD_ONLY"]
        assert today[: len(positional)] == positional, name
        assert all(each in today for each in before), name
        assert all("_empty" not in each["default"] for each in today if each not in before), name


def as_released(config):
    """Return a config's settings, with the method under the name of its family."""
    name = config.method.name
    return config.flat() | {"method.name": FAMILIES.get(name, name)}


@pytest.mark.integration
def test_every_key_and_preset_has_the_values_that_it_had(release):
    defaults = RECORDS[release]["defaults"]
    assert defaults.items() <= srdbm.Config().flat().items()

    def assert_kept(changes, preset, *overrides):
        """A revised preset has its earlier values in a folder that was started with them."""
        released, today = defaults | changes, srdbm.load_config(preset, overrides)
        continued = keep_earlier_values(today, released, Path("run"))
        assert released.items() <= as_released(continued).items(), (preset, overrides)

    for preset, changes in RECORDS[release]["presets"].items():
        assert_kept(changes, preset)
        for method, changed in RECORDS[release]["changes_of_method"][preset].items():
            assert_kept(changed, preset, f"method.name={method}")


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
def test_the_same_command_continues_work_whose_preset_has_been_revised(cli, store):
    small = ("network.width=4", "network.fine_width=4", "train.steps=2", "train.global_batch=2")
    small += ("train.crop=16", "method.uncertainty=none", "tracking.enabled=false")
    earlier = ("network.blocks=10", "network.fine_blocks=3", "train.crop_depth=80", "train.lr=1e-3")
    earlier += ("train.muon_decay=0",)
    train = ("train", store, "--out", "run", "-c", "fast-large", *small)
    cli(*train, *earlier)
    shutil.copytree("run", "finished")
    shutil.rmtree("run/model")
    assert has_line(cli(*train), "Warning", "run", "train.lr=0.001")
    assert_identical(Path("run"), Path("finished"))
    srdbm.train_model(store, "run", srdbm.load_config("fast-large", small))
    assert "train.lr" in cli(*train, "train.lr=2e-3", code=2)

    sweep = ("sweep", store, "--out", "sweep", "-c", "fast-large", "--grid", "seed=1", *small)
    cli(*sweep, *earlier)
    assert "0 of 1 trials" in cli(*sweep)


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
def test_the_any_spacing_presets_keep_the_network_of_earlier_work(cli, store):
    small = ("network.width=4", "network.fine_width=4", "train.steps=2", "train.global_batch=2")
    small += ("train.crop=16", "method.uncertainty=none", "tracking.enabled=false")
    earlier = [f"{key}={value}" for key, value in EARLIER_VALUES["any-spacing"].items()]
    sweep = ("sweep", store, "--out", "sweep", "-c", "any-spacing", "--grid", "seed=1", *small)
    cli(*sweep, *earlier)
    record = read_json(Path("sweep/sweep.json"))
    record["shared"] = {k: v for k, v in record["shared"].items() if k not in ADDED_RECIPE_KEYS}
    Path("sweep/sweep.json").write_text(json.dumps(record))
    assert "0 of 1 trials" in cli(*sweep)

    first = f"train.first_stage=sweep/{record['trials'][0]['run']}"
    cli("train", store, "--out", "bridge", "-c", "any-spacing-bridge", first, *small)
    assert srdbm.load_model("bridge").card.network.version == 1


def test_an_added_recipe_key_defaults_to_the_earlier_behaviour():
    assert ADDED_RECIPE_KEYS.items() <= srdbm.Config().flat().items()


@pytest.mark.parametrize("preset", [*EARLIER_VALUES, "fast", "srdbm", "swinir"])
def test_a_changed_rate_is_not_mistaken_for_a_revised_preset(preset):
    recorded = srdbm.load_config(preset, ["train.lr=1e-3"]).flat()
    for revised in EARLIER_VALUES:
        today = srdbm.load_config(preset, [f"train.lr={srdbm.load_config(revised).train.lr}"])
        assert keep_earlier_values(today, recorded, Path("run")) == today


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
@pytest.mark.parametrize("preset", PRESETS)
def test_a_short_run_gives_what_it_gave(unpacked, tmp_path, monkeypatch, preset):
    folder = unpacked["27d18f7"]  # every archive has the same phantoms
    lr = np.load(folder / "predictions.npz")["lr"]
    # Predict as the releases did, so that the same weights must give the same result.
    monkeypatch.setattr("srdbm_dist.training.export.read_preprocessing", lambda run: None)
    monkeypatch.setattr("srdbm_dist.inference.trained_model.keep_non_negative", lambda x, _: x)
    earlier = [f"{key}={value}" for key, value in EARLIER_VALUES.get(preset, {}).items()]
    ours = recording.short_run(preset, folder / "scans/cohort.csv", lr, tmp_path / "today", earlier)
    for theirs in filter(None, (record["short_runs"].get(preset) for record in RECORDS.values())):
        assert ours["lr"] == pytest.approx(theirs["lr"], rel=1e-9, abs=0)
        assert ours["loss"] == pytest.approx(theirs["loss"], rel=1e-3)
        for name, share in (("weights", 1e-4), ("moments", 1e-2), ("prediction", 1e-3)):
            assert ours[name] == pytest.approx(theirs[name], abs=share * theirs[name][-1]), name
