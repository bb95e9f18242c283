"""Finding and copying plugins, their settings, and consent to run a model's code."""

import pickle
import shutil
import sys
from importlib import metadata
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from srdbm_dist import Config, load_config, load_model, predict_scan, predict_scans, train_model
from srdbm_dist.config.plugins.options import convert_options
from srdbm_dist.errors import UserError
from srdbm_dist.inference.selfcheck.batch import selfcheck_scans
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.models.factory import build_method
from srdbm_dist.training.jobs import plan_training
from tests.messages import lines_naming
from tests.plugins.files import CONVOLUTIONS, CUSTOM, custom_config, marked_line, write_plugin
from tests.support import SLAB, assert_identical, phantom, read_json, save, stop_at

LR = phantom(5, (9, 7, 5))
SCALED = """
    import helpers.constants

    @srdbm.register_network("net")
    class Net(nn.Conv3d):
        def __init__(self, in_channels, out_channels):
            super().__init__(in_channels, out_channels, 1)
        def forward(self, x):
            from helpers.constants import GAIN
            return GAIN * super().forward(x)
"""


def write_scaled_plugin(gain, folder="."):
    """Write a plugin whose behaviour depends on a second file, which it imports when it runs."""
    write_plugin(f"GAIN = {gain}", Path(folder, "helpers/constants.py"))
    return write_plugin(SCALED, Path(folder, "mine.py"))


def test_options_take_the_types_of_the_signature():
    write_plugin("""
        from typing import Literal
        @srdbm.register_network("net")
        def build(i, o, width: int, rate=0.5, sizes: tuple[int, ...] = (), bias=True,  # here
                  kind: Literal["a", "b"] = "a", label: str = ""): ...
    """)
    given = ["width=6", "rate=1e-2", "sizes=[1,2]", "bias=false", "label=007"]
    options = custom_config(*(f"network.options.{each}" for each in given)).network.options
    assert options == {"width": 6, "rate": 0.01, "sizes": [1, 2], "bias": False, "label": "007"}
    for setting, named in {
        "rate=1": "network.options.width",
        "width=wide": "network.options.width=wide",
        "width=1.5": "network.options.width=1.5",
        "widht=6": "Did you mean network.options.width",
        "kind=c": "'a' or 'b'",
        "sizes=1,2": "square brackets",
    }.items():
        with pytest.raises(UserError) as refusal:
            custom_config(f"network.options.{setting}")
        assert marked_line() in str(refusal.value) and named in str(refusal.value)


@given(st.integers(), st.floats(allow_nan=False, allow_infinity=False), st.booleans(), st.text())
def test_an_option_that_is_typed_as_text_keeps_its_value(count, rate, flag, label):
    def build(i, o, count: int, rate: float, flag: bool, label: str): ...

    values = {"count": count, "rate": rate, "flag": flag, "label": label}
    assert convert_options(build, "it", {k: str(v) for k, v in values.items()}) == values


@pytest.mark.parametrize(("text", "number"), [(".5", 0.5), ("5.", 5.0), ("-.5e1", -5.0)])
def test_an_option_without_a_type_reads_decimals_as_python_does(text, number):
    assert convert_options(lambda i, o, rate=None: ..., "it", {"rate": text}) == {"rate": number}


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        (["-c", "custom", "network.name=nets"], ["network.name", "Did you mean net?"]),
        (["-c", "custom"], ["network.name=net"]),
        (["-c", SLAB, "network.name=net"], ["network.name", "-c custom"]),
        (["-c", SLAB, "network.options.width=2"], ["network.options.width", "network.name"]),
        (["-c", SLAB, "method.losses.edge=1"], ["method.losses.edge", "l1, l2, lpips"]),
        (["-c", SLAB, "method.losses.l2=-1"], ["method.losses.l2"]),
        (["-c", SLAB, "plugins=[absent.py]"], ["absent.py"]),
        (["-c", SLAB, "plugins=[absent]"], ["absent", "Install"]),
    ],
)
def test_a_wrong_setting_names_its_cure(cli, store, settings, names):
    write_plugin(CONVOLUTIONS)
    output = cli("train", store, "--out", "run", "plugins=[mine.py]", *settings, code=2)
    assert lines_naming(output, *names) and not Path("run").exists()


def test_a_plugin_that_is_named_after_a_package_which_it_imports_is_refused():
    write_plugin(f"from scipy import ndimage{CONVOLUTIONS}", "scipy.py")
    with pytest.raises(UserError, match=r"scipy\.py imports scipy.*Rename the file"):
        custom_config(plugin="scipy.py")


def test_a_settings_file_finds_its_plugin_beside_itself():
    write_plugin(CONVOLUTIONS, "study/mine.py")
    Path("study/mine.yaml").write_text(
        "extends: custom\nplugins: [mine.py]\nnetwork: {name: net, options: {width: 5}}"
    )
    config = load_config("study/mine.yaml")
    assert build_method(config).build_generator(None)[0].out_channels == 5
    assert Config(**config.model_dump()) == config


def test_an_installed_package_provides_a_plugin_through_its_entry_point(monkeypatch, tmp_path):
    site = tmp_path / "site-packages"
    write_plugin(CONVOLUTIONS, site / "lab_nets/__init__.py")
    write_plugin("raise RuntimeError", site / "broken.py")
    (site / "lab_nets-1.0.dist-info").mkdir()
    (site / "lab_nets-1.0.dist-info/METADATA").write_text("Name: lab-nets\nVersion: 1.0")
    (site / "lab_nets-1.0.dist-info/entry_points.txt").write_text(
        "[srdbm.plugins]\nbroken = broken\nlab = lab_nets"
    )
    monkeypatch.syspath_prepend(site)
    assert not load_config("fast").plugins
    config = load_config("custom", CUSTOM)
    assert list(config.plugins.record.files) == ["lab_nets/__init__.py"]
    assert build_method(config).build_generator(None)[0].out_channels == 3


def test_a_job_keeps_the_code_that_it_was_given(store):
    write_scaled_plugin(1)
    queued = pickle.dumps(custom_config())
    train_model(store, "reference", custom_config())
    write_scaled_plugin(2)
    assert_identical(train_model(store, "run", pickle.loads(queued)), Path("reference"))
    record = read_json(Path("run/model/config.json"))["plugins"]
    assert sorted(record["files"]) == ["helpers/constants.py", "mine.py"]
    assert record["requirements"] == {name: metadata.version(name) for name in ("numpy", "torch")}
    assert "GAIN = 1" in Path("run/model/plugins/helpers/constants.py").read_text()
    assert not {"mine", "helpers"} & set(sys.modules)


def test_a_module_in_a_folder_that_the_plugin_adds_to_the_path_is_copied(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    library = write_plugin("class Layer(nn.Conv3d): ...", "library/lab_layers.py").absolute().parent
    write_plugin(f"""
        import sys
        sys.path.append({str(library)!r})
        from lab_layers import Layer
        srdbm.register_network("net")(lambda i, o: Layer(i, o, 1))
    """)
    config = custom_config()
    assert sorted(config.plugins.record.files) == ["lab_layers.py", "mine.py"]
    shutil.rmtree(library)
    del sys.modules["lab_layers"]
    forget_imported_plugins(monkeypatch)
    assert build_method(config).build_generator(None).out_channels == 1


def test_two_versions_of_a_plugin_predict_side_by_side(store):
    models = []
    for gain in (0, 1):
        write_scaled_plugin(gain)
        run = train_model(store, f"gain-{gain}", custom_config())
        models.append(load_model(run, trust_code=True))
    shutil.rmtree("helpers")
    first, second = (model.generator(torch.ones(1, 1, 2, 2, 2)) for model in models)
    assert not first.any() and second.all()


def test_resuming_with_changed_code_needs_a_request(cli, store):
    write_scaled_plugin(1)
    stop_at(3, store, "run", custom_config())
    shutil.copytree("run", "unchanged")
    train_model(store, "reference", custom_config())
    write_scaled_plugin(2)
    train = ("train", store, "--out", "run", "-c", "custom", *CUSTOM, "plugins=[mine.py]")
    output = cli(*train, code=2)
    assert "constants.py has changed" in output and "train.allow_code_change=true" in output
    cli("train", store, "--out", "unchanged", "-c", "unchanged/config.yaml")
    assert_identical(Path("unchanged"), Path("reference"))

    write_plugin(CONVOLUTIONS)
    assert "does not fit" in cli(*train, "train.allow_code_change=true", code=2)
    write_scaled_plugin(2)
    assert "Resuming after step 3" in cli(*train, "train.allow_code_change=true")
    assert "GAIN = 2" in Path("run/model/plugins/helpers/constants.py").read_text()
    assert len(list(Path("run/plugins").iterdir())) == 2  # the run keeps both versions
    write_scaled_plugin(3)
    assert "another --out" in cli(*train, "train.allow_code_change=true", code=2)


def test_a_requeued_batch_script_continues_with_the_runs_code(store, monkeypatch):
    write_scaled_plugin(1)
    stop_at(3, store, "run", original := custom_config())
    write_scaled_plugin(2)
    request = store, Path("run"), custom_config(), Placement(is_srun=True), None
    with pytest.raises(UserError, match="has changed"):
        plan_training(*request)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert plan_training(*request).config.plugins.record == original.plugins.record


def forget_imported_plugins(monkeypatch):
    """Make this process import any plugin again, as another person's process would."""
    monkeypatch.setattr("srdbm_dist.config.plugins.importing._registries", {})
    for name in [name for name in sys.modules if name.startswith("srdbm_plugins_")]:
        monkeypatch.delitem(sys.modules, name)


def test_a_models_code_runs_only_with_consent(cli, store, monkeypatch):
    write_plugin(f"{CONVOLUTIONS}\nopen('ran', 'w').close()")
    train_model(store, "run", custom_config())
    scan = save(Path("lr.nii"), LR, np.diag([4, 4, 4, 1]))
    Path("mine.py").unlink(), Path("ran").unlink()
    forget_imported_plugins(monkeypatch)

    for model in ("run", "run@last"):
        for more in ([], ["--jobs", 1], ["--dry-run"]):
            output = cli("predict", model, scan, "--out", "hr.nii", *more, code=2)
            assert "--trust-code" in output and "plugins/mine.py" in output
        for more in ([], ["--out", "check", "--jobs", 1], ["--out", "check", "--dry-run"]):
            assert "--trust-code" in cli("selfcheck", model, scan, *more, code=2)
    for call in (
        lambda: load_model("run"),
        lambda: predict_scan("run", scan, "hr.nii"),
        lambda: predict_scans("run", [scan], "many"),
        lambda: selfcheck_scans("run", [scan]),
    ):
        with pytest.raises(UserError, match="trust_code=True"):
            call()
    cli("status", "run")
    assert {path.name for path in Path().iterdir()} == {"run", "lr.nii"}

    cli("predict", "run", scan, "--out", "hr.nii", "--trust-code")
    assert Path("ran").exists()
    cli("predict", "run", scan, "--out", "job.nii", "--trust-code", "--jobs", 1)
    results = [predict_scan("run", scan, "one.nii", trust_code=True), "hr.nii", "job.nii"]
    for path in (*results, *predict_scans("run", [scan], "many", trust_code=True)):
        expected = load_model("run", trust_code=True).upsample(LR)
        np.testing.assert_array_equal(nib.load(path).get_fdata(), expected)

    Path("run/model/plugins/mine.py").write_text("open('tampered', 'w').close()")
    output = cli("predict", "run", scan, "--out", "hr.nii", "--trust-code", code=2)
    assert "checksum" in output and not Path("tampered").exists()


def test_a_model_that_only_trained_with_a_plugins_loss_runs_no_code(store, monkeypatch):
    write_plugin("""
        open("ran", "w").close()
        srdbm.register_loss("mine")(lambda a, b: (a - b).abs().flatten(1).mean(1))
    """)
    train_model(store, "run", load_config(SLAB, ["plugins=[mine.py]", "method.losses.mine=1"]))
    Path("ran").unlink()
    forget_imported_plugins(monkeypatch)
    assert load_model("run").upsample(LR).shape == (36, 28, 20) and not Path("ran").exists()
