"""A newly registered method can be trained, resumed, evaluated and used to predict."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import ndimage
from torch import nn

from srdbm_dist import load_config, load_model
from srdbm_dist.config import method_specs
from srdbm_dist.config.method_specs.spec import MethodSpec, Slabs, multiple_of
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.models import factory
from srdbm_dist.models.methods.base import Method, Restored
from srdbm_dist.models.methods.losses import pixel_losses
from tests.figures import skip_figures
from tests.messages import lines_naming
from tests.support import assert_identical, phantom, read_json, rewind, save

SETTINGS = (
    *("train.steps=40", "train.checkpoint_every=30", "train.global_batch=4", "train.crop=16"),
    *("train.lr=1e-2", "train.warmup_steps=2", "network.width=4", "train.validation_slices=2"),
    *("train.precision=fp32", "sample.precision=fp32"),
)
LR = phantom(5, (15, 11, 6))


class Regression(Method):
    def losses(self, part, networks, batch):
        return pixel_losses(self.config, networks, batch, self.restore(networks[part], batch, 1))


class Sharpener(Regression):
    description = MethodSpec(
        "sharpener",
        "Slice sharpener",
        keys=("network.width", "method.l1_weight", "method.l1_smoothing"),
        problems=lambda settings: multiple_of("network.width", settings.network.width, "two", 2),
        caveats=["It sees no further than two pixels."],
    )

    def build_generator(self, trained_on):
        width = self.network.width
        return nn.Sequential(nn.Conv2d(1, width, 5, padding=2), nn.Conv2d(width, 1, 1))


class Deblurrer(Regression):
    """Filters the LR slab, and interpolates that linearly to wherever the HR voxels are."""

    description = MethodSpec(
        "deblurrer",
        "Slab deblurrer",
        keys=("network.width", "method.l1_weight", "method.l1_smoothing"),
        slabs=Slabs(margin=1, reach=lambda *_: 1, bytes_per_voxel=lambda *_: 1000),
        takes_any_geometry=True,
    )

    def build_generator(self, trained_on):
        width = self.network.width
        return nn.Sequential(nn.Conv3d(1, width, 3, padding=1), nn.Conv3d(width, 1, 1))

    def restore(self, generator, batch, steps):
        image = batch["lr"] + generator(batch["lr"]) / 10
        for along in batch.geometries[0].positions():
            weights = (1 - np.abs(along[:, None] - np.arange(image.shape[2]))).clip(min=0)
            image = torch.tensordot(image, torch.tensor(weights).to(image), dims=([2], [1]))
        return Restored(image)


@pytest.fixture(autouse=True)
def registered():
    before = list(method_specs.METHOD_SPECS), list(factory.METHODS)
    factory.register(Sharpener)
    factory.register(Deblurrer)
    yield
    method_specs.METHOD_SPECS[:], factory.METHODS[:] = before


def train(cli, store, out, name, *more, code=0):
    with open("mine.yaml", "w") as file:  # noqa: PTH123
        file.write(f"method.name: {name}")
    return cli("train", store, "--out", out, "-c", "mine.yaml", *SETTINGS, *more, code=code)


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
@pytest.mark.parametrize(
    "method", [Sharpener.description, Deblurrer.description], ids=["slice", "slab"]
)
@skip_figures()
def test_it_trains_resumes_registers_evaluates_and_predicts(cli, client, store, tmp_path, method):
    assert "Warning" not in train(cli, store, "run", method.name, "--register", "new")
    rewind(shutil.copytree(tmp_path / "run", tmp_path / "resumed"))
    output = train(cli, store, "resumed", method.name, "tracking.enabled=false")
    assert lines_naming(output, "Resuming", "step 30")
    assert_identical(tmp_path / "resumed", tmp_path / "run")

    cli("evaluate", "models:/new/1", store, "--out", "eval", "--jobs", 1, "eval.slice_stride=5")
    summary = read_json(tmp_path / "eval/summary.json")
    assert summary["metrics"]["psnr"]["mean"] > summary["baselines"]["bicubic"]["psnr"]["mean"] - 1
    assert (summary["warnings"], summary["cost"]["steps"]) == (list(method.caveats), 1)
    assert f"<b>{method.label}</b>" in (tmp_path / "eval/report.html").read_text()
    assert f"method: {method.label}\n" in cli("models", "show", "new")

    save(tmp_path / "lr.nii", LR, np.diag([4, 4, 4, 1]))
    cli("predict", "models:/new/1", "lr.nii", "--out", "hr.nii")
    np.testing.assert_array_equal(nib.load("hr.nii").get_fdata(), load_model("run").upsample(LR))


def test_its_description_decides_what_is_refused_and_warned_of(cli, store):
    for settings, names in {
        "sharpener network.width=3": ("network.width", 3, "two"),
        "sharpener method.uncertainty=scale": ("method.uncertainty", "Slice sharpener"),
        "deblurrer method.uncertainty=scale": ("method.uncertainty", "Slab deblurrer"),
    }.items():
        assert lines_naming(train(cli, store, "run", *settings.split(), code=2), *names)
    output = train(cli, store, "run", "deblurrer", "train.flips=0", "network.blocks=3", "--dry-run")
    assert output.count("Warning") == 1 and lines_naming(output, "Warning", "network.blocks=3")


@pytest.mark.integration
def test_tiles_and_flips_follow_a_geometry_that_no_factor_describes(cli, store, tmp_path):
    train(cli, store, "run", "deblurrer", "tracking.enabled=false")
    by = Degradation((2.5, 1, 4.8), (2.5, 1, 4), "gaussian")
    geometry = Geometry(by, LR.shape, (36, 11, 27), origin=(0.25, 0, 1.6))
    places = np.meshgrid(
        (np.arange(36) - 0.25) / 2.5, np.arange(11), (np.arange(27) - 1.6) / 4.8, indexing="ij"
    )

    def model(*settings):
        loaded = load_model("run", load_config(None, ["sample.precision=fp32", *settings]))
        return replace(loaded, preprocessing=None)  # so that the network is given the whole volume

    def filtered(lr):
        window = Window.of(lr)
        padded = torch.tensor(np.pad(window.normalise(lr), 1, "edge"))[None, None]
        return window.restore((padded + model().generator(padded) / 10)[0, 0].numpy())

    def expected(padded):
        return ndimage.map_coordinates(padded, np.add(places, 1), order=1)

    whole, mirrored = expected(filtered(LR)), expected(filtered(LR[:, :, ::-1])[:, :, ::-1])
    for settings, result in (
        ([], whole),
        (["sample.memory_gb=1e-4"], whole),
        (["sample.flips=2"], (whole + mirrored) / 2),
    ):
        voxels = model(*settings).restore(LR, geometry).voxels
        np.testing.assert_allclose(voxels, result.clip(min=0), atol=0.01)
    save(tmp_path / "lr.nii", LR, np.diag([4, 4, 4, 1]))
    cli("predict", "run", "lr.nii", "--out", "hr.nii", "data.factor=2,1,3")
    assert nib.load("hr.nii").header.get_zooms() == pytest.approx((2, 4, 4 / 3))
