"""Prediction when float16 overflows, memory runs out, or the GPU cannot be used."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from srdbm_dist import load_config, load_model
from srdbm_dist.errors import NotFinite, OutOfMemory
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.models.runtime import devices
from tests.messages import lines_naming
from tests.parts import BY_FOUR, untrained_slab_model
from tests.support import phantom, save

LR = phantom(0, (30, 28, 12))


def slab_model(precision="fp32", gain=1, *settings):
    method, network = untrained_slab_model((4, 4, 4), "method.terminal_share=1", *settings)
    network.stem.weight *= gain
    network.head.weight /= gain
    sample = load_config(None, [f"sample.precision={precision}", "sample.steps=1"]).sample
    return TrainedModel.from_weights(
        method, network.state_dict(), BY_FOUR, sample, torch.device("cpu")
    )


def within_memory(model, most, size):
    """Returns the model on a device that holds inputs of at most that size."""

    def generator(x, *more, **named):
        if size(x) > most:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return model.generator(x, *more, **named)

    return replace(model, generator=generator)


@pytest.mark.parametrize("clip", ["true", "false"])
def test_an_overflow_in_float16_is_done_again_in_float32(clip, capfd, caplog):
    lr = phantom(0, (8, 8, 6))
    half, single = (slab_model(each, 1e6, f"method.clip={clip}") for each in ("fp16", "fp32"))
    np.testing.assert_array_equal(half.upsample(lr), single.upsample(lr))
    assert "sample.precision=fp32" in caplog.text + capfd.readouterr().err
    with pytest.raises(NotFinite):
        slab_model("fp32", np.inf, f"method.clip={clip}").upsample(lr)


def test_tiles_halve_until_they_fit():
    model = slab_model()
    squeezed = within_memory(model, LR.size // 2, torch.numel)
    np.testing.assert_allclose(squeezed.upsample(LR), model.upsample(LR), atol=0.01)
    with pytest.raises(OutOfMemory, match=r"sample\.device=cpu"):
        within_memory(model, 10, torch.numel).upsample(LR)


def test_batches_halve_until_they_fit(trained):
    model = load_model(trained, load_config(None, ["sample.batch=7", "sample.precision=fp32"]))
    lr = phantom(0, (6, 6, 9))
    np.testing.assert_allclose(
        within_memory(model, 2, len).upsample(lr), model.upsample(lr), atol=0.01
    )
    with pytest.raises(OutOfMemory, match=r"sample\.tile"):
        within_memory(model, 0, len).upsample(lr)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a usable GPU")
def test_gpus_that_torch_cannot_use_are_not_passed_over(cli, trained, tmp_path, monkeypatch):
    scan = save(tmp_path / "low.nii", phantom(0, (6, 6, 4)), np.diag([4, 4, 4, 1]))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")
    devices._warn_once.cache_clear()
    output = cli("predict", trained, scan, "--out", "a.nii")
    assert lines_naming(output, "Warning", "GPU")
    monkeypatch.setenv("SLURM_JOB_GPUS", "0")
    assert "sample.device=cpu" in cli("predict", trained, scan, "--out", "b.nii", code=2)
    devices._warn_once.cache_clear()
    assert "GPU" not in cli("predict", trained, scan, "--out", "b.nii", "sample.device=cpu")
