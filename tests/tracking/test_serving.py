"""Registered models in MLflow's loader and server, with and without srdbm installed.

By default the server's environment is linked together from the installed packages that a model's
requirements name. Under `make test-serving`, MLflow builds the environment itself, and the
plugin is the MONAI example.
"""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import venv
from contextlib import contextmanager, suppress
from importlib.metadata import distribution, version
from pathlib import Path
from zipfile import ZipFile

import nibabel as nib
import numpy as np
import pytest
import requests
from mlflow import pyfunc
from mlflow.exceptions import MlflowException
from packaging.requirements import Requirement

from srdbm_dist import load_config, load_model
from srdbm_dist.errors import UserError
from srdbm_dist.jobs.rendezvous import reserved_port
from srdbm_dist.models.card import BUILTIN_FOLDER
from srdbm_dist.tracking.pyfunc_packaging import save_pyfunc, serving_requirements
from tests.support import ANY, phantom, save, wait_until

LR = phantom(0, (6, 9, 8))
SHORT_TRAINING = (
    *("train.steps=4", "train.warmup_steps=1", "train.global_batch=2", "train.workers=0"),
    *("train.crop=16", "train.crop_depth=16", "train.precision=fp32", "data.trim_slices=2"),
)
# It imports a package that srdbm does not need, and the whole API for plugins.
PLUGIN = """
import iniconfig
from torch import nn

from srdbm_dist.plugins import register_network

@register_network("segresnet")
def build(in_channels, out_channels):
    return nn.Conv3d(in_channels, out_channels, 3, padding=1)
"""
# Read on import, because the tests later run with pip's index switched off.
PIP_SETTINGS = {name: value for name, value in os.environ.items() if name.startswith("PIP_")}


def register_plugin_model(cli, store, source):
    """Train a plugin's network `segresnet`, and leave only the registered model `mine`."""
    Path("mine.py").write_text(source)
    settings = ("plugins=[mine.py]", "network.name=segresnet", *SHORT_TRAINING)
    cli("train", store, "--out", "run", "--register", "mine", "-c", "custom", *settings)
    shutil.rmtree("run")
    Path("mine.py").unlink()


@pytest.fixture(scope="module")
def saved(trained, tmp_path_factory):
    target = tmp_path_factory.mktemp("pyfunc") / "model"
    save_pyfunc(trained / "model", target)
    return target


@pytest.fixture
def loaded(saved, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    return pyfunc.load_model(str(saved))


@pytest.mark.integration
def test_the_pyfunc_takes_any_float_and_a_number_of_steps(loaded, trained):
    lr = LR[:4, :4, 3:5].round()  # whole numbers, which float16 holds exactly
    expected = load_model(trained, load_config(None, ["sample.steps=3"])).upsample(lr)
    for dtype in (np.float16, np.float64, ">f4"):
        np.testing.assert_array_equal(loaded.predict(lr.astype(dtype), {"steps": 3}), expected)
    for volume, params, named in (
        (lr, {"interval": True}, "calibrated"),
        (lr, {"spacing": [1, 4]}, "spacing"),
        (lr, {"steps": 0}, "steps"),
        (lr[0], {}, "3D"),
        (np.full((2, 2, 2), None), {}, "real numbers"),
        (np.where(lr == lr.max(), np.nan, lr), {}, "not finite"),
    ):
        with pytest.raises(MlflowException, match=named):
            loaded.predict(volume, params)


@pytest.mark.integration
def test_the_logged_code_does_not_replace_an_installed_srdbm(loaded, saved):
    # A spawned worker is given this process's `sys.path`, and imports srdbm afresh.
    script = f"import sys; sys.path = {sys.path!r}; import srdbm_dist; print(srdbm_dist.__file__)"
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert found.strip() == sys.modules["srdbm_dist"].__file__
    names = ZipFile(saved / "code/srdbm.zip").namelist()
    assert "srdbm_dist/config/presets/fast.yaml" in names
    assert not [name for name in names if name.endswith((".safetensors", ".pyc"))]


def test_a_uv_project_in_the_working_folder_is_not_logged():
    for name in ("uv.lock", "pyproject.toml"):
        Path(name).touch()
    save_pyfunc(BUILTIN_FOLDER, Path("saved"))
    assert not Path("saved/uv.lock").exists()


def test_only_mlflows_loader_runs_a_registered_plugin_unasked(cli, client, store, monkeypatch):
    register_plugin_model(cli, store, PLUGIN)
    (logged,) = Path("mlartifacts").glob("*/artifacts/model")
    assert f"iniconfig=={version('iniconfig')}" in (logged / "requirements.txt").read_text()
    monkeypatch.setattr(sys, "path", [*sys.path])
    served = pyfunc.load_model("models:/mine/1").predict(LR)
    shutil.rmtree(logged / "code")  # which srdbm neither downloads nor runs
    with pytest.raises(UserError, match="trust_code"):
        load_model("models:/mine/1")
    expected = load_model("models:/mine/1", trust_code=True).upsample(LR)
    np.testing.assert_array_equal(served, expected)


def test_requirements_are_pinned_to_versions_that_an_index_has():
    plugins = {"Some_Library": "1.2+local", "numpy": "1.0", "srdbm": "0.2.0"}
    requirements, constraints = serving_requirements(plugins)
    assert {"some-library==1.2", f"numpy=={np.__version__}"} <= set(requirements)
    assert f"starlette=={version('starlette')}" in constraints  # through MLflow and FastAPI
    assert not [line for line in requirements + constraints if "+" in line or "srdbm" in line]


def link_environment(folder, requirements):
    """Create an environment that has only some installed packages, and all that they need."""
    venv.create(folder, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    pending, seen = [(Requirement(line).name, "") for line in requirements], set()
    while pending:
        if (wanted := pending.pop()) in seen:
            continue
        seen.add(wanted)
        package = distribution(wanted[0])
        for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (site / top).is_symlink():
                (site / top).symlink_to(package.locate_file(top))
        for needed in map(Requirement, package.requires or ()):
            if not needed.marker or needed.marker.evaluate({"extra": wanted[1]}):
                pending += [(needed.name, extra) for extra in ("", *needed.extras)]
    (folder / "bin/uvicorn").write_text(f'#!/bin/sh\nexec "{folder}/bin/python" -m uvicorn "$@"\n')
    (folder / "bin/uvicorn").chmod(0o755)


@contextmanager
def serve(uri, client):
    """Run `mlflow models serve` where srdbm is absent, and yield a function that posts to it."""
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("PIP_", "PYTHONPATH"))}
    variables |= PIP_SETTINGS | {"MLFLOW_TRACKING_URI": client.tracking_uri}
    variables["TMPDIR"] = str(Path.cwd())
    command = [sys.executable, "-m", "mlflow", "models", "serve", "-m", uri]
    if root := os.environ.get("SRDBM_TEST_SERVING"):
        variables["MLFLOW_ENV_ROOT"] = root
    else:
        (logged,) = Path("mlartifacts").glob("*/artifacts/model/requirements.txt")
        lines = [line for line in logged.read_text().splitlines() if not line.startswith("-c ")]
        link_environment(folder := Path("environment").absolute(), lines)
        attempt = [folder / "bin/python", "-c", "import srdbm_dist"]
        assert subprocess.run(attempt, env=variables, capture_output=True).returncode
        variables["PATH"] = f"{folder}/bin:{variables['PATH']}"
        command += ["--env-manager", "local"]

    def is_up():
        assert server.poll() is None, Path("server.log").read_text()
        with suppress(requests.ConnectionError):
            return requests.get(f"{address}/ping", timeout=60).ok

    def post(volume, **params):
        body = {"inputs": volume.tolist(), "params": params}
        return requests.post(f"{address}/invocations", json=body, timeout=120).json()

    with reserved_port() as port, Path("server.log").open("w") as log:
        address, command = f"http://127.0.0.1:{port}", [*command, "--port", str(port)]
        server = subprocess.Popen(
            command, stdout=log, stderr=log, env=variables, start_new_session=True
        )
        try:
            wait_until(is_up, seconds=1800 if root else 150, interval=0.3)
            yield post
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)
            server.wait()


@pytest.mark.slow
def test_a_served_any_spacing_model_gives_the_result_of_predict(cli, client, store):
    cli("train", store, "--out", "run", "--register", "any", "-c", ANY, "tracking.enabled=true")
    shutil.rmtree("run")
    scan = save(Path("lr.nii"), LR, np.diag([3.0, 1, 1, 1]))
    options = ("--thickness", 2, "--uncertainty", "interval.nii")
    cli("predict", "models:/any/1", scan, "--out", "hr.nii", *options)
    with serve("models:/any/1", client) as post:
        answer = post(LR, spacing=[3, 1, 1], thickness=2, interval=True)["predictions"]
        plain, refusal = post(LR)["predictions"], post(LR, spacing=[3, 1, 1], thickness=20)
    for name, path in (("voxels", "hr.nii"), ("interval", "interval.nii")):
        np.testing.assert_allclose(answer[name], nib.load(path).get_fdata(), atol=0.01)
    np.testing.assert_allclose(plain, load_model("models:/any/1").upsample(LR), atol=0.01)
    assert "thickness 20" in refusal["message"]


@pytest.mark.slow
def test_a_served_plugin_model_gives_the_result_of_predict(cli, client, store):
    example = Path(__file__).parents[2] / "examples/monai_network.py"
    is_built = "SRDBM_TEST_SERVING" in os.environ
    register_plugin_model(cli, store, example.read_text() if is_built else PLUGIN)
    scan = save(Path("lr.nii"), LR, np.diag([4.0, 4, 4, 1]))
    assert "--trust-code" in cli("predict", "models:/mine/1", scan, "--out", "hr.nii", code=2)
    cli("predict", "models:/mine/1", scan, "--out", "hr.nii", "--trust-code")
    with serve("models:/mine/1", client) as post:
        answer = post(LR, spacing=[4, 4, 4])["predictions"]
    expected = nib.load("hr.nii").get_fdata()
    assert np.abs(expected - load_model("tricubic").upsample(LR)).max() > 1
    np.testing.assert_allclose(answer, expected, atol=0.01)
