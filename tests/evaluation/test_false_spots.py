"""Counting the small spots that a model invents."""

import numpy as np
import pytest
from scipy import ndimage

from srdbm_dist import evaluate_model, load_config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.evaluation.false_spots import FalseSpotCounter
from tests.figures import skip_figures
from tests.support import MICRO, read_csv, read_json

SIDE = 60


def with_balls(volume, *balls):
    """Each is (centre, contrast), and 3 mm wide."""
    places = np.moveaxis(np.indices(volume.shape), 0, 3)
    return volume + sum(by * (np.linalg.norm(places - at, axis=3) <= 1.5) for at, by in balls)


@pytest.fixture
def scan(store):
    own = Store.open(store).scans("test")[0]
    return own.model_copy(update={"spacing": (1, 1, 1), "hr_window": (0, 1000)})


def test_only_spots_that_are_plain_to_see_and_not_in_the_truth_count(scan):
    slope = np.float32(300 + 5 * np.indices((SIDE,) * 3)[0])
    truth = with_balls(slope, ((10, 10, 10), 150), ((45, 45, 45), -150))
    spots = FalseSpotCounter(scan, truth, truth > 0)
    one = 1e6 / (SIDE - 6) ** 3
    for harmless in (truth, truth + 200, slope, ndimage.gaussian_filter(truth, 1)):
        assert spots.per_litre(harmless) == 0
    invented = with_balls(truth, ((30, 30, 30), 120), ((30, 10, 45), -120), ((45, 20, 20), 80))
    assert spots.per_litre(invented) == pytest.approx(2 * one)


def test_a_foreground_too_thin_for_a_spot_has_no_rate(scan):
    sheet = np.ones((20, 20, 3), np.float32)
    assert FalseSpotCounter(scan, sheet, sheet > 0).per_litre(sheet) is None


@pytest.mark.integration
@pytest.mark.lpips
@skip_figures()
def test_false_spots_are_reported_with_the_lesions(store, trained):
    out = evaluate_model(trained, store, "eval", load_config(MICRO, ["eval.lesions=true"]))
    rates = [row for row in read_csv(out / "volumes.csv") if row["method"] == "model"]
    mean = np.mean([float(row["false_spots_per_litre"]) for row in rates])
    found = read_json(out / "summary.json")["volumes"]["model"]["false_spots_per_litre"]
    assert mean > 0 and found == pytest.approx(mean)
    assert f"<td>{mean:.1f}</td>" in (out / "report.html").read_text()
