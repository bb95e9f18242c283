"""Each comparison method through the real training and prediction paths."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from srdbm_dist import load_config, prepare_store, train_model
from srdbm_dist.errors import Interrupted, UserError
from srdbm_dist.metrics.lpips_weights import vgg_convolutions
from srdbm_dist.metrics.vgg_loss import VggDistance
from srdbm_dist.models.baselines.image_pool import ImagePool
from srdbm_dist.training.loop.schedule import TrainingCounters, TrainingSchedule
from tests.forkserver import run_forked
from tests.messages import lines_naming
from tests.parts import examples_of
from tests.support import (
    QUICK,
    assert_identical,
    assert_same_to_rounding,
    checkpoints_of,
    make_cohort,
    metrics_of,
    phantom,
    read_json,
    rewind,
)

ADVERSARIAL = ("pix2pix", "cyclegan", "spsr")
OTHERS = ("i2sb", "swinir", "mambair", "emamba", "res_srdiff")


def config_of(name, *settings):
    return load_config("tiny", [f"method.name={name}", *QUICK, *settings])


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.parametrize(
    "name", ["pix2pix", "cyclegan", pytest.param("spsr", marks=pytest.mark.lpips), *OTHERS]
)
def test_it_resumes_exactly(store, tmp_path, name):
    saving = ("train.checkpoint_every=3", "train.keep_checkpoints=3")
    config = config_of(name, "train.warmup_steps=2", "train.steps=6", *saving)
    whole = train_model(store, tmp_path / "whole", config)
    rewind(shutil.copytree(whole, tmp_path / "resumed"))
    for path in checkpoints_of(tmp_path / "resumed")[1:]:  # saved where the rate began to decay
        path.unlink()
    with pytest.raises(Interrupted, match=r"step 4\b"):
        train_model(store, "resumed", config, should_stop=lambda: True)
    assert_identical(train_model(store, "resumed", config), whole)
    parts = {key.partition("/")[0] for key in load_file(checkpoints_of(whole)[-1])}
    assert ("discriminator" in parts) == (name in ADVERSARIAL)


@pytest.fixture(scope="module")
def full_store(tmp_path_factory):
    """Without background, where one ReLU that tips on rounding error tips for every pixel."""
    folder = tmp_path_factory.mktemp("full")
    manifest = make_cohort(folder, scan=lambda n: phantom(n, (80, 72, 44))[20:60, 18:54, 11:33])
    return prepare_store(manifest, folder / "store", load_config(None))


@pytest.mark.integration
@pytest.mark.parametrize(
    ("name", "more"),
    [
        # Past 50 samples, so that the pool of fakes is full and is swapped with.
        ("cyclegan", ["train.global_batch=11", "train.micro_batch=4"]),
        ("pix2pix", ["network.width=4", "network.multipliers=1,1,1,1,1,1"]),  # has dropout
        pytest.param("spsr", ["train.crop=16"], marks=pytest.mark.lpips),
    ],
)
@pytest.mark.slow
def test_two_ranks_train_every_network_as_one_does(full_store, tmp_path, name, more):
    store = full_store
    # A bias before a norm has no gradient, and Adam moves it by its rate on rounding error alone.
    settings = ["train.steps=6", "train.checkpoint_every=5", "train.lr=1e-7", *more]
    command = ["train", store, "-c", "tiny", f"method.name={name}", *QUICK, *settings]
    command += ["--ranks-per-node", 2]
    run_forked(*command, "--out", "two")
    two, one = tmp_path / "two", train_model(store, tmp_path / "one", config_of(name, *settings))
    assert_same_to_rounding(two, one, moments=0.03)  # rounding can tip a ReLU, and its gradient
    for key in ("discriminator_loss", "discriminator_grad_norm"):
        ours, theirs = ([row[key] for row in metrics_of(folder)] for folder in (two, one))
        np.testing.assert_allclose(ours, theirs, rtol=2e-3)
    if name == "cyclegan":
        pools = [load_file(checkpoints_of(folder)[-1])["history"] for folder in (two, one)]
        assert len(pools[0]) == 50
        torch.testing.assert_close(*pools, atol=1e-4, rtol=0)
        rewind(shutil.copytree(two, tmp_path / "resumed"))
        assert lines_naming(run_forked(*command, "--out", "resumed"), "Resuming", "step 5")
        assert_identical(tmp_path / "resumed", two)


@pytest.mark.integration
@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_zero3_serves_every_method_with_one_network(store, tmp_path, name):
    configs = {e: config_of(name, "train.steps=2", f"train.engine={e}") for e in ("zero3", "ddp")}
    runs = [train_model(store, tmp_path / engine, config) for engine, config in configs.items()]
    norms = [[row["grad_norm"] for row in metrics_of(folder)] for folder in runs]
    np.testing.assert_allclose(*norms, rtol=1e-3)


def test_the_pool_fills_then_swaps_half_of_the_fakes():
    history, rng, shown = ImagePool({}), np.random.default_rng(0), []
    for number in range(1050):
        drawn = torch.tensor([number]), torch.tensor(ImagePool.draw_slot(rng)[None])
        shown.append(history.exchange(torch.full((1, 1), float(number)), *drawn).item())
        history.end_step(lambda own: [own])
    assert shown[:50] == list(range(50))
    old = [value for number, value in enumerate(shown) if value != number]
    assert 450 < len(old) < 550 and len(set(old)) == len(old)


@pytest.mark.parametrize(("name", "is_paired"), [("pix2pix", True), ("cyclegan", False)])
def test_only_cyclegan_sees_unpaired_slices(store, name, is_paired):
    examples = examples_of(store, f"method.name={name}", "data.factor=4")
    drawn = [examples(position) for position in range(30)]
    means = [(e["hr"].mean(dtype=float), e["lr"][3].mean(dtype=float)) for e in drawn]
    assert (np.corrcoef(np.transpose(means))[0, 1] > 0.8) == is_paired


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        *((f"method.name={n} train.engine=zero2", ["train.engine=ddp"]) for n in ADVERSARIAL),
        ("method.name=bicubic", ["srdbm evaluate bicubic"]),
        ("method.name=swinir network.kind=slab", ["network.kind", "srdbm", "swinir"]),
        ("method.name=swinir network.heads=5", ["network.width", "network.heads", 5]),
        ("method.name=emamba network.width=12", ["network.width", 12, "heads"]),
        ("method.name=i2sb network.head_width=5", ["network.head_width", 5, "multiple"]),
        ("method.name=res_srdiff sample.steps=5", ["sample.steps", "method.timesteps=4"]),
        ("method.name=spsr method.vgg19=none.pth", ["method.vgg19", "none.pth"]),
    ],
)
def test_what_a_method_cannot_do_is_refused_first(cli, store, tmp_path, settings, names):
    output = cli("train", store, "--out", "run", "-c", "tiny", *settings.split(), code=2)
    assert lines_naming(output, *names), output
    assert not (tmp_path / "run").exists()


def test_a_method_brings_its_recipe_and_the_users_keys_stand(tmp_path):
    (tmp_path / "mine.yaml").write_text("extends: fast\ntrain: {lr: 0.5}\n")
    mine = load_config("mine.yaml", ["method.name=swinir", "network.heads=4"])
    assert (mine.network.width, mine.network.heads, mine.network.kind) == (32, 4, "unet")
    assert (mine.train.lr, mine.train.steps, mine.train.optimiser) == (0.5, 3500, "adam")
    paper = load_config("paper-prostate", ["method.name=pix2pix"])
    assert paper.data == load_config("paper-prostate").data
    assert (paper.train.betas, paper.train.epochs) == ((0.5, 0.999), 100)
    assert load_config(None, ["method.name=spsr"]) == load_config("spsr")
    assert load_config("i2sb-small", ["method.name=srdbm"]) == load_config("srdbm-small")


@pytest.mark.slow
@pytest.mark.integration
@pytest.mark.lpips
def test_spsr_takes_torchvisions_vgg19_and_records_which_it_used(store, monkeypatch):
    layers, convolutions = [], iter(vgg_convolutions((2, 2, 4, 4, 4)))
    for count in (2, 2, 4, 4, 4):
        for _ in range(count):
            layers += [torch.nn.Conv2d(*next(convolutions)), torch.nn.ReLU()]
            torch.nn.init.kaiming_normal_(layers[-2].weight)
        layers.append(torch.nn.MaxPool2d(2))
    features = torch.nn.Sequential(*layers)
    torch.save({f"features.{k}": v for k, v in features.state_dict().items()}, "vgg19.pth")
    images = torch.rand(1, 1, 32, 32)
    mean, std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    expected = features[:35]((images - mean) / std)
    ours = VggDistance("vgg19.pth").features(2 * images - 1)
    torch.testing.assert_close(ours, expected, atol=1e-3, rtol=1e-3)

    monkeypatch.setattr(torch, "load", None)  # the file has been read, and once is enough
    for name, settings in (("VGG19 (", ["method.vgg19=vgg19.pth"]), ("VGG16", [])):
        out = train_model(store, name, config_of("spsr", "train.steps=1", *settings))
        assert read_json(out / "model/config.json")["feature_network"].startswith(name)
    monkeypatch.setattr(torch, "load", torch.serialization.load)
    date = Path("vgg19.pth").stat().st_mtime_ns
    torch.save({"features.0.weight": torch.zeros(1)}, "vgg19.pth")
    os.utime("vgg19.pth", ns=(date, date))
    with pytest.raises(UserError, match=r"method\.vgg19.*vgg19\.pth"):
        VggDistance("vgg19.pth")

    shutil.rmtree("VGG19 (/model")  # an unfinished run must go on with the weights that it had
    torch.save({f"features.{k}": -v for k, v in features.state_dict().items()}, "vgg19.pth")
    with pytest.raises(UserError, match=r"method\.vgg19: .*SHA-256"):
        train_model(store, "VGG19 (", config_of("spsr", "train.steps=1", "method.vgg19=vgg19.pth"))


def rates(preset, steps, *settings):
    schedule = TrainingSchedule(load_config(preset, ["train.steps=500000", *settings]).train, 1)
    return [schedule.learning_rate(TrainingCounters(step)) for step in steps]


def test_the_published_learning_rates():
    near = pytest.approx
    assert rates("swinir", [0, 249_999, 250_000, 475_000]) == near([2e-4, 2e-4, 1e-4, 1.25e-5])
    assert rates("spsr", [49_999, 50_000, 300_000]) == near([1e-4, 5e-5, 6.25e-6])
    assert rates("pix2pix", [0, 250_000, 375_000]) == near([2e-4, 2e-4, 1e-4])
    assert rates("i2sb", [999, 2000]) == near([5e-5, 5e-5 * 0.99**2])


def test_adam_at_the_rectified_rate_steps_as_torchs_radam():
    ours, theirs = (torch.zeros(3, dtype=torch.float64) for _ in range(2))
    adam, radam = torch.optim.Adam([ours]), torch.optim.RAdam([theirs], 5e-5)
    for step, rate in enumerate(rates("res_srdiff", range(40)), 1):
        ours.grad = theirs.grad = torch.randn(3, dtype=torch.float64)
        adam.param_groups[0]["lr"] = rate
        adam.step()
        radam.step()
        if step <= 5:  # RAdam's plain-momentum steps
            theirs.zero_()
    torch.testing.assert_close(ours, theirs, atol=0, rtol=1e-4)
