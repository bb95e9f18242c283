"""The report's paragraph for the methods of a paper says only what is true of each evaluation."""

from types import SimpleNamespace

import pytest

from srdbm_dist import load_config
from srdbm_dist.evaluation.methods_paragraph import write_methods_paragraph
from srdbm_dist.models.card import BUILTIN_FOLDER, ModelCard, ParentReference
from srdbm_dist.tracking.model_files import build_training_record

BUILTIN = ModelCard.read(BUILTIN_FOLDER)


def paragraph(card=None, method=None, acquired=(False, False), **entries):
    """Return the paragraph for two scans of one subject."""
    summary = {
        "method": method,
        "settings": {"eval.split": "test", "eval.slice_stride": 1}
        | {"sample.flips": [], "sample.consistent": False},
        "cost": {"parameters": 12345, "steps": 10},
        "data": {},
        "subjects": 1,
        "slices": 40,
        "seen_scans": [],
        "metrics": dict.fromkeys(("psnr", "ssim", "gmsd", "lpips", "psnr_mask")),
        "baselines": {"bicubic", "tricubic"} - {method},
        "code_version": "9.9",
    }
    scans = [
        SimpleNamespace(is_acquired=flag, movement_mm=2.0 if flag else None) for flag in acquired
    ]
    return write_methods_paragraph(summary | entries, card, scans)


def card_of(preset, metadata=None, **fields):
    """Return the card of a model that a preset trained for 50 steps."""
    config = load_config(preset)
    domain = BUILTIN.domain.model_copy(update={"acquisition": None})
    own = {"method": config.method, "network": config.network, "domain": domain}
    record = build_training_record(config, metadata or {})
    return BUILTIN.model_copy(update=own | {"training": record, "steps_trained": 50} | fields)


@pytest.mark.parametrize(
    ("method", "phrase"),
    [("bicubic", "within each slice"), ("tricubic", "three axes"), ("one-slice-ceiling", "bound")],
)
def test_a_method_without_weights_is_not_said_to_be_trained(method, phrase):
    text = paragraph(method=method)
    assert phrase in text and "train" not in text and "sampling step" not in text
    assert "2 scans of 1 subject." in text and "PSNR, SSIM, GMSD and LPIPS on 40 slices," in text


def test_acquired_inputs_are_not_said_to_be_simulated():
    text = paragraph(method="bicubic", acquired=(True, True))
    assert "simulated" not in text and "registered" in text and "mean intensity" in text
    assert "registered" not in paragraph(method="bicubic")
    data = {"slice_spacing": 6, "thickness": 5, "kernel": "gaussian", "noise": 0.02}
    text = paragraph(method="bicubic", acquired=(True, False), data=data)
    assert "other inputs were simulated as slices of 5 mm every 6 mm" in text
    assert "2% Rician" in text and "4 × 4" not in text


def test_only_a_diffusion_model_has_sampling_steps():
    assert "10 sampling steps" in paragraph(card_of("srdbm"))
    for preset in ("fast", "pix2pix", "swinir"):
        assert "sampling step" not in paragraph(card_of(preset))
    assert "not the authors' model" in paragraph(card_of("emamba"))


def test_the_unflipped_input_is_not_counted_as_a_flip():
    settings = {"eval.split": "test", "eval.slice_stride": 1, "sample.consistent": False}
    text = paragraph(BUILTIN, settings=settings | {"sample.flips": [0]})
    assert "the input and its 1 mirror image." in text


def test_an_old_card_gives_no_invented_facts():
    text = paragraph(BUILTIN.model_copy(update={"training": None}))
    assert "on 19 scans." in text and "randomly simulated" in text
    assert not any(word in text for word in ("learning rate", "PyTorch", "None", "seed"))


def test_the_history_of_a_model_is_told():
    parent = ParentReference(label="builtin", weights_sha256="0")
    ending = {"reason": "patience", "step": 80, "model_step": 50}
    text = paragraph(card_of("fast", {"ending": ending}, parent=parent), seen_scans=["a"])
    for phrase in ("fine-tuned", "stopped at step 80", "step 50 had the best", "included 1 of"):
        assert phrase in text
    record = build_training_record(load_config("bridge"), {"total_steps": 50}, card_of("fast"))
    text = paragraph(card_of("bridge", training=record, steps_trained=100))
    assert "100 steps on 19 scans. 50 of these steps" in text and "checkpoint" not in text
    assert "checkpoint at step 50" in paragraph(card_of("fast", {"total_steps": 90}))
