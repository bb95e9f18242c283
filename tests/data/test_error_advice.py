"""Following the advice in an error from `prepare` leads to the intended store."""

import re
from pathlib import Path

import pytest

from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError
from tests.data.folders import prepare
from tests.io.dicom_writer import edit, write_series
from tests.support import phantom, save

PHASE = ["ORIGINAL", "PRIMARY", "P"]


def refusal(*settings):
    with pytest.raises(UserError) as caught:
        prepare("scans", *settings)
    assert not Path("store").exists()
    return str(caught.value)


@pytest.mark.parametrize(
    ("settings", "advised", "answer"),
    [
        (["input.max_voxels=999"], "input.max_voxels", ["input.max_voxels=1e5"]),
        (["data.trim_slices=11"], "data.trim_slices", ["data.trim_slices=2"]),
        (["data.max_background=0.1"], "data.max_background", ["data.max_background=0.9"]),
        (["input.subject=(p[01])"], "input.subject", ["input.subject=(p[0-9])"]),
    ],
)
def test_changing_the_advised_limit_succeeds(tmp_path, settings, advised, answer):
    for n in range(3):
        save(tmp_path / "scans" / f"p{n}.nii", phantom(n))
    assert advised in refusal(*settings)
    assert sorted(prepare("scans", *answer)) == ["p0", "p1", "p2"]


def test_advice_leads_from_files_named_like_masks_to_a_store(tmp_path):
    save(tmp_path / "scans" / "p0" / "brainmask.nii", phantom(0))
    save(tmp_path / "scans" / "p1" / "brainmask.nii", 0 * phantom(1))
    given = []
    for advised, answer in [
        ("input.match", "input.match=brainmask"),
        ("input.skip_bad=true", "input.skip_bad=true"),
        ("data.split", "data.split=1,0,0"),
    ]:
        assert advised in refusal(*given)
        given.append(answer)
    assert prepare("scans", *given) == {"p0": ("p0", "train")}


@pytest.mark.slow
@pytest.mark.integration
def test_advice_leads_to_one_series_repeat_and_echo(tmp_path):
    series = [("t1", 1, {}), ("t1", 2, {}), ("t1", 3, {"ImageType": PHASE}), ("t2", 4, {})]
    for person in range(2):
        for description, number, tags in series:
            for echo in (1, 2):
                voxels = phantom(person, (16, 16, 8)).clip(0, 1) * (100 * number + 10 * echo) + 5
                voxels[8, 8, 4] -= person
                folder = tmp_path / "scans" / f"p{person}"
                files = write_series(folder, voxels, description, 10 * echo + number, f"p{person}")
                uid = f"1.2.{person + 1}.{number}"
                edit(files, SeriesInstanceUID=uid, SeriesNumber=number, EchoTime=echo, **tags)
    assert "input.series" in refusal()
    given = ["input.series=t1"]
    given.append(re.search(r"input\.pick=\w+", refusal(*given))[0])
    listed = refusal(*given)
    assert "input.volume" in listed
    given.append("input.volume=" + re.search(r"(\d):.* 2 ms", listed)[1])
    assert sorted(prepare("scans", *given)) == ["p0", "p1"]
    for scan in Store.open(Path("store")).contents.scans:
        assert scan.hr_window[1] == pytest.approx(2 * 220, abs=3)


@pytest.mark.integration
def test_input_subject_separates_folders_with_one_patient_id(cli, tmp_path):
    for n, patient in enumerate("aab"):
        write_series(tmp_path / "scans" / f"x{n}", phantom(n), patient=patient, study=n + 1)
    assert "input.subject" in cli("prepare", "scans", "--write-manifest", "m.csv")
    assert {subject for subject, _ in prepare("scans", "input.subject=x.").values()} == {
        "x0",
        "x1",
        "x2",
    }
