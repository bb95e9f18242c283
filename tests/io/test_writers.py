"""Prediction names, writes and recognises its results only through a writer."""

import pickle
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from srdbm_dist import load_config, load_model
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.inference.batch_prediction import predict_items
from srdbm_dist.inference.output_grid import PredictionOptions
from srdbm_dist.inference.output_paths import plan_items
from srdbm_dist.inference.predict import OutputPaths, Predictor, check_output_paths
from srdbm_dist.io.scan import Scan
from srdbm_dist.io.writers import NiftiWriter, ResultOrigin, ResultWriter
from srdbm_dist.utils.files import json_digest
from tests.support import phantom, save

CONFIG = load_config(None, ["data.factor=2"])
STEMS = ["a.v2", "inner/b"]


@dataclass(frozen=True)
class NumpyWriter(ResultWriter):
    """Voxels in a .npy file, and the stamp in a text file beside it."""

    def check_target(self, path):
        if path.suffix != ".npy":
            raise UserError(f"{path} is not a NumPy file name.")

    def result_path(self, folder, stem, source, *, is_interval):
        return folder / f"{stem}.npy"

    def write(self, path, scan, origin):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".txt").unlink(missing_ok=True)
        np.save(path, scan.volume.voxels)
        path.with_suffix(".txt").write_text(origin.stamp)

    def read_stamp(self, path):
        stamp = path.with_suffix(".txt")
        return stamp.read_text() if path.exists() and stamp.exists() else None


AS_NUMPY = PredictionOptions(writer=NumpyWriter())


def lr(seed):
    return phantom(seed, (12, 11, 5))


@pytest.fixture
def scans(tmp_path):
    for seed, stem in enumerate(STEMS):
        save(tmp_path / "scans" / f"{stem}.nii", lr(seed))
    return Path("scans")


def predict(scans, options=AS_NUMPY):
    items = plan_items([scans], ("high", None, None), CONFIG.input, options)
    return predict_items(Predictor.build("tricubic", CONFIG, options, has_intervals=False), items)


def test_another_writer_names_and_writes_every_result(scans):
    results = predict(scans)
    assert results == [Path(f"high/{stem}.npy") for stem in STEMS]
    written = {path for path in Path("high").rglob("*") if path.is_file()}
    assert written == {*results, *(path.with_suffix(".txt") for path in results)}
    model = load_model("tricubic", CONFIG)
    for seed, result in enumerate(results):
        np.testing.assert_allclose(np.load(result), model.upsample(lr(seed)), atol=1e-3)


def test_another_writer_names_the_intervals_and_checks_the_targets(scans):
    items = plan_items([scans], ("high", "intervals", None), CONFIG.input, AS_NUMPY)
    assert [item.targets.interval for item in items] == [Path(f"intervals/{s}.npy") for s in STEMS]
    with pytest.raises(UserError, match="not a NumPy file name"):
        check_output_paths([OutputPaths(Path("high.nii.gz"))], [], AS_NUMPY)


def test_a_finished_result_is_skipped_and_a_stale_one_is_made_again(scans):
    finished, stale = predict(scans)
    for result in (finished, stale):
        result.write_bytes(b"untouched")
    save(scans / f"{STEMS[1]}.nii", lr(9))
    assert predict(scans) == [finished, stale]
    assert finished.read_bytes() == b"untouched"
    assert np.load(stale).shape == (24, 22, 10)


def test_the_result_of_a_different_scan_is_kept(scans, tmp_path):
    result = predict(scans)[0]
    before = result.read_bytes()
    with pytest.raises(UserError, match="another scan's result"):
        predict(save(tmp_path / "other" / f"{STEMS[0]}.nii", lr(9)))
    assert result.read_bytes() == before


def test_the_stamp_is_the_same_in_every_format(scans):
    for nifti, numpy in zip(predict(scans, PredictionOptions()), predict(scans), strict=True):
        stamp = NiftiWriter().read_stamp(nifti)
        assert stamp.startswith("srdbm ") and stamp == NumpyWriter().read_stamp(numpy)


@pytest.mark.parametrize("name", ["result.nii", "result.nii.gz"])
def test_nifti_keeps_the_stamp_in_its_description(name):
    origin = ResultOrigin("srdbm a b c", Path("scan.nii"), {})
    NiftiWriter().write(Path(name), Scan(Volume(lr(0), np.eye(4))), origin)
    assert nib.load(name).header["descrip"].item() == b"srdbm a b c"
    assert NiftiWriter().read_stamp(Path(name)) == "srdbm a b c"


def test_a_missing_damaged_or_foreign_nifti_file_has_no_stamp():
    Path("damaged.nii").write_bytes(b"not a scan")
    foreign = nib.Nifti1Image(lr(0), np.eye(4))
    foreign.header["descrip"] = b"\xff\xfe"
    nib.save(foreign, "foreign.nii")
    for name in ("missing.nii", "damaged.nii", "foreign.nii"):
        assert NiftiWriter().read_stamp(Path(name)) is None


@pytest.mark.parametrize(
    ("arguments", "digest"),
    [((None, None, None, None), "494e5f8b"), ((1, None, 4.0, 2.0), "d4d38040")],
)
def test_only_another_writer_changes_the_hash_that_queued_jobs_hold(arguments, digest):
    nifti = PredictionOptions.parse(CONFIG, *arguments)
    numpy = replace(nifti, writer=NumpyWriter())
    assert json_digest(str(nifti))[:8] == digest
    assert str(numpy) == str(nifti).removesuffix(")") + ", writer=NumpyWriter())"
    for options in (nifti, numpy):
        copy = pickle.loads(pickle.dumps(options))
        assert copy == options and str(copy) == str(options)
