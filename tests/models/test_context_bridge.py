"""SR-DBM with neighbouring slices: its inputs, its U-Net, its losses and its prediction."""

import nibabel as nib
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional as F

from srdbm_dist import load_config, load_model, train_model
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.context_bridge import context_images
from srdbm_dist.models.networks.context_unet import BottleneckAttention
from tests.parts import BY_FOUR, batch_of, examples_of, method_of
from tests.plugins.files import write_plugin
from tests.support import CONTEXT, phantom, read_json, save

FACTORS = st.tuples(*[st.integers(1, 5)] * 3)


def random(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def perturbed(network):
    """Give a network random weights everywhere, since several of its layers start at zero."""
    torch.manual_seed(0)
    for weights in network.requires_grad_(False).parameters():
        weights += 0.05 * torch.randn_like(weights)
    return network


def random_model(factor=(4, 4, 4), *overrides):
    method, by = method_of(CONTEXT, *overrides), Degradation.by_factor(factor, "box")
    weights = perturbed(method.build_generator(by)).state_dict()
    sample = load_config(CONTEXT, overrides).sample
    return TrainedModel.from_weights(method, weights, by, sample, torch.device("cpu"))


def test_the_presets_have_their_own_name_and_the_papers_size():
    labels = {
        get_method_spec(load_config(n)).label for n in ("srdbm-context", "srdbm-context-small")
    }
    assert labels == {"SR-DBM with neighbours"}
    with torch.device("meta"):
        network = method_of("srdbm-context").build_generator(BY_FOUR)
    assert sum(p.numel() for p in network.parameters()) == pytest.approx(36e6, rel=0.1)


def test_the_context_is_the_bicubic_slice_and_its_differences():
    lr = random(2, 1, 7, 8, 7)
    slices = lr[1, 0].movedim(2, 0)[None]
    cubic, blocks = (
        F.interpolate(slices, scale_factor=(4, 3), mode=mode)[0, :, 8:-8, 6:-6]
        for mode in ("bicubic", "nearest-exact")
    )
    differences = [2 * (cubic[n] - cubic[3]) for n in (1, 2, 4, 5)]
    expected = torch.stack([cubic[3], *differences, 4 * (blocks[3] - cubic[3])])
    # Each slab has three slices inside its margin, so image 4 is the second slab's second slice.
    torch.testing.assert_close(context_images(lr, (4, 3, 2))[4], expected, atol=1e-4, rtol=0)


@given(FACTORS)
def test_each_channel_of_the_state_and_of_the_output_is_its_own_hr_slice(factor):
    method, batch = method_of(CONTEXT), batch_of(factor, lr=random(2, 1, 7, 6, 7))
    end, times = method.endpoint(batch), torch.tensor([10, 20])
    offset = torch.rand(end.shape)

    def echo(images, t):
        """Return the state as the correction, and the time as the scale."""
        state = images[:, : factor[2]]
        return torch.cat([state / 2, 2 * t.view(-1, 1, 1, 1).expand_as(state)], dim=1)

    image, scale = method.estimate(echo, batch, end, end + offset, times, None)
    torch.testing.assert_close(image, end + offset)
    torch.testing.assert_close(scale, times.view(2, 1, 1, 1, 1).expand_as(end).float())


@given(st.integers(1, 9), st.integers(1, 9))
def test_attention_equals_a_loop_over_windows(height, width):
    layer, x = perturbed(BottleneckAttention(6, 2, 4)), random(2, 6, height, width)
    padded = F.pad(x, (0, -width % 4, 0, -height % 4), mode="replicate").permute(0, 2, 3, 1)
    expected = padded.clone()
    for row, column in np.ndindex(padded.shape[1] // 4, padded.shape[2] // 4):
        window = np.s_[:, 4 * row : 4 * row + 4, 4 * column : 4 * column + 4]
        qkv = layer.qkv(F.layer_norm(padded[window], [6])).reshape(2, 16, 3, 2, 4)
        query, key, value = qkv.unbind(2)
        weights = (torch.einsum("bihd,bjhd->bhij", query, key) / 2).softmax(3)
        mixed = torch.einsum("bhij,bjhd->bihd", weights, value).reshape(2, 4, 4, 8)
        expected[window] += layer.out(mixed)
    torch.testing.assert_close(layer(x), expected.permute(0, 3, 1, 2)[:, :, :height, :width])


def test_a_crop_gives_the_result_of_the_whole_slice_away_from_its_edge():
    network, t = perturbed(method_of(CONTEXT).build_generator(BY_FOUR)), torch.tensor([50])
    images = random(1, 10, 256, 20)
    images[:, :, 144:] = 5 * images[:, :, 144:] + 3  # any pooled statistic would notice this
    whole, crop = network(images, t), network(images[:, :, :144], t)
    torch.testing.assert_close(crop[:, :, :32], whole[:, :, :32], atol=1e-4, rtol=0)
    assert not torch.allclose(crop[:, :, 140:], whole[:, :, 140:144], atol=1e-2)


def test_a_slice_depends_on_two_neighbours_a_side_and_its_hr_slices_differ():
    method, lr = method_of(CONTEXT), random(1, 1, 8, 8, 13)
    network, changed = perturbed(method.build_generator(BY_FOUR)), lr.clone()
    changed[..., 6] += 1  # the fifth of the nine slices inside the margin
    before, after = (method.restore(network, batch_of(lr=x), 3).image for x in (lr, changed))
    differs = ((after - before).abs() > 1e-4).flatten(0, 3).any(0)
    assert differs.tolist() == [False] * 8 + [True] * 20 + [False] * 8
    correction = before - method.endpoint(batch_of(lr=lr))
    assert (correction.diff(dim=4).abs().flatten(0, 3).mean(0) > 1e-3).all()


@settings(max_examples=8)
@given(FACTORS, st.integers(1, 3), st.lists(st.integers(0, 6), min_size=1, max_size=4))
def test_prediction_equals_one_pass_over_the_volume_for_any_batch_and_slices(factor, batch, slices):
    model = random_model(factor, f"sample.batch={batch}")
    lr = np.pad(random(5, 7, 3).numpy(), [(0, 0), (0, 0), (0, 4)])
    padded = torch.tensor(np.pad(lr, 2, "edge"))[None, None]
    expected = model.method.restore(model.generator, batch_of(factor, lr=padded), 3)
    geometry = model._geometry(lr, None)
    for ours, theirs in zip(model._restore_volume(lr, geometry), expected, strict=True):
        np.testing.assert_allclose(ours, theirs[0, 0], atol=1e-4)
    np.testing.assert_allclose(
        model.upsample(lr, slices), model.upsample(lr)[..., slices], atol=1e-4
    )


def test_only_wanted_slices_with_anatomy_reach_the_network_and_without_overlap(context_run):
    model, lr = load_model(context_run), np.pad(phantom(0, (21, 19, 13)), 20)
    shapes = []
    model.generator.register_forward_pre_hook(lambda _, inputs: shapes.append(inputs[0].shape))
    high, filled = model.upsample(lr), np.argwhere(lr)
    x, y, z = np.ptp(filled, axis=0) + 1
    # Four voxels of background stay around the anatomy, and one slice beside it is not flat.
    assert {shape[2:] for shape in shapes} == {(4 * (x + 8), 4 * (y + 8))}
    assert sum(shape[0] for shape in shapes) == 3 * (z + 2)
    shapes.clear()
    np.testing.assert_allclose(model.upsample(lr, [3, 89, 90]), high[..., [3, 89, 90]], atol=1e-2)
    assert [shape[0] for shape in shapes] == [1] * 3 and not high[..., 3].any()


def losses_with(batch, lpips, *overrides):
    """Return the loss terms of a batch, with a stand-in for LPIPS."""
    method = method_of(CONTEXT, *overrides)
    networks = {"generator": method.build_generator(BY_FOUR), **lpips}
    return method.losses("generator", networks, batch)


@pytest.fixture
def batch(store):
    return Batch.of(list(map(examples_of(store, preset=CONTEXT), range(16))))


@pytest.mark.parametrize("name", ["lpips", "loss_lpips"])
def test_lpips_reaches_every_hr_slice_of_an_lr_slice(batch, name):
    scored = []

    def lpips(_, truth):
        scored.extend(truth[:, 0, :, :, 0] if truth.ndim == 5 else truth.squeeze())
        return torch.zeros(len(truth))

    losses_with(batch, {name: lpips}, "method.lpips_weight=1", "method.losses.lpips=1")
    pairs = zip(batch["hr"][:, 0], scored, strict=True)
    matches = [[z for z in range(4) if torch.equal(hr[:, :, z], image)] for hr, image in pairs]
    assert {match[0] for match in matches if len(match) == 1} == {0, 1, 2, 3}


def test_lpips_is_weighted_by_psi_so_the_first_step_has_none(batch):
    distances = torch.rand(16)
    ours = losses_with(batch, {"lpips": lambda *_: distances}, "method.lpips_weight=0.6")
    psi, is_first = batch["psi"].flatten(), batch["t"] == 100
    added = ours["loss"] - losses_with(batch, {})["loss"]
    assert added.item() == pytest.approx(0.6 * (psi * distances).mean().item(), abs=1e-6)
    assert is_first.any() and not psi[is_first].any() and psi.max() > 0.5


def test_a_training_state_is_the_first_estimate_with_a_random_gain(store):
    method, examples = method_of(CONTEXT), examples_of(store, preset=CONTEXT)
    batch, states = Batch.of([examples(position) for position in range(200)]), []

    def network(images, t):
        states.append(images[:, :4])
        return torch.ones(len(images), 8, *images.shape[2:])

    method.losses("generator", {"generator": network}, batch)
    # The first estimate's correction is 0.5, and the network gets the state times 4.
    psi, is_later = batch["psi"].flatten(), batch["t"] < 100
    gains = (states[1].flatten(1).amax(1) / (2 * psi))[is_later]
    assert not states[0].any() and not states[1][~is_later].any()
    assert gains.mean() == pytest.approx(1, abs=0.08) and 0.2 < gains.std() < 0.3


@pytest.fixture(scope="module")
def context_run(store, tmp_path_factory):
    return train_model(store, tmp_path_factory.mktemp("context"), load_config(CONTEXT))


@pytest.mark.parametrize("steps", [1, 3, 10])
def test_the_intervals_cover_nine_tenths_of_an_unseen_phantom(cli, context_run, tmp_path, steps):
    hr = phantom(77, (40, 36, 24))
    save(tmp_path / "lr.nii", hr.reshape(10, 4, 9, 4, 6, 4).mean((1, 3, 5)), np.diag([4, 4, 4, 1]))
    files = ("--out", "hr.nii", "--uncertainty", "interval.nii")
    cli("predict", context_run, "lr.nii", *files, f"sample.steps={steps}")
    result, interval = (nib.load(name).get_fdata() for name in files[1::2])
    assert (np.abs(result - hr) <= interval)[hr > 0].mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.integration
def test_a_plugins_2d_network_replaces_the_unet(store):
    plugin = write_plugin("""
        class Net(nn.Conv2d):
            def forward(self, x, t):
                assert x.shape[1:] == (10, 24, 24) and t.shape == x.shape[:1]
                return super().forward(x.view(len(x), -1).view(x.shape))

        @srdbm.register_network("net")
        def build(in_channels, out_channels):
            return Net(in_channels, out_channels, 3, padding=1)
    """)
    overrides = [f"plugins=[{plugin}]", "network.name=net", "train.steps=2", "sample.steps=1"]
    run = train_model(store, "run", load_config(CONTEXT, overrides))
    assert read_json(run / "model/config.json")["method"]["name"] == "srdbm-context-custom"
    assert load_model(run, trust_code=True).upsample(phantom(0, (9, 7, 3))).shape == (36, 28, 12)
