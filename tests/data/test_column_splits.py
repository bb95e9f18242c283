"""Splits and folds that are stratified by a manifest's column, or that hold its values out."""

import math
import shutil
from collections import Counter
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from srdbm_dist import evaluate_model, load_config, load_model, prepare_store, train_model
from srdbm_dist.config.sections import SPLITS, ColumnFold, Fold
from srdbm_dist.data.column_splits import subject_values
from srdbm_dist.data.splits import (
    assign_splits,
    assign_stratified_splits,
    held_out_groups,
    held_out_stratified,
    held_out_subjects,
)
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError
from srdbm_dist.tracking.tags import evaluation_tags
from tests.messages import has_line, mentions, warnings_in
from tests.support import MICRO, phantom, read_csv, read_json, rewind, save, write_manifest

SITES = ["Oslo", "Oslo", "Oslo", "Oslo", "Köln", "Köln", "Bern", "Bern"]
HEADER = ("subject", "path", "Site", "split")
sizes_of_strata = st.lists(st.integers(1, 30), min_size=1, max_size=12)


def strata_of(sizes):
    return {f"p{n}-{k}": f"site{k}" for k, size in enumerate(sizes) for n in range(size)}


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    return [save(folder / f"p{n}.nii", phantom(n, shape=(16, 16, 12))) for n in range(10)]


@pytest.fixture
def cohort(scans, tmp_path):
    """Writes a manifest with one scan for each site given. A row may be (subject, site, split)."""

    def write(sites=SITES, first=0):
        rows = []
        for n, row in enumerate(sites, first):
            subject, site, split = (f"p{n}", row, "") if isinstance(row, str) else row
            rows.append((subject, scans[n], site, split))
        return write_manifest(tmp_path / "cohort.csv", rows, HEADER)

    return write


@pytest.fixture
def set_sites(store, manifest, tmp_path):
    """Gives the four training and validation subjects of a copy of the shared store their sites."""
    copy = shutil.copytree(store, tmp_path / "store")

    def write(sites):
        rows = [
            (row["subject"], manifest.parent / row["path"], site, row["split"])
            for row, site in zip(read_csv(manifest), [*sites, "", ""], strict=True)
        ]
        listed = write_manifest(tmp_path / "sites.csv", rows, HEADER)
        return prepare_store(listed, copy, load_config(MICRO))

    return write


def test_without_a_column_the_splits_and_folds_are_those_of_the_releases():
    subjects = [f"s{n}" for n in range(12)]
    splits = assign_splits(subjects, {}, (7, 1, 2), 3)
    expected = {"s1": "test", "s3": "val", "s8": "test"}  # from the code of 596848c
    assert {name: split for name, split in splits.items() if split != "train"} == expected
    assert held_out_subjects(subjects, Fold(1, 3), 3) == {"s0", "s3", "s10", "s7"}


@given(sizes_of_strata, st.sampled_from([(7, 1, 2), (0.6, 0.1, 0.3), (4, 0, 1)]), st.integers(0, 9))
def test_each_stratum_and_the_whole_cohort_are_split_in_proportion(sizes, shares, seed):
    strata = strata_of([*sizes, 10])
    splits = assign_stratified_splits(strata, {}, shares, seed)
    assert splits == assign_stratified_splits(dict(reversed(strata.items())), {}, shares, seed)
    counts = Counter((strata[name], splits[name]) for name in strata)
    for split, share in zip(SPLITS, shares, strict=True):
        part = Fraction(round(10 * share), round(10 * sum(shares)))
        assert abs(Counter(splits.values())[split] - part * len(strata)) < 2
        for site, size in Counter(strata.values()).items():
            assert math.floor(part * size) <= counts[site, split] <= math.ceil(part * size)


def test_fixed_subjects_count_towards_their_stratum_and_no_split_stays_empty():
    fixed = {"p0-0": "test", "p1-0": "test", "gone": "val"}
    splits = assign_stratified_splits(strata_of([10, 10]), fixed, (7, 1, 2), 0)
    assert {s for s in splits if s.endswith("-0") and splits[s] == "test"} == {"p0-0", "p1-0"}
    assert Counter(splits.values()) == {"train": 14, "val": 2, "test": 4}
    for sizes, expected in (([3], {*SPLITS}), ([1, 1, 1], {*SPLITS}), ([2], {"train", "test"})):
        assert {*assign_stratified_splits(strata_of(sizes), {}, (7, 1, 2), 0).values()} == expected


@given(sizes_of_strata, st.integers(2, 5), st.integers(0, 9))
def test_stratified_folds_share_out_every_stratum_evenly(sizes, count, seed):
    strata = strata_of(sizes)
    folds = [held_out_stratified(strata, Fold(n, count), seed) for n in range(count)]
    assert sorted(name for fold in folds for name in fold) == sorted(strata)
    for sites in ({*strata.values()}, *({site} for site in strata.values())):
        found = [sum(strata[name] in sites for name in fold) for fold in folds]
        assert max(found) - min(found) <= 1


@given(sizes_of_strata, st.integers(2, 5))
def test_grouped_folds_hold_each_group_out_once_and_whole(sizes, count):
    groups = strata_of([*sizes, *[1] * count])
    folds = [held_out_groups(groups, Fold(n, count)) for n in range(count)]
    assert sorted(name for fold in folds for name in fold) == sorted(groups)
    assert sum(len({groups[name] for name in fold}) for fold in folds) == len(sizes) + count
    assert max(map(len, folds)) - min(map(len, folds)) <= max(sizes) and all(folds)


@pytest.mark.parametrize("seed", range(3))
def test_prepare_stratifies_subjects_with_all_their_scans(cohort, seed):
    listed = cohort([*SITES, ("p4", "", ""), ("p0", "Oslo", "")])
    config = load_config(MICRO, ["data.stratify_by=SITE", "data.split=1,0,1", f"seed={seed}"])
    splits = Store.open(prepare_store(listed, "store", config)).contents.splits
    for split in ("train", "test"):
        assert sorted(SITES[int(s[1])] for s in splits[split]) == ["Bern", "Köln", "Oslo", "Oslo"]


def test_a_held_out_site_is_the_test_split_also_when_the_store_grows(cohort, tmp_path, cli):
    command = ("prepare", "cohort.csv", "--out", "store", "--jobs", 1)
    cohort()
    cli(*command, "-c", MICRO, "data.hold_out=Site = ko\u0308ln", "data.split=2,1,5")
    first = read_json(tmp_path / "store/store.json")
    assert first["splits"]["test"] == ["p4", "p5"]
    assert [len(first["splits"][split]) for split in ("train", "val")] == [4, 2]
    rows = [(s["id"], "", s["split"]) for s in first["scans"]]
    by_hand = prepare_store(cohort(rows), "by-hand", load_config(MICRO))
    assert Store.open(by_hand).fingerprint() == first["fingerprint"]

    cohort(["Köln", "Graz"], first=8)
    cli(*command, "--add")
    assert read_json(tmp_path / "store/store.json")["splits"]["test"] == ["p4", "p5", "p8"]
    cohort(["Köln"])
    assert has_line(cli(*command, "--add", code=2), "data.hold_out", "p0", "--out")


@pytest.mark.parametrize(
    ("setting", "sites", "terms"),
    [
        ("data.stratify_by=sight", SITES, ["data.stratify_by", "sight", "site"]),
        ("data.hold_out=site=Rome", SITES, ["Rome", "Bern", "Köln", "Oslo"]),
        ("data.hold_out=Oslo", SITES, ["data.hold_out", "site=Oslo"]),
        ("data.hold_out=site=Oslo", SITES[:4], ["every subject"]),
        ("data.hold_out=site=Oslo", [*SITES, "", "n/a"], ["p8", "p9", "no site"]),
        ("data.hold_out=site=Oslo", [*SITES, "OSLO"], ["OSLO", "letter case"]),
        ("data.stratify_by=site", [*SITES, ("p0", "Bern", "")], ["p0", "Bern and Oslo"]),
        ("data.hold_out=site=Bern", [*SITES, ("x", "Bern", "val")], ["x (Bern, val)"]),
        ("data.hold_out=site=Bern", [*SITES, ("x", "Oslo", "test")], ["x (Oslo, test)"]),
    ],
)
def test_a_column_that_cannot_make_the_splits_is_refused(cohort, cli, setting, sites, terms):
    listed = cohort(sites)
    assert has_line(cli("prepare", listed, "--out", "store", "-c", MICRO, setting, code=2), *terms)
    assert not (listed.parent / "store").exists()


def test_only_values_that_are_spellings_of_one_name_are_refused():
    def read(*values):
        return subject_values([(value, {"site": value}) for value in values], "site", "KEY")

    assert len(read("ER+", "ER-", "ER", "1.5T", "15T", "1-2", "12", "-1", "1")) == 9
    assert len(read("0", "1", "10", "100", "1.05", "1.5", "0.1", "T2", "T2*", "<50", ">50")) == 11
    for pair in (
        *(("Site 1", "site-1"), ("St. Olav", "St_Olav"), ("Oslo", "\uff2fslo.")),
        *(("3", "3.0"), ("1.5T", "1,50 T"), ("site01", "Site 1")),
        *(("Zürich", "Zurich"), ("Guy's, London", "Guys London")),
    ):
        with pytest.raises(UserError, match="Spell each in one way"):
            read(*pair)


def test_a_stratum_that_is_too_small_gets_a_warning(cohort, cli):
    settings = ("-c", MICRO, "data.stratify_by=site", "data.split=1,0,1", "--jobs", 1)
    output = cli("prepare", cohort([*SITES, "Graz"]), "--out", "store", *settings)
    (warning,) = [line for line in warnings_in(output) if "stratify_by" in line]
    assert mentions(warning, "Graz", 1) and not mentions(warning, "Bern")


def test_a_store_is_divided_into_folds_by_a_column_that_was_added_later(set_sites):
    store = Store.open(set_sites(["c", "A", "c", "b"]))
    folds = [store.in_fold(ColumnFold(n, 3, "site", False)).contents.splits for n in range(3)]
    assert [fold["val"] for fold in folds] == [["s1"], ["s3"], ["s0", "s2"]]
    assert all(fold["test"] == ["s4", "s5"] for fold in folds)
    for sites in ("AABB", "ABAB", "ABBA"):  # plain folds would be wrong for one of these
        fold = Store.open(set_sites(sites)).in_fold(ColumnFold(0, 2, "site", True))
        assert sorted(fold.columns(scan)["site"] for scan in fold.scans("val")) == ["A", "B"]


@pytest.mark.parametrize("command", ["train", "pipeline", "sweep"])
@pytest.mark.parametrize(
    ("words", "terms"),
    [
        ("fold=0 folds=3 fold_hold_out=site", ["fold_hold_out", "A", "B", "2 folds"]),
        ("fold=0 folds=2 fold_stratify_by=sex", ["fold_stratify_by", "sex", "site"]),
        ("fold_stratify_by=site", ["fold_stratify_by", "--folds"]),
        ("fold=0 folds=2 fold_stratify_by=site fold_hold_out=site", ["Give one"]),
    ],
)
def test_impossible_folds_are_refused_before_any_work(set_sites, cli, command, words, terms):
    store = set_sites("AABB")
    source = store.parent / "sites.csv" if command == "pipeline" else store
    assert has_line(cli(command, source, "-o", "out", "-c", MICRO, *words.split(), code=2), *terms)
    assert not (store.parent / "out").exists()


@pytest.mark.slow
@pytest.mark.lpips
@pytest.mark.integration
def test_a_run_and_its_model_keep_their_fold_when_the_column_is_edited(set_sites, cli):
    settings = ["fold=1", "folds=2", "fold_hold_out=site", "train.checkpoint_every=6"]
    store = set_sites("ABAB")
    output = cli("train", store, "--out", "run", "-c", MICRO, *settings)
    assert has_line(output, "validates", "site", "B")
    run = store.parent / "run"
    card = load_model(run).card
    assert card.fold == ColumnFold(1, 2, "site", False)

    set_sites("BBAA")
    rewind(run)
    train_model(store, run, load_config(MICRO, settings))
    assert load_model(run).card.weights_sha256 == card.weights_sha256
    scored = evaluate_model(run, store, "eval", load_config(MICRO, ["eval.split=val"]))
    assert [row["subject"] for row in read_csv(scored / "patients.csv")] == ["s1", "s3"]
    assert str(card.fold) in evaluation_tags(read_json(scored / "summary.json"), "id").values()
    with pytest.raises(UserError, match="run"):
        train_model(store, run, load_config(MICRO, [*settings, "fold_hold_out=null"]))


@pytest.mark.slow
@pytest.mark.lpips
@pytest.mark.integration
def test_a_sweep_warns_of_small_strata_and_is_not_continued_with_other_folds(set_sites, cli):
    settings = ("-c", MICRO, "train.steps=2", "fold_stratify_by=site")
    command = ("sweep", set_sites("ABAC"), "--out", "sweep", "--folds", 2, *settings)
    (warning,) = [line for line in warnings_in(cli(*command)) if "fold_stratify_by" in line]
    assert mentions(warning, "B", "C")
    set_sites("ACAB")
    assert has_line(cli(*command, "--seeds", 2, code=2), "the folds", "fold_stratify_by")
