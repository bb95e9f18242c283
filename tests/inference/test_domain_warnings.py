"""A scan that is unlike a model's training scans is warned of, and one like them is not."""

import json
import shutil

import numpy as np
import pytest

from srdbm_dist import load_config, load_model, prepare_store, train_model
from srdbm_dist.inference.domain_warnings import result_warnings
from tests.messages import lines_naming, warnings_in
from tests.support import ANY, SLAB, phantom, save

FOUR = np.diag([4, 4, 4, 1])


@pytest.fixture(scope="module")
def one_factor(store, tmp_path_factory):
    return train_model(store, tmp_path_factory.mktemp("run"), load_config(SLAB))


def usual():
    return phantom(9, (40, 36, 24)).reshape(10, 4, 9, 4, 6, 4).mean((1, 3, 5))


def noisy(scan, sigma):
    return np.abs(scan + sigma * np.random.default_rng(0).standard_normal(scan.shape, np.float32))


def warnings(cli, tmp_path, model, scan, affine, *more):
    save(tmp_path / "lr.nii", scan, affine)
    output = cli("predict", model, "lr.nii", "--out", "hr.nii", "--uncertainty", "u.nii", *more)
    return "\n".join(warnings_in(output))


def test_a_fixed_factor_model_warns_of_unmasked_and_noisy_scans(cli, one_factor, tmp_path):
    assert not warnings(cli, tmp_path, one_factor, usual(), FOUR)
    raw = warnings(cli, tmp_path, one_factor, noisy(usual(), 1), FOUR)
    assert lines_naming(raw, "lr.nii", "not masked") and "noise" not in raw
    assert lines_naming(raw, "u.nii", "calibrated")
    rough = warnings(cli, tmp_path, one_factor, noisy(usual(), 300) * (usual() > 0), FOUR)
    assert lines_naming(rough, "noise", "%") and "masked" not in rough


def test_a_consistency_error_far_above_the_validation_scans_is_warned_of(cli, one_factor, tmp_path):
    card = shutil.copytree(one_factor / "model", tmp_path / "exact") / "config.json"
    content = json.loads(card.read_text())
    assert 0.005 < content["domain"]["disagreement"] < 0.3
    content["domain"]["disagreement"] /= 10
    del content["checksum"]
    card.write_text(json.dumps(content))
    limit = f"{content['domain']['disagreement']:.2%}"
    assert lines_naming(warnings(cli, tmp_path, "exact", usual(), FOUR), "lr.nii", limit)


def test_noise_that_an_any_spacing_model_removes_is_no_consistency_error():
    domain = load_model("builtin").card.domain.model_copy(update={"disagreement": 0.002})
    clean = np.float32(np.indices((40, 40, 8)).sum(0) * 10 + 500)  # its window is about 800
    assert result_warnings(0.03, clean, domain) and not result_warnings(0.005, clean, domain)
    assert not result_warnings(0.03, noisy(clean, 35), domain)
    assert result_warnings(0.15, noisy(clean, 35), domain)


@pytest.mark.integration
def test_an_any_spacing_model_warns_of_spacings_and_noise_beyond_its_training(
    cli, any_spacing, tmp_path
):
    def said(scan, spacing, *more):
        return warnings(cli, tmp_path, any_spacing, scan, np.diag([*spacing, 1]), *more)

    scan = phantom(9, (40, 36, 8))
    assert not said(scan, (0.5, 0.5, 6), "--spacing", 1) and not said(noisy(scan, 20), (1, 1, 3))
    assert lines_naming(said(scan, (1, 1, 12)), "1 × 1 × 12 mm", 10)
    assert not said(scan, (0.5, 0.5, 3), "--spacing", 0.5)
    assert lines_naming(said(scan, (0.4, 0.4, 3), "--spacing", 0.4), "0.4 × 0.4 × 0.4 mm", " 1 mm")
    assert lines_naming(said(noisy(scan, 250), (1, 1, 3)), "noise", "%")


@pytest.mark.slow
@pytest.mark.integration
def test_an_any_spacing_model_knows_the_long_voxels_of_its_own_store(cli, tmp_path):
    for n in range(3):
        save(tmp_path / "scans" / f"p{n}.nii", phantom(n), np.diag([0.6, 0.6, 1.5, 1]))
    prepare_store(tmp_path / "scans", tmp_path / "store", load_config(ANY))
    config = load_config(ANY, ["train.steps=1", "acquisition.max_enlargement=1"])
    run = train_model(tmp_path / "store", tmp_path / "run", config)

    def said(wanted):
        scan, affine = phantom(9, (40, 36, 8)), np.diag([0.6, 0.6, 3, 1])
        return warnings(cli, tmp_path, run, scan, affine, f"data.spacing={wanted}")

    assert "0.6 × 0.6 × 1.5 mm" not in said("0.6,0.6,1.5")
    assert "0.3 × 0.3 × 1.5 mm" in said("0.3,0.3,1.5")
    assert "0.6 × 0.6 × 0.6 mm" in said("0.6,0.6,0.6")
