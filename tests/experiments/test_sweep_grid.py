"""Expanding a sweep's grid into trials, and refusing a faulty grid."""

import re

import pytest

from srdbm_dist import load_config
from srdbm_dist.experiments.sweep.grid import SweepGrid
from tests.messages import mentions
from tests.support import MICRO


def cells(*axes, seeds=1, folds=1, source="fast", overrides=()):
    """Return the trials of a grid, with one `--grid` value in each of `axes`."""
    return SweepGrid.parse(axes, seeds, folds).expand(load_config, source, overrides)


def test_every_combination_is_there_once():
    found = cells("train.lr=1e-3,2e-3", "train.flips=[[0],[0,1]]", seeds=2, folds=3)
    trials = {
        (c.config.train.lr, c.config.train.flips, c.config.seed, c.config.fold) for c in found
    }
    assert len(found) == len({cell.identity() for cell in found}) == 24
    assert trials == {
        (lr, flips, seed, fold)
        for lr in (1e-3, 2e-3)
        for flips in ((0,), (0, 1))
        for seed in (0, 1)
        for fold in (0, 1, 2)
    }


def test_a_new_key_at_the_value_that_it_had_is_the_same_trial():
    (before,) = cells("train.lr=[1e-3]")
    same, other = cells("network.width=[64,32]", "train.lr=[0.001]")
    assert before.identity() == same.identity() != other.identity()


def test_presets_are_scored_alike_and_on_validation_subjects():
    found = cells("preset=[tiny,fast]", source=None)
    assert [cell.config.network.kind for cell in found] == ["unet", "slab"]
    assert {(c.config.eval.split, c.config.eval.slice_stride) for c in found} == {("val", 1)}


def test_odd_text_stays_inside_the_sweeps_folder(tmp_path):
    (cell,) = cells("train.stage_dir=['../$(x) é%/" + "y" * 300 + "']")
    assert re.fullmatch(r"trials/[\w.-]{1,100}", str(cell.folder(tmp_path).relative_to(tmp_path)))


@pytest.mark.parametrize(
    ("words", "terms"),
    [
        ("--grid train.rl=[1,2]", ["train.lr"]),
        ("--grid train.lr=[1e-3,fast]", ["train.lr", "fast"]),
        ("--grid train.lr=[]", ["train.lr=[]"]),
        ("--grid train.lr=[1e-3,0.001]", ["--grid", "same"]),
        ("--grid train.lr=[1] --grid train.lr=[2]", ["train.lr", "twice"]),
        ("--grid train.lr=[1,2] train.lr=3", ["--grid", "train.lr"]),
        ("--grid method.nu=[0.1,0.2]", ["method.nu", "3D regression"]),
        (
            "--grid preset=[tiny,fast] --grid network.heads=[1,2]",
            ["network.heads", "3D regression"],
        ),
        ("--grid train.lr=[1,2] network.heads=2", ["network.heads"]),
        (
            "--grid train.decay_start=[0,0.5] train.decay=constant",
            ["train.decay_start", "train.decay"],
        ),
        ("--grid preset=[tiny,fast] -c tiny", ["--grid", "preset", "-c"]),
        ("--grid preset=[fast,paper-brain]", ["data.kernel"]),
        ("--grid data.factor=[2,4]", ["data.factor", "store"]),
        ("--grid train.global_batch=[4,1] --ranks-per-node 2", ["train.global_batch=1", 2]),
        ("--grid seed=[1,2] --seeds 2", ["--seeds", "--grid"]),
        ("--seeds 2 data.seed=1", ["data.seed", "store"]),
        ("--seeds 2 eval.split=test", ["eval.split"]),
        ("--seeds 9999", ["9,999"]),
        ("--folds 5", ["subjects", 5]),
        ("--metric dice", ["dice", "psnr"]),
        ("--register a/b", ["a/b"]),
    ],
)
def test_a_mistake_in_any_trial_is_refused_before_all(cli, store, tmp_path, words, terms):
    assert mentions(cli("sweep", store, "--out", "sweep", *words.split(), code=2), *terms)
    assert not list(tmp_path.iterdir())


def test_a_dry_run_lists_the_trials(cli, store, tmp_path):
    words = ("--grid", "train.lr=[1e-3,2e-3]", "--seeds", 2, "--folds", 2, "--dry-run")
    output = cli("sweep", store, "--out", "sweep", "-c", MICRO, *words)
    assert "8 of 8" in output and "lr-0.002_seed-1_fold-1_" in output
    assert not list(tmp_path.iterdir())
