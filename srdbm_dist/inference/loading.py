"""Finding and loading a model by its name, folder or registry URI, including interpolations."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.config.schema import Config
from srdbm_dist.config.unused_keys import unread_key_warnings
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.intensity import keep_non_negative
from srdbm_dist.imaging.resampling import interpolate
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.checkpoint_models import CheckpointReference, extract_checkpoint_model
from srdbm_dist.models.card import (
    BUILTIN,
    BUILTIN_FOLDER,
    ModelCard,
    find_model_folder,
    read_method_spec,
)
from srdbm_dist.models.consent import require_consent
from srdbm_dist.models.verification import verify_model
from srdbm_dist.utils.console import warn
from srdbm_dist.utils.files import folder_label

REGISTRY_PREFIX = "models:/"
FILES_PREFIX = "files:"


@dataclass(frozen=True, kw_only=True)
class Interpolation(Model):
    """A model that enlarges a volume by spline interpolation, and needs no training.

    Attributes:
        orders: The order of the spline along each axis, with the through-plane axis last.
    """

    orders: Sequence[int]

    @property
    def identity(self) -> object:
        """The spline orders, the enlargement factor and the kernel, which determine the results."""
        return self.orders, self.factor, self.kernel

    def _restore_ordinary(self, lr: np.ndarray, geometry: Geometry) -> Restoration:
        """Interpolate a low-resolution volume on the high-resolution grid, with no uncertainty."""
        voxels = interpolate(lr, geometry.positions(), self.orders)
        return Restoration(keep_non_negative(voxels, lr))


def names_result_files(model: str | Path) -> bool:
    """Return whether a MODEL is `files:DIR`, and not a model's folder that has such a name."""
    return str(model).startswith(FILES_PREFIX) and not Path(model).is_dir()


@contextmanager
def locate_model(model: str | Path) -> Iterator[tuple[Path | str, str]]:
    """Resolve a MODEL argument to a local folder, downloading a registered model if need be.

    Args:
        model: Anything that `load_model` accepts.

    Yields:
        The model's location and a label for reports. The location is the model's folder as a
        `Path`, or an interpolation's name as a `str`. The folder of a registered model or of a
        checkpoint is a temporary copy that is deleted when the context ends, and its label names
        the exact version or step.

    Raises:
        UserError: If there is no such model, its training has not finished, or it is damaged.
    """
    if names_result_files(model):
        raise UserError(
            f"{model} names another tool's results, which only `srdbm evaluate` takes. Give a "
            f"model that can be run, such as {BUILTIN}."
        )
    if isinstance(model, str) and model in INTERPOLATIONS:
        yield model, model
    elif str(model).startswith(REGISTRY_PREFIX):
        from srdbm_dist.tracking.registry.client import download_version, find_version

        version = find_version(str(model))
        with download_version(version) as folder:
            verify_model(folder)
            yield folder, version.uri
    elif checkpoint := CheckpointReference.parse(model):
        with extract_checkpoint_model(checkpoint) as folder_and_label:
            yield folder_and_label
    else:
        folder = find_model_folder(Path(model)).absolute()
        verify_model(folder)
        label = folder_label(folder.parent if folder.name == "model" else folder)
        yield folder, BUILTIN if folder == BUILTIN_FOLDER else label


def load_model(
    model: str | Path, config: Config | None = None, *, trust_code: bool = False
) -> Model:
    """Load a super-resolution model from the package, a folder or the MLflow registry.

    Args:
        model: One of `builtin` (the model that ships in the package); the folder of a training run,
            a pipeline or an exported model; a run's checkpoint, as `RUN@best`, `RUN@last` or
            `RUN@STEP`; `models:/NAME/3` or `models:/NAME@ALIAS` in the registry; or the
            interpolation `bicubic` or `tricubic`.
        config: The settings. `config.sample` says how to run a trained model, which keeps its own
            sampling settings wherever none is given. `config.data.factor` is an interpolation's
            enlargement factor. A setting that has no effect on the model gets a warning.
        trust_code: Whether to run the Python files of a model whose network or method is from a
            plugin. Any other model loads without running code.

    Returns:
        The model, ready to `upsample` or `restore` arrays.

    Raises:
        UserError: If there is no such model, its training has not finished, its files are damaged,
            the registry cannot be reached, or the model needs `trust_code`.

    Example:
        >>> model = load_model("models:/brain@champion")
        >>> high = model.upsample(low)  # `low` is a 3D array with the through-plane axis last
    """
    config = config or Config()
    with locate_model(model) as (location, label):
        require_consent(location, label, trust_code=trust_code)
        warn(unused_prediction_key_warnings(location, config))
        return replace(open_model(location, config, trust_code=trust_code), config=config)


def unused_prediction_key_warnings(location: Path | str, config: Config) -> list[str]:
    """Return a warning for each given setting that has no effect on a model's predictions.

    Args:
        location: The model's folder, or an interpolation's name.
        config: The user's settings.

    Returns:
        The text of the warnings, for the caller to log.
    """
    warnings = unread_key_warnings(config, read_method_spec(location), "sample")
    sets_kernel = isinstance(location, Path) and "kernel" in config.data.model_fields_set
    if (
        sets_kernel
        and (kernel := ModelCard.read(Path(location)).domain.kernel) != config.data.kernel
    ):
        warnings.append(
            f"data.kernel does nothing: this model always uses its training kernel, "
            f"{kernel}. Leave it out."
        )
    return warnings


def open_model(location: Path | str, config: Config, *, trust_code: bool = False) -> Model:
    """Load a model from its local folder, or build an interpolation from its name.

    Unlike `load_model`, this function resolves no references and warns of no unused settings.

    Args:
        location: The model's folder as a `Path`, or an interpolation's name as a `str`.
        config: The settings, of which a trained model reads `sample`, and an interpolation reads
            `data.factor` and `data.kernel`.
        trust_code: Whether the model's plugins may run.

    Returns:
        The loaded model.
    """
    if isinstance(location, str):
        degradation = Degradation.by_factor(config.data.factor, config.data.kernel)
        return Interpolation(degradation=degradation, orders=INTERPOLATIONS[location].spline_orders)

    from srdbm_dist.inference.trained_model import TrainedModel  # imports torch

    return TrainedModel.load(location, config.sample, trust_code=trust_code)
