"""One cohort in many folder layouts gives the same subjects, with the advised settings."""

import re
import shlex
import sys

import numpy as np
import pytest

from srdbm_dist import load_config
from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.discovery.discover import discover_scans
from srdbm_dist.utils.grouping import group_by
from tests.data.folders import listing_of

pytestmark = pytest.mark.integration

# n is the person, v the visit and c the contrast. The settings are the truthful answers.
LAYOUTS = {
    "P{n:02}_{c}w.nii.gz": {},
    "{c}_{n:03}.nii": {},
    "{name}-{c}.nii": {},
    "{name}_v{v}_{c}_brain.nii": {},
    "{c}/{n:03}.nii": {},
    "{n:03}/{c}/image.nii": {},
    "{n:03}_2020010{v}_{c}.nii": {},
    "study7_P{n}_visit-{v}_{c}.nii": {},
    "P{n:02}_{v}/{c}.nii": {},
    "{n:03}_{letter}_{c}.nii": {"endings": "visits"},
    "{n:03}_{v}_{c}.nii": {"endings": "visits"},
    "P{n}{c}.nii": {},
    "{name}{c}w.nii": {},
    "{c}w{n:03}.nii": {},
    "sub{n}ses{v}{c}.nii": {},
    "{n:03}{letter}_{c}.nii": {"endings": "visits"},
    "sub{n}v{v}/{c}.nii": {"endings": "visits"},
    "{name}_{v}_{c}.nii": {"endings": "visits"},
    "{name}{v}/{c}.nii": {"endings": "visits"},
    "{name}_201{v}0101_{c}.nii": {"endings": "visits"},
    "201{v}0101_{name}_{c}.nii": {"endings": "visits"},
    "10{n}_20252_{v}_0/{c}/{c}.nii": {"endings": "visits"},
    "100{n}_{v}0000{n}_{c}.mha": {"endings": "visits"},
    "PPMI_30{n}_MR_{c}_br_raw_201{v}_S{v}{n}_I{v}{n}.nii": {"endings": "visits"},
    "{town}_{rank}_{c}.nii": {},
    "{rank}{half}_{c}.nii": {"endings": "subjects"},
    "0{site}-{n:04}_{c}.nii": {},
    "{site}{site}_{n}_{c}.nii": {"endings": "subjects"},
    "{group}/{n:03}/{c}.nii": {},
    "{group}/{n:03}_{c}.nii": {},
    "{group}/nifti/{name}/ses-{v}/{c}.nii": {},
    "{group}/{rank}/{c}.nii": {},
    "site{site}/{group}/s{n}/{c}.nii": {},
    "site{site}/s{rank}/{c}.nii": {"folders": "groups"},
    "{town}/{n:03}/{c}.nii": {"folders": "groups"},
    "{town}/{name}/{c}.nii": {"folders": "groups"},
    "{town}/{n:03}_{c}.nii": {"folders": "groups"},
    "{town}/00{n:05}/session_{v}/anat_1/{c}.nii": {},
    "{name}/{n}0{v}/{c}.nii": {"folders": "subjects"},
    "visit{v}/{n:03}/{c}.nii": {},
    "{season}/{n:03}/{c}.nii": {"folders": "visits"},
    "{n:03}/visit{v}/{n}_{v}_{c}.nii": {},
    "{group}/sub-{n:02}/ses-{v}/anat/sub-{n:02}_ses-{v}_{c}w.nii.gz": {},
    "sub-{n:02}_ses-{v}/mri/{c}.mgz": {},
    "subjects/{name}/mri/{c}.mgz": {},
    "Dataset001_X/images{use}/case_{n:03}_000{channel}.nii.gz": {},
    "IXI-{c}/IXI{n:03}-Guys-08{n:02}-{c}.nii.gz": {},
    "{grade}/Brats18_TCIA01_{n}_1/Brats18_TCIA01_{n}_1_{c}.nii.gz": {},
    "{grade}/brats_tcia_pat{n}_000{v}/VSD.Brain.XX.O.MR_{c}.{n}{v}/VSD.MR_{c}.{n}{v}.mha": {},
    "BraTS20_Training_{n:03}/BraTS20_Training_{n:03}_{c}.nii": {},
    "BraTS2021_{n:05}_{c}.nii.gz": {},
    "BraTS-GLI-{n:05}-00{v}/BraTS-GLI-{n:05}-00{v}-{c}w.nii.gz": {},
    "ADNI/002_S_{n:04}/{c}/200{v}-04-18_08_20_30.0/I1/ADNI_002_S_{n:04}_MR_{c}_S{v}_I1.nii": {},
    "ADNI_002_S_{n:04}_MR_{c}_br_raw_20060418193713091_1_S{n}{v}_I{n}{v}.nii": {},
    "disc{site}/OAS1_{n:04}_MR{v}/RAW/OAS1_{n:04}_MR{v}_{c}_anon.hdr": {},
    "OAS3{n:04}_MR_d000{v}/anat{channel}/sub-OAS3{n:04}_ses-d000{v}_{c}w.nii.gz": {},
}
NAMES = ["ash", "birch", "cedar", "elm", "fir", "hazel", "larch", "oak", "pine", "yew"]


def write_cohort(folder, layout, rng):
    """Returns each file's person and contrast."""
    truth, count = {}, rng.integers(6, 11)
    contrasts = ["T1", "T2"][: rng.integers(1, 3)]
    has_visits = re.search("{(v|letter|season)}", layout)
    for rank, n in enumerate(rng.choice(np.arange(10, 99), count, replace=False)):
        half = rank % 2
        facts = {
            "n": n,
            "rank": rank // 2 + 10,
            "name": NAMES[rank],
            "half": "MF"[half],
            "site": half + 1,
            "group": ("controls", "patients")[half],
            "town": ("Leuven", "Yale")[half],
            "grade": ("HGG", "LGG")[half],
            "use": "Tr" if rank > 1 else "Ts",
        }
        for v in range(1, 3 if has_visits and (rank < 2 or rng.random() < 0.5) else 2):
            facts |= {"v": v, "letter": "ab"[v - 1], "season": ("spring", "autumn")[v - 1]}
            for channel, c in enumerate(contrasts):
                truth[folder / layout.format(c=c, channel=channel, **facts)] = n, c
    for file in truth:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    return truth


def advised(question, answers):
    """Return the setting that a message offers: the true one if it is known, else the first."""
    offers = [re.findall(rf"input\.{key}={value}", question) for key, value in answers.items()]
    words = next(filter(None, offers), re.findall(r"input\.\w+=(?:'[^']*'|[^\s,:]+)", question))
    return shlex.split(words[0])[0]


def follow_advice(folder, answers=None):
    """Add the advised settings until discovery has no questions. Return entries and settings."""
    given = []
    while (listing := discover_scans(folder, load_config(None, given).input)).questions:
        given.append(advised(listing.questions[0], answers or {}))
        assert len(given) == len(set(given)), listing.questions
    assert not listing.mistakes and not listing.unusable
    return listing.entries, given


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_same_people_in_any_layout(tmp_path, layout):
    for seed in range(4):
        truth = write_cohort(tmp_path / str(seed), layout, np.random.default_rng(seed))
        entries, _ = follow_advice(tmp_path / str(seed), LAYOUTS[layout])
        wanted = [file for file, (_, contrast) in truth.items() if contrast == "T1"]
        people = group_by(wanted, lambda file, truth=truth: truth[file][0]).values()
        subjects = group_by(entries, lambda entry: entry.subject).values()
        assert {frozenset(e.path for e in own) for own in subjects} == set(map(frozenset, people))
        assert len({entry.id for entry in entries}) == len(wanted)


@pytest.mark.parametrize(
    ("endings", "taken"),
    [
        (["part-mag_T1w", "part-phase_T1w", "part-mag_T2w"], "part-mag_T1w"),
        (["run-2_T1w", "run-10_T1w", "run-11_T2w"], "run-10_T1w"),
        (["echo-1_MEGRE", "echo-10_MEGRE", "echo-2_MEGRE"], "echo-1_MEGRE"),
        (["T1w", "ce-gad_T1w", "T1w_ph", "T1w_seg"], "T1w"),
        (["acq-a b_T1w", "acq-long_T1w"], "acq-a b_T1w"),
    ],
)
def test_advice_leads_to_one_kind_of_scan(tmp_path, endings, taken):
    listing_of(tmp_path, [f"sub-{n}/anat/sub-{n}_{each}.nii" for n in "12" for each in endings])
    entries, _ = follow_advice(tmp_path)
    assert [entry.path.name for entry in entries] == [f"sub-{n}_{taken}.nii" for n in "12"]


@pytest.mark.parametrize(
    "names",
    [
        ["scan001", "scan002", "scan003"],
        ["siteA_scan001", "siteA_scan002", "siteB_scan001"],
        ["case_0000", "case_0001", "ctrl_0000", "ctrl_0001"],
        ["HC_01", "HC_02", "PD_01", "PD_02"],
        ["Prostate3T-01-0001", "Prostate3T-01-0002", "Prostate3T-03-0001"],
        ["m01", "m02", "t1", "t2", "t3", "v01"],
        ["red_ash", "red_oak", "white_fir"],
        ["20200101", "20200102", "a", "A"],
        ["Leuven_1", "Leuven_2", "Leuven_3", "Yale_4", "Yale_5", "Yale_6"],
        ["2019_0001", "2019_0002", "2019_0003", "2020_0001", "2020_0002"],
        ["3fa85f64", "3b1c09aa", "subject1", "PT1", "PT2"],
        ["SZ01", "SZ02", "SZ03", "BD01", "BD02", "BD03", "1KYHTM", "1VDBAJ"],
        ["sub-01a", "sub-01b", "sub-02a"],
        ["sub-HC-01", "sub-HC-02", "sub-pre", "sub-post"],
    ],
)
@pytest.mark.parametrize("form", ["{}.nii", "{}/image.nii"])
def test_names_that_only_look_related(tmp_path, names, form):
    listing = listing_of(tmp_path, [form.format(name) for name in names])
    assert sorted(entry.subject for entry in listing.entries) == sorted(names)


@pytest.mark.parametrize(
    ("forms", "taken"),
    [
        ("stir_{}.nii tse_{}.nii", "tse_{}.nii"),
        ("{0}/s{0}.nii {0}/wms{0}.nii {0}/c1s{0}.nii", "{0}/s{0}.nii"),
        ("volume-{}.nii segmentation-{}.nii", "volume-{}.nii"),
        ("img{}.nii label{}.nii", "img{}.nii"),
    ],
)
def test_a_word_before_the_number_makes_no_other_person(tmp_path, forms, taken):
    listing_of(tmp_path, [form.format(n) for n in (11, 12, 13) for form in forms.split()])
    entries, _ = follow_advice(tmp_path, {"endings": "visits"})
    assert [entry.path for entry in entries] == [tmp_path / taken.format(n) for n in (11, 12, 13)]


@pytest.mark.parametrize("name", ["s0{}.nii", "sub-0{}_T1w.nii"])
def test_files_with_spm_prefixes_belong_to_one_subject(tmp_path, name):
    names = [prefix + name.format(n) for n in (1, 2) for prefix in ("", "m", "wm", "c1", "mwp1")]
    assert "input.endings=visits" in listing_of(tmp_path, names).questions[0]
    listing = listing_of(tmp_path, endings="visits")
    people = group_by(listing.unsettled, lambda entry: entry.subject).values()
    assert [{entry.path.name for entry in own} for own in people] == [{*names[:5]}, {*names[5:]}]


@pytest.mark.parametrize(
    ("forms", "said"),
    [
        ("{0}/{0}_10{0}_t2w.mha {0}/{0}_20{0}_t2w.mha", "--write-manifest"),
        ("train/{}_T1.nii test/{}_T1.nii", "splits"),
    ],
)
def test_no_key_is_advised_that_would_leave_most_scans_out(tmp_path, forms, said):
    names = [form.format(n) for n in range(1011, 1016) for form in forms.split()]
    question = listing_of(tmp_path, names).questions[0]
    assert said in question and "input." not in question


def test_labels_and_templates_are_passed_over_and_a_named_side_file_is_taken(tmp_path):
    files = ("T1.mgz", "brainmask.mgz", "aseg.mgz", "aparc+aseg.mgz", "lh.ribbon.mgz")
    names = [f"{s}/mri/{file}" for s in ("ash", "elm", "fsaverage") for file in files]
    for options, file in [
        ({}, files[0]),
        ({"match": "*"}, files[0]),
        ({"match": "mask"}, files[1]),
    ]:
        entries = listing_of(tmp_path / "fs", names, **options).entries
        assert [(e.id, e.path.name) for e in entries] == [("ash", file), ("elm", file)]
    names = ["imagesTr/la_003.nii", "labelsTr/la_003.nii", "imagesTs/la_001.nii"]
    entries = listing_of(tmp_path / "task", names).entries
    assert [(e.id, e.split) for e in entries] == [("la_001", "test"), ("la_003", None)]


def test_a_pattern_names_subjects_and_sessions(tmp_path):
    names = ["xAAy1.nii", "xAAy2.nii", "xBBy1.nii"]
    listing = listing_of(tmp_path, names, subject=r"x([A-Z]+)y(?P<session>\d)")
    assert [entry.id for entry in listing.entries] == ["AA_1", "AA_2", "BB"]
    assert "xBBy1.nii" in listing_of(tmp_path, subject="AA").questions[0]


def test_every_contrast_can_be_taken_and_stays_with_its_person(tmp_path):
    listing = listing_of(tmp_path, ["a_T1.nii", "a_T2.nii", "b_T1.nii"], match="*")
    assert [(e.subject, e.session) for e in listing.entries] == [
        ("a", "t1"),
        ("a", "t2"),
        ("b", ""),
    ]
    assert "input.match='*'" in listing_of(tmp_path, pick="last").questions[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout", ["{n}_T1.hdr {n}_T1.img {n}_T2.nii", "Yale/{n}/t1.nii a/{n}.nii"]
)
def test_the_work_grows_in_proportion(tmp_path, layout):
    """Counted in calls, which unlike seconds are the same on any machine."""
    calls = []
    for count in (30, 240):
        names = [name for n in range(count) for name in layout.format(n=1000 + n).split()]
        listing_of(tmp_path / str(count), names)
        calls.append(0)
        sys.setprofile(lambda *_: calls.append(calls.pop() + 1))
        try:
            discover_scans(tmp_path / str(count), InputConfig(pick="first"))
        finally:
            sys.setprofile(None)
    assert calls[1] < 8.5 * calls[0]
