"""PSNR, SSIM, GMSD and LPIPS against check values, and installing the LPIPS weights."""

import io
import pickle

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from srdbm_dist.errors import UserError
from srdbm_dist.metrics.image_quality import gmsd, psnr, ssim
from srdbm_dist.metrics.lpips import Lpips
from srdbm_dist.metrics.lpips_weights import ArrayUnpickler, install_weights


@pytest.mark.lpips
@pytest.mark.parametrize(
    ("side", "expected"),
    [(256, (18.9573, 0.680372, 0.098017, 0.88800)), (384, (18.9553, 0.679789, 0.102958, 0.85372))],
)
def test_check_values(side, expected):
    i, j = np.indices((side, side))
    x = 0.5 + 0.5 * np.sin(i / 5) * np.cos(j / 7)
    y = x[i // 4 * 4, j // 4 * 4]
    tensors = (torch.tensor(2 * image - 1, dtype=torch.float32)[None, None] for image in (x, y))
    assert psnr(x, y) == pytest.approx(expected[0], abs=5e-5)
    assert ssim(x, y) == pytest.approx(expected[1], abs=1e-6)
    assert gmsd(x, y) == pytest.approx(expected[2], abs=1e-6)
    assert Lpips()(*tensors).item() == pytest.approx(expected[3], abs=2e-5)


def test_blank_slices_score_finitely():
    blank = np.zeros((13, 15))
    assert (psnr(blank, blank), ssim(blank, blank), gmsd(blank, blank)) == (100, 1, 0)


@pytest.mark.lpips
@pytest.mark.parametrize("side", [12, 64])
def test_lpips_has_finite_gradients_on_blank_images(side):
    blank = torch.full((1, 1, side, side), -1.0, requires_grad=True)
    Lpips()(blank, torch.rand(1, 1, side, side)).sum().backward()
    assert blank.grad.isfinite().all()


def test_missing_weights_are_never_replaced_by_random_ones(tmp_path, monkeypatch):
    monkeypatch.setenv("SRDBM_CACHE", str(tmp_path))
    with pytest.raises(UserError, match="srdbm weights"):
        Lpips()


def test_the_official_files_install(lpips_weights, tmp_path, monkeypatch):
    ours, alexnet, linear = load_file(lpips_weights["alexnet"]), {}, {}
    for layer, position in enumerate((0, 3, 6, 8, 10)):
        for part in ("weight", "bias"):
            alexnet[f"features.{position}.{part}"] = ours[f"convs.{layer}.{part}"]
        linear[f"lin{layer}.model.1.weight"] = ours[f"importance.{layer}"].view(1, -1, 1, 1)
    torch.save(alexnet, "alexnet.pth")
    torch.save(linear, "alex.pth")
    monkeypatch.setenv("SRDBM_CACHE", str(tmp_path / "cache"))
    with pytest.raises(UserError, match=r"alex\.pth.*AlexNet"):
        install_weights([tmp_path / "alex.pth"])
    (installed,) = install_weights([tmp_path / "alex.pth", tmp_path / "alexnet.pth"])
    torch.testing.assert_close(load_file(installed), ours)


def test_only_arrays_are_unpickled():
    with pytest.raises(pickle.UnpicklingError, match=r"builtins\.range"):
        ArrayUnpickler(io.BytesIO(pickle.dumps(range(3)))).load()
