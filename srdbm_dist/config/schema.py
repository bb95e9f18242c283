"""The `Config` class, which holds all settings, and the checks that span several sections."""

from typing import Annotated, Any, Self

import yaml
from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from srdbm_dist.config.method_specs import (
    METHOD_SPECS,
    MethodSpec,
    ModelSettings,
    family_of,
    find_spec,
    get_method_spec,
)
from srdbm_dist.config.parsing import Section, flatten
from srdbm_dist.config.plugins.options import OPTIONS_PREFIX
from srdbm_dist.config.plugins.plugins import Plugins, method_specs_of
from srdbm_dist.config.plugins.selection import LOSSES_PREFIX, split_names
from srdbm_dist.config.sections import (
    AcquisitionConfig,
    AnyFold,
    ColumnFold,
    Count,
    DataConfig,
    EvalConfig,
    Fold,
    Heading,
    InputConfig,
    MethodConfig,
    NetworkConfig,
    SampleConfig,
    TrackingConfig,
    TrainConfig,
)
from srdbm_dist.errors import UserError

# The prefixes of the keys that plugins define. A config has such a key only if it was given.
OPEN_PREFIXES = (OPTIONS_PREFIX, LOSSES_PREFIX)


def _as_plugins(value: Any) -> Plugins:
    """Copy and import the plugins that a list names, unless that has been done."""
    return value if isinstance(value, Plugins) else Plugins.from_names(split_names(value))


class Config(Section):
    """The validated, immutable settings of all stages: preparing, training, evaluating, predicting.

    Build a config with `load_config`. `Config()` gives the bare defaults, without any preset. The
    class of each section documents that section's keys.

    Attributes:
        seed: The seed of the initial weights, sample order, crops and noise, and of the samples of
            `predict --adapt`. It is also the default of `data.seed`.
        folds: The number of cross-validation folds into which the training and validation subjects
            are divided. None uses the validation split of the store (the prepared data set).
        fold: The fold to validate on, from 0. It is given together with `folds`.
        fold_stratify_by: A column of the manifest, such as `site`. The subjects with each of its
            values are then spread evenly over the folds.
        fold_hold_out: A column of the manifest whose values are each kept within one fold. With
            `site`, and as many folds as sites, each fold validates on a site that it has not seen.
        plugins: The Python files or modules that register your own networks, losses, metrics and
            methods. Loading the settings runs them, and keeps a copy of their code.
        input: Which scans to select from a folder, and how to read them.
        data: How scans are turned into LR and HR pairs, and split by subject.
        acquisition: The random scan protocols on which any-spacing models train.
        method: The super-resolution method and its losses.
        network: The architecture and size of the network.
        train: The run's length, the samples, the optimiser and the use of hardware.
        sample: How a trained model predicts.
        eval: Which subjects and slices an evaluation scores.
        tracking: Whether and how work is logged to MLflow.

    Example:
        >>> load_config("fast", ["train.lr=1e-3"]).train.lr
        0.001
    """

    seed: Count = 0
    folds: Annotated[Count, Field(ge=2)] | None = None
    fold: Count | None = None
    fold_stratify_by: Heading | None = None
    fold_hold_out: Heading | None = None
    plugins: Annotated[Plugins, PlainValidator(_as_plugins), PlainSerializer(list, list[str])] = (
        Plugins()
    )
    input: InputConfig = InputConfig()
    data: DataConfig = DataConfig()
    acquisition: AcquisitionConfig = AcquisitionConfig()
    method: MethodConfig = MethodConfig()
    network: NetworkConfig = NetworkConfig()
    train: TrainConfig = TrainConfig()
    sample: SampleConfig = SampleConfig()
    eval: EvalConfig = EvalConfig()
    tracking: TrackingConfig = TrackingConfig()

    @model_validator(mode="after")
    def _resolve_method_name(self) -> Self:
        """Check that `method.name` fits the other settings, and set it to the exact model name."""
        check_method_name(self)
        # A dump of another config states every key. Its name may date from before a key was
        # changed, so a conflict there is corrected rather than refused.
        is_dump = self.method.model_fields_set >= MethodConfig.model_fields.keys() - {"losses"}
        if not is_dump and (conflict := name_conflict(self.method.name, self)):
            raise ValueError(conflict)
        set_exact_method_name(self)
        return self

    @model_validator(mode="after")
    def _check_method_constraints(self) -> Self:
        """Refuse settings that the method cannot be built with, naming the first problem."""
        for problem in get_method_spec(self).problems(self):
            raise ValueError(f"For {self.method.name}, {problem}")
        return self

    @model_validator(mode="after")
    def _check_fold(self) -> Self:
        """Check that `fold` and `folds` are given together, and that `fold` is in range."""
        if (self.fold is None) != (self.folds is None):
            raise ValueError(
                "Give both fold and folds, as in fold=0 folds=5. A sweep takes --folds"
            )
        if self.folds and self.fold not in range(self.folds):
            raise ValueError(f"With folds={self.folds}, fold goes from 0 to {self.folds - 1}")
        if self.fold_stratify_by and self.fold_hold_out:
            raise ValueError("fold_stratify_by and fold_hold_out both choose the folds. Give one")
        return self

    @property
    def plugin_specs(self) -> list[MethodSpec]:
        """The specs of the methods that the plugins register."""
        return method_specs_of(self.plugins.record)

    @property
    def window(self) -> tuple[int, int, int] | None:
        """The shape of the patches of a method that predicts in windows, in HR voxels, or None."""
        if not (self.train.crop and get_method_spec(self).predicts_in_windows):
            return None
        sides = self.train.crop, self.train.crop, self.train.crop_depth
        x, y, z = (-(-side // n) * n for side, n in zip(sides, self.data.factor, strict=True))
        return x, y, z

    @property
    def split_seed(self) -> int:
        """The seed that splits subjects into sets and folds: `data.seed`, or else `seed`."""
        return self.seed if self.data.seed is None else self.data.seed

    @property
    def own_fold(self) -> AnyFold | None:
        """The cross-validation fold that `fold` and `folds` select, or None if they are not set.

        Raises:
            UserError: If the folds are to follow a column, and there are no folds.
        """
        if not (column := self.fold_stratify_by or self.fold_hold_out):
            return Fold(self.fold or 0, self.folds) if self.folds else None
        fold = ColumnFold(self.fold or 0, self.folds or 0, column, bool(self.fold_stratify_by))
        if not self.folds:  # loading allows this, because a sweep sets the folds afterwards
            raise UserError(
                f"{fold.setting} needs folds. Add fold=0 folds=5 or, for a sweep, --folds 5."
            )
        return fold

    def changed(self, section: str, **values: Any) -> Self:
        """Return a copy of the config with new values for some keys of one section.

        The new values are not validated. To validate them, give overrides to `load_config`.

        Args:
            section: The section's name, such as "train".
            **values: The new values, by their keys within the section.

        Returns:
            The new config. The original is unchanged.

        Example:
            >>> Config().changed("sample", device="cpu").sample.device
            'cpu'
        """
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})

    def own_sampling(self) -> "SampleConfig":
        """Return the sampling settings that a model trained with this config uses by default.

        Returns:
            The `sample` section, with `steps` and `tile` reset if the method does not use them.
            With `train.predict_in_tiles`, the tile size defaults to `train.crop`.

        Raises:
            UserError: If `sample.steps` is above `method.timesteps`.
        """
        crop = self.train.crop if self.train.predict_in_tiles else None
        return effective_sampling(
            self, self.sample.model_copy(update={"tile": self.sample.tile or crop})
        )

    def as_yaml(self) -> str:
        """Return all settings, including defaults, as YAML text.

        Returns:
            A document with one mapping per section. Saved to a file, it can be read again by
            `load_config` or with `-c`.
        """
        # A copy made by `changed` is not validated, so its method.name may be out of date.
        named = self.changed("method", name=get_method_spec(self).name)
        return yaml.safe_dump(named.model_dump(mode="json"), sort_keys=False)

    def flat(self) -> dict[str, Any]:
        """Return all settings as one flat dictionary with dotted keys, such as "train.lr".

        Returns:
            The value of every key, including defaults, in JSON's types. Tuples become lists.
        """
        return flatten(self.model_dump(mode="json"))


def check_method_name(settings: ModelSettings) -> None:
    """Raise `ValueError` unless `method.name` names a method of srdbm or of the plugins."""
    names = sorted(spec.name for spec in (*METHOD_SPECS, *settings.plugin_specs))
    if settings.method.name not in names:
        raise ValueError(
            f"method.name={settings.method.name} is not known. Choose from {', '.join(names)}, or "
            "list the file that registers it in `plugins`"
        )


def name_conflict(name: str, settings: ModelSettings) -> str | None:
    """Return an error message if the settings select a different model than the one named.

    Args:
        name: The `method.name` that was asked for. The name of a family, such as `srdbm`, fits
            every model of that family.
        settings: The config or model card to check.

    Returns:
        The message, or None if there is no conflict.
    """
    named, actual = find_spec(name), get_method_spec(settings)
    if not named or named.name == actual.name or name == family_of(name):
        return None
    return (
        f"method.name={name} needs {named.requirement}, but these settings give {actual.name}. "
        "Change those keys, or leave method.name out"
    )


def set_exact_method_name(settings: ModelSettings) -> None:
    """Replace a family's `method.name` in a config or model card by the model's own name.

    This is how files and commands that say `srdbm` for a 3D regression come to record
    `regression-3d`. It changes `settings` in place, and is meant for validators.
    """
    if (name := get_method_spec(settings).name) != settings.method.name:
        vars(settings)["method"] = settings.method.model_copy(update={"name": name})


def effective_sampling(model: ModelSettings, sample: SampleConfig) -> SampleConfig:
    """Check sampling settings against a model, and reset the keys that its method ignores.

    Args:
        model: The model's config or model card.
        sample: The requested sampling settings.

    Returns:
        A copy of `sample`, with `steps` set to 1 if the method has no sampling steps, and `tile`
        set to None if the method does not predict in 2D tiles.

    Raises:
        UserError: If `sample.steps` is above the model's `method.timesteps`.
    """
    if sample.steps > (timesteps := model.method.timesteps):
        raise UserError(
            f"sample.steps={sample.steps} is above method.timesteps={timesteps}. Lower it."
        )
    spec, neutral_values = get_method_spec(model), {"steps": 1, "tile": None}
    return sample.model_copy(
        update={
            key: value for key, value in neutral_values.items() if not spec.reads(f"sample.{key}")
        }
    )
