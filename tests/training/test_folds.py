"""Cross-validation folds, and the seed of the split."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from srdbm_dist import evaluate_model, load_config, prepare_store, train_model
from srdbm_dist.config.sections import Fold
from srdbm_dist.data.splits import held_out_subjects
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.shards import ShardReader
from tests.messages import has_line, mentions
from tests.support import (
    MICRO,
    SLAB,
    assert_identical,
    make_cohort,
    phantom,
    read_csv,
    read_json,
    save,
    write_manifest,
)


@given(st.sets(st.text(min_size=1), min_size=5, max_size=30), st.integers(2, 5), st.integers(0, 99))
def test_every_subject_is_held_out_once_in_folds_of_like_size(subjects, count, seed):
    folds = [held_out_subjects(subjects, Fold(number, count), seed) for number in range(count)]
    assert sorted(name for fold in folds for name in fold) == sorted(subjects)
    assert max(map(len, folds)) - min(map(len, folds)) <= 1
    assert held_out_subjects(sorted(subjects)[::-1], Fold(0, count), seed) == folds[0]


@pytest.mark.integration
def test_a_persons_sessions_stay_together_and_test_subjects_stay_out(tmp_path):
    people = {"a": "train", "b": "train", "c": "val", "d": "test"}
    rows = [
        (name, session, save(tmp_path / f"{name}{session}.nii", phantom(2 * n + session)), split)
        for n, (name, split) in enumerate(people.items())
        for session in (0, 1)
    ]
    manifest = write_manifest(tmp_path / "all.csv", rows, ("subject", "session", "path", "split"))
    store = Store.open(prepare_store(manifest, "store", load_config(MICRO)))
    held = []
    for number in range(3):
        fold = store.in_fold(Fold(number, 3))
        assert [scan.subject for scan in fold.scans("test")] == ["d", "d"]
        held.append([scan.subject for scan in fold.scans("val")])
    assert sorted(held) == [["a", "a"], ["b", "b"], ["c", "c"]]


@pytest.fixture(scope="module")
def fold_and_its_twin(store, tmp_path_factory):
    """A fold that trains on s3, which has no shard, and a store prepared with that very split."""
    folds = [Store.open(store).in_fold(Fold(number, 2)) for number in range(2)]
    (fold,) = [each for each in folds if "s3" in each.contents.splits["train"]]
    folder = tmp_path_factory.mktemp("twin")
    manifest = make_cohort(folder, [scan.split for scan in fold.contents.scans])
    return fold, prepare_store(manifest, folder / "store", load_config(MICRO))


@pytest.mark.slow
@pytest.mark.lpips
@pytest.mark.integration
@pytest.mark.parametrize("recipe", [MICRO, SLAB])
def test_a_fold_trains_as_a_store_with_its_split_would(fold_and_its_twin, store, recipe, tmp_path):
    fold, twin = fold_and_its_twin
    before = sorted(store.rglob("*"))
    config = load_config(
        recipe, [f"fold={fold.fold.number}", "folds=2", f"train.stage_dir={tmp_path}"]
    )
    ours = train_model(store, "fold", config)
    assert_identical(ours, train_model(twin, "twin", load_config(recipe)))
    assert sorted(store.rglob("*")) == before

    scored = evaluate_model(ours, store, "eval", load_config(MICRO, ["eval.split=val"]))
    subjects = [row["subject"] for row in read_csv(scored / "patients.csv")]
    assert subjects == read_json(twin / "store.json")["splits"]["val"]
    assert read_json(scored / "summary.json")["seen_scans"] == []


def test_rows_of_a_scan_without_a_shard_are_those_of_its_shard(fold_and_its_twin):
    fold, twin = fold_and_its_twin
    ours, theirs = ShardReader(fold), ShardReader(Store.open(twin))
    numbers = len(ours) - np.array([4, 2, 2, 1])
    assert ours[numbers[0]].scan.id == "s3"
    np.testing.assert_array_equal(*(r.hr_rows(numbers, range(3, 20)) for r in (ours, theirs)))


@pytest.mark.integration
def test_the_split_has_a_seed_of_its_own(cli, tmp_path):
    manifest = make_cohort(tmp_path / "scans", [""] * 6, shape=(16, 16, 12))

    def splits(out, *settings):
        store = prepare_store(manifest, out, load_config(MICRO, settings))
        return [read_json(store / "store.json")[key] for key in ("splits", "fingerprint")]

    first = splits("a", "seed=1")
    assert splits("b", "seed=2", "data.seed=1") == first != splits("c", "seed=2")
    command = ("prepare", manifest, "--out", "a", "-c", MICRO, "seed=7")
    assert "complete" in cli(*command, "data.seed=1")
    assert has_line(cli(*command, "data.seed=3", code=2), "data.seed", 1, 3)


@pytest.mark.parametrize(
    ("words", "terms"),
    [
        ("fold=0", ["fold", "folds"]),
        ("fold=2 folds=2", ["folds=2", 0, 1]),
        ("fold=0 folds=5", ["subjects", 5]),
    ],
)
def test_an_impossible_fold_is_refused(cli, store, tmp_path, words, terms):
    assert mentions(cli("train", store, "--out", "run", *words.split(), code=2), *terms)
    assert not list(tmp_path.iterdir())
