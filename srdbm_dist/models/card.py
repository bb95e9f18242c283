"""The folder format of a trained model: a weights file, a model card, and any plugins' files.

The model card (`config.json`) records everything besides the weights that prediction needs: the
method, the network's settings, the default sampling and the kind of scans used in training. This
module does not import torch, so commands can read a card quickly.
"""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, Field, model_validator

from srdbm_dist.config.method_specs import INTERPOLATIONS, UNTRAINED, MethodSpec, get_method_spec
from srdbm_dist.config.plugins.plugins import PLUGINS_FOLDER, method_specs_of
from srdbm_dist.config.plugins.record import PluginRecord
from srdbm_dist.config.records import read_record, write_record
from srdbm_dist.config.schema import (
    check_method_name,
    effective_sampling,
    set_exact_method_name,
)
from srdbm_dist.config.sections import (
    AcquisitionConfig,
    AnyFold,
    Axes,
    Count,
    DataConfig,
    Factor,
    Kernel,
    MethodConfig,
    Millimetres,
    NetworkConfig,
    Plane,
    Positive,
    SampleConfig,
)
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.imaging.normalisation import WindowRule
from srdbm_dist.models.training_record import TrainingRecord

WEIGHTS = "model.safetensors"
CARD = "config.json"
BUILTIN = "builtin"
BUILTIN_FOLDER = Path(__file__).resolve().parents[1] / BUILTIN
CARD_CURE = "Restore it from a copy, or upgrade srdbm if a later version wrote it."
# Far above any calibration that is of use, and low enough that float32 intervals stay finite.
MAX_INTERVAL_FACTOR = 1e20
_SIDE_ROUNDING = 0.002  # in mm; the card rounds the sides of voxels to three decimals


def _none_if_nan(value: Any) -> Any:
    """Treat a measurement that failed as unknown."""
    return None if isinstance(value, float) and math.isnan(value) else value


_NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
_Measurement = Annotated[_NonNegative | None, BeforeValidator(_none_if_nan)]
_IntervalFactor = Annotated[float, Field(gt=0, le=MAX_INTERVAL_FACTOR)]
_SliceScale = Annotated[float, Field(ge=1, le=1000)]


class TrainingDomain(BaseModel):
    """A summary of the low-resolution (LR) scans that a model was trained on.

    Prediction compares an input scan with this summary, and warns about differences. A field that
    is None is unknown, or differs between the training scans. If `acquisition` is set, the model
    was trained on randomly simulated acquisitions, and the first five fields describe only the
    store (the prepared data set). Per-axis values have the through-plane axis last.

    Attributes:
        factor: The down-sampling factor along each axis.
        kernel: The down-sampling kernel.
        planes: The slice planes of the training scans, the most common first.
        smallest_spacing: The smallest LR voxel spacing along each axis, in mm.
        largest_spacing: The largest LR voxel spacing along each axis, in mm.
        acquisition: The limits of the simulated acquisitions, for an any-spacing model.
        is_masked: Whether the background of the scans was masked out.
        noise: The highest noise level, as a fraction of the intensity window.
        disagreement: The largest consistency error among the validation scans: the RMS difference
            between the LR input and the degraded prediction, as a fraction of the intensity window.
        cubic_voxels: The smallest and largest value of an HR voxel's longest side, in mm.
        finest_side: The shortest side of any HR voxel, in mm.
    """

    factor: tuple[Factor, Factor, Factor]
    kernel: Kernel
    planes: Annotated[list[Plane], Field(min_length=1)]
    smallest_spacing: tuple[Millimetres, Millimetres, Millimetres]
    largest_spacing: tuple[Millimetres, Millimetres, Millimetres]
    acquisition: AcquisitionConfig | None = None
    is_masked: bool | None = None
    noise: _Measurement = None
    disagreement: _Measurement = None
    cubic_voxels: tuple[_NonNegative, _NonNegative] = (0, 0)
    finest_side: _NonNegative | None = None

    @model_validator(mode="after")
    def _check_factor(self) -> Self:
        """Refuse a factor that does not lead from the recorded LR voxels to the HR voxels.

        The weights of a 2D network have the same shapes for any factor, so they cannot reveal this.
        """
        if max(self.factor) == 1:
            raise ValueError("factor must be above 1 on at least one axis")
        if self.acquisition and self.factor == DataConfig().factor:
            return self  # the store may have had data.slice_spacing in place of the factor
        smallest, largest = (
            [side / times for side, times in zip(spacing, self.factor, strict=True)]
            for spacing in (self.smallest_spacing, self.largest_spacing)
        )
        pairs = (self.finest_side, min(smallest)), (self.cubic_voxels[1], max(largest))
        if any(side and abs(side - implied) > _SIDE_ROUNDING for side, implied in pairs):
            raise ValueError("factor does not fit the recorded voxel sizes")
        return self

    @property
    def degradation(self) -> Degradation:
        """The degradation (factor and kernel) that made the store's LR scans from its HR scans."""
        return Degradation.by_factor(self.factor, self.kernel)


class Preprocessing(BaseModel):
    """How prediction makes a scan resemble the training scans, whatever background it has.

    Attributes:
        window: The rule that gives the intensity window from the anatomy alone.
        slice_scale: Along each in-plane axis, the size of a typical training slice divided by the
            size of its non-zero part. A 2D model is given slices with as much empty background.
    """

    window: WindowRule = WindowRule()
    slice_scale: tuple[_SliceScale, _SliceScale] = (1, 1)


class SamplingSettings(BaseModel):
    """The subset of the `sample` settings that changes a model's output.

    Attributes:
        steps: The number of sampling steps.
        flips: The axes over whose flips the predictions are averaged.
        consistent: Whether the output is corrected so that it degrades to the input.
        tile: The side of a slice model's tiles in HR pixels, or None for whole slices.
    """

    steps: Positive
    flips: Axes
    consistent: bool
    tile: Positive | None = None

    @classmethod
    def from_config(cls, sample: SampleConfig) -> Self:
        """Extract the settings that change a model's output from a full `sample` section."""
        return cls.model_validate(sample.model_dump())


class ParentReference(BaseModel):
    """A reference to the model whose weights a fine-tuning run started from.

    Attributes:
        label: The name by which the parent model is shown. In a card, a folder's name is replaced
            by the start of the checksum, because a path can hold a subject's id.
        weights_sha256: The SHA-256 digest of the parent's weights file.
    """

    label: str
    weights_sha256: str


class ModelCard(BaseModel):
    """The metadata of a trained model, stored as `config.json` beside its weights.

    The card holds what is needed to rebuild the network and to predict with it, and records what
    the model was trained on. A loaded model's card is `model.card`.

    Attributes:
        code_version: The version of srdbm that trained the model.
        run_id: The unique ID of the run (the training folder) that exported the model.
        steps_trained: The number of training steps, including those of a `train.first_stage` model.
        weights_sha256: The SHA-256 digest of `model.safetensors`.
        method: The `method` settings used in training.
        network: The `network` settings used in training.
        sample: The sampling settings that prediction uses by default.
        interval_factor: The calibration factor that turns the raw uncertainty map into the
            half-width of a 90% interval, at the default sampling settings. None if the model is not
            calibrated.
        other_interval_factors: The same factor for other numbers of sampling steps, by that number.
        feature_network: The pretrained network of SPSR's feature loss. None for other methods.
        domain: A summary of the LR scans used in training.
        preprocessing: How a scan is cropped and normalised for the network. None for a model
            from an earlier version, which is given the whole volume and that volume's window.
        store_fingerprint: The fingerprint of the store (the prepared data set) used in training.
        training_scans: A digest of the voxels of each training scan.
        fold: The cross-validation fold that the model was trained for, if any.
        parent: The model that this one was fine-tuned from, if any.
        inherited_scans: The digests of further scans that the model's ancestors were trained on.
        training: The settings, software and hardware of the training. None for a model from an
            earlier version.
        plugins: The hashes of the plugins' files, the packages that they import, and what they
            register. None for a model that was trained without plugins.
        window: The shape in HR voxels of the windows in which the model predicts, if it does.

    Example:
        >>> card = load_model("builtin").card
        >>> card.method.name
        'any-spacing-bridge'
    """

    code_version: str
    run_id: str
    steps_trained: Count
    weights_sha256: str
    method: MethodConfig
    network: NetworkConfig
    sample: SamplingSettings
    interval_factor: _IntervalFactor | None
    other_interval_factors: dict[Positive, _IntervalFactor | None] = {}
    feature_network: str | None = None
    domain: TrainingDomain
    preprocessing: Preprocessing | None = None
    store_fingerprint: str
    training_scans: list[str]
    fold: AnyFold | None = None
    parent: ParentReference | None = None
    inherited_scans: list[str] = []
    training: TrainingRecord | None = None
    plugins: PluginRecord | None = None
    window: tuple[Positive, Positive, Positive] | None = None

    @model_validator(mode="after")
    def _method_has_its_own_name(self) -> Self:
        """Replace a `method.name` that srdbm 0.1 shared among models with the exact name."""
        check_method_name(self)
        set_exact_method_name(self)
        return self

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        """Refuse values that contradict each other, so that no training can have recorded them."""
        spec, method = get_method_spec(self), self.method
        for problem in spec.problems(self):
            raise ValueError(problem)
        if spec.name in UNTRAINED:
            raise ValueError(f"method.name={spec.name} has no weights")
        if spec.draws_acquisitions != bool(self.domain.acquisition):
            raise ValueError(f"domain.acquisition does not fit method.name={spec.name}")
        if self.sample.steps > method.timesteps:
            raise ValueError("sample.steps is above method.timesteps")
        has_uncertainty = {"scale": spec.predicts_scale, "flips": bool(self.sample.flips)}
        if self.interval_factor and not has_uncertainty.get(method.uncertainty):
            raise ValueError("interval_factor does not fit method.uncertainty")
        if self.fold and not (self.fold.among > 1 and 0 <= self.fold.number < self.fold.among):
            raise ValueError(f"fold cannot be {self.fold}")
        return self

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read the model card from a model folder.

        Args:
            folder: The folder that holds `config.json`.

        Returns:
            The validated card.

        Raises:
            UserError: If the card does not match its checksum, has a value that is out of range, or
                has a form that this version cannot read.
        """
        try:
            return read_record(folder / CARD, cls, CARD_CURE)[0]
        except UserError as error:
            if not (unknown := re.search(r"method.name=(\S+) is not known", str(error))):
                raise
        raise UserError(
            f"{folder / CARD} has method.name={unknown[1]}, which is not known. If a Python "
            "program registered that method for the training, register it in this process too. "
            f"Otherwise, the card is damaged. {CARD_CURE}"
        )

    def write(self, folder: Path) -> None:
        """Write the card, with its checksum, to `config.json` in a model folder."""
        write_record(folder / CARD, self.model_dump(mode="json"))

    @property
    def plugin_specs(self) -> list[MethodSpec]:
        """The specs of the methods that the model's plugins register."""
        return method_specs_of(self.plugins) if self.plugins else []

    @property
    def needs_plugin_code(self) -> bool:
        """Whether predicting runs the model's own files. A plugin's loss or metric does not."""
        record = self.plugins or PluginRecord()
        return self.network.name in record.networks or record.has_method_in_files(self.method.name)

    @property
    def is_custom(self) -> bool:
        """Whether a user wrote the network or the method, in a plugin or in their own program."""
        return bool(
            self.network.name or (self.plugins and self.method.name in self.plugins.methods)
        )

    @property
    def plugin_files(self) -> list[str]:
        """The paths of the plugins' files within the model's folder."""
        return [f"{PLUGINS_FOLDER}/{name}" for name in (self.plugins.files if self.plugins else ())]

    @property
    def seen_scans(self) -> set[str]:
        """The voxel digests of all scans that this model or its ancestors were trained on."""
        return {*self.training_scans, *self.inherited_scans}

    def sampling(self, sample: SampleConfig) -> SampleConfig:
        """Fill in the sampling settings that the user left unset with the model's defaults.

        Args:
            sample: The requested settings. Only keys that were set explicitly override the card.

        Returns:
            The settings to predict with. `steps` is 1 and `tile` is None if the method does not
            read them.

        Raises:
            UserError: If `sample.steps` is above the model's `method.timesteps`.
        """
        explicit_keys = sample.model_fields_set
        if explicit_keys == set(SampleConfig.model_fields) and not sample.tile:
            # A run's config.yaml sets every key, but leaves the tile to train.predict_in_tiles.
            explicit_keys = explicit_keys - {"tile"}
        defaults = self.sample.model_dump(exclude=explicit_keys)
        return effective_sampling(self, sample.model_copy(update=defaults))

    def interval_factor_for(self, sample: SampleConfig) -> float | None:
        """Return the uncertainty calibration factor that is valid for given sampling settings.

        A calibration holds only for the number of steps and the tile size that it was measured
        with. If the uncertainty is the spread over flips, the flips must match too.

        Args:
            sample: The settings to predict with, as `sampling` returns them.

        Returns:
            The factor that turns the raw uncertainty map into the half-width of a 90% interval, or
            None if the model is not calibrated for these settings.
        """
        defaults = self.sampling(SampleConfig())
        same_flips = self.method.uncertainty != "flips" or sample.flips == defaults.flips
        factors = self.other_interval_factors | {defaults.steps: self.interval_factor}
        return factors.get(sample.steps) if same_flips and sample.tile == defaults.tile else None


def read_method_spec(model: Path | str) -> MethodSpec:
    """Return the `MethodSpec` of a trained model or of a method that needs no training.

    Args:
        model: A model folder as a `Path`, or a name such as "bicubic" as a string.
    """
    return UNTRAINED[model] if isinstance(model, str) else get_method_spec(ModelCard.read(model))


def find_model_folder(path: Path) -> Path:
    """Return the folder that holds the weights and the card of the model that a path refers to.

    Args:
        path: A model folder, a run (a training folder) or a pipeline's folder. `builtin` means the
            model that ships in the package, unless a folder has that name.

    Raises:
        UserError: If the path holds no model, or its training has not finished.
    """
    if path == Path(BUILTIN) and not path.is_dir():
        return BUILTIN_FOLDER
    for folder in (path, path / "model", path / "run" / "model"):
        if (folder / CARD).is_file() and (folder / WEIGHTS).is_file():
            return folder
    if (path / "config.yaml").exists():
        raise UserError(
            f"{path} has not finished training. See `srdbm status {path}`, or give "
            f"a checkpoint, as {path}@best or {path}@last."
        )
    hint = " To score another tool's results, use `srdbm evaluate files:DIR`."
    raise UserError(
        f"{path} is not a model. Give a RUN folder, RUN@best, models:/NAME/VERSION, "
        f"models:/NAME@ALIAS, or one of: {BUILTIN}, {', '.join(INTERPOLATIONS)}."
        + (hint if path.is_dir() else "")
    )
