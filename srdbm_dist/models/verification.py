"""Checking that a model's weights are undamaged, and fit the network that its card describes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from safetensors import SafetensorError, safe_open

from srdbm_dist.config.loading import read_saved_config
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.records import CHECKSUM, damaged_record_error
from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError, brief
from srdbm_dist.models.card import CARD, CARD_CURE, WEIGHTS, ModelCard
from srdbm_dist.models.consent import read_model_plugins
from srdbm_dist.utils.files import file_digest, read_json

if TYPE_CHECKING:
    from torch import nn

Shapes = dict[str, tuple[int, ...]]


def verify_model(folder: Path, *, always_build: bool = False) -> ModelCard:
    """Read a model's card, and check it and the model's other files against each other.

    No plugin is run, so a plugin's network is compared with the weights only when it is loaded.

    Args:
        folder: The folder with the weights and the card.
        always_build: Whether to compare the network with the weights even if the card has a
            checksum. That needs torch, and two matching checksums already imply the result.

    Returns:
        The card.

    Raises:
        UserError: If a file is damaged, or the card describes another network.
    """
    card, weights = ModelCard.read(folder), folder / WEIGHTS
    if file_digest(weights) != card.weights_sha256:
        raise UserError(f"{weights} does not match its checksum in {CARD}. Copy the model again.")
    read_model_plugins(folder, card, trust_code=True).check_intact()
    has_checksum = CHECKSUM in read_json(folder / CARD)
    needs_building = (always_build or not has_checksum) and not card.needs_plugin_code
    if needs_building and (mismatch := _find_mismatch(card, _stored_shapes(weights))):
        problem = f"its network, method and domain.factor do not fit {WEIGHTS}: {mismatch}"
        raise damaged_record_error(folder / CARD, problem, CARD_CURE)
    if not has_checksum and (key := _find_difference_from_run(card, folder.parent)):
        problem = f"{key} differs from the run's config.yaml"
        cure = "Restore the file that was changed. If that was config.yaml, you can also rename it."
        raise damaged_record_error(folder / CARD, problem, cure)
    return card


def _find_difference_from_run(card: ModelCard, run: Path) -> str | None:
    """Return a setting in which a card differs from its run, if the model is still in its run."""
    try:
        if read_json(run / "run.json").get("id") != card.run_id:
            return None
        trained_with = read_saved_config(run.absolute() / "config.yaml").flat()
    except (OSError, UserError):  # a model needs nothing outside its own folder
        return None
    stated = card.model_dump(mode="json", include={"method", "network"})
    stated["data"] = card.domain.model_dump(mode="json", include={"factor", "kernel"})
    spec = get_method_spec(card)
    differing = (key for key, value in flatten(stated).items() if trained_with.get(key) != value)
    return next(filter(spec.reads, differing), None)


def _stored_shapes(weights: Path) -> Shapes:
    """Read the shape of each tensor from a weights file's header, by name."""
    try:
        with safe_open(weights, "numpy") as file:
            names = file.keys()
            return {name: tuple(file.get_slice(name).get_shape()) for name in names}
    except SafetensorError as error:
        raise UserError(f"{weights} is damaged ({brief(error)}). Copy the model again.") from None


def _find_mismatch(card: ModelCard, stored: Shapes) -> str | None:
    """Build a card's network without memory for its weights, and describe a tensor that differs."""
    import torch

    from srdbm_dist.models.factory import build_method

    try:
        if (method := build_method(card)).has_user_networks:
            return None  # such a network may not work without memory
        # The limit leaves room for layers that are built and then replaced.
        with torch.device("meta"), _limit_parameters(2 * len(stored) + 100):
            network = method.build_generator(card.domain.degradation)
    except (ValueError, TypeError, RuntimeError, ArithmeticError) as error:
        return brief(error)
    return _compare_shapes(network, stored)


def find_weights_mismatch(folder: Path, config: Config) -> str | None:
    """Build the network of some settings, and describe a tensor of a model that does not fit it."""
    import torch

    from srdbm_dist.models.factory import build_method

    with torch.random.fork_rng(devices=[]):
        network = build_method(config).build_generator(ModelCard.read(folder).domain.degradation)
    return _compare_shapes(network, _stored_shapes(folder / WEIGHTS))


def _compare_shapes(network: "nn.Module", stored: Shapes) -> str | None:
    """Describe the first tensor whose shape differs between a network and a weights file."""
    built = {name: tuple(tensor.shape) for name, tensor in network.state_dict().items()}
    for name in sorted(built.keys() | stored.keys()):
        if built.get(name) != stored.get(name):
            return f"{name} is {stored.get(name, 'missing')}, not {built.get(name, 'missing')}"
    return None


@contextmanager
def _limit_parameters(limit: int) -> Iterator[None]:
    """Raise `ValueError` once this thread's modules have created more than `limit` parameters.

    A damaged card can ask for millions of blocks, which would take hours to build.
    """
    from torch.nn.modules.module import register_module_parameter_registration_hook

    thread, count = threading.get_ident(), 0

    def count_parameter(*_: object) -> None:
        nonlocal count
        if threading.get_ident() == thread:  # the hook applies to the whole process
            count += 1
            if count > limit:
                raise ValueError("they give far more blocks than it holds")

    with register_module_parameter_registration_hook(count_parameter):
        yield
