"""Every setting and its default. docs/configuration.md describes them."""

from typing import Annotated, Any, Self

import yaml
from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from srdbm_dist.config.method_specs import DESCRIPTIONS, Settings, describe, family_of, find_spec
from srdbm_dist.config.parsing import Section, flatten
from srdbm_dist.config.sections import (
    AcquisitionConfig,
    Count,
    DataConfig,
    EvalConfig,
    Fold,
    InputConfig,
    MethodConfig,
    NetworkConfig,
    SampleConfig,
    TrackingConfig,
    TrainConfig,
)
from srdbm_dist.errors import UserError


class Config(Section):
    """All settings of all stages."""

    seed: Count = 0
    folds: Annotated[Count, Field(ge=2)] | None = None
    fold: Count | None = None
    input: InputConfig = InputConfig()
    data: DataConfig = DataConfig()
    acquisition: AcquisitionConfig = AcquisitionConfig()
    method: MethodConfig = MethodConfig()
    network: NetworkConfig = NetworkConfig()
    train: TrainConfig = TrainConfig()
    sample: SampleConfig = SampleConfig()
    eval: EvalConfig = EvalConfig()
    tracking: TrackingConfig = TrackingConfig()

    @field_validator("method")
    @classmethod
    def _method_is_known(cls, method: MethodConfig) -> MethodConfig:
        return check_method_name(method)

    @model_validator(mode="after")
    def _method_has_its_own_name(self) -> Self:
        # In a dump of another config, the name may simply date from before a key was changed.
        is_dump = self.method.model_fields_set == set(MethodConfig.model_fields)
        if not is_dump and (conflict := name_conflict(self.method.name, self)):
            raise ValueError(conflict)
        set_own_method_name(self)
        return self

    @model_validator(mode="after")
    def _network_suits_method(self) -> Self:
        for problem in describe(self).problems(self):
            raise ValueError(f"For {self.method.name}, {problem}")
        return self

    @model_validator(mode="after")
    def _fold_is_one_of_folds(self) -> Self:
        if (self.fold is None) != (self.folds is None):
            raise ValueError(
                "Give both fold and folds, as in fold=0 folds=5. A sweep takes --folds"
            )
        if self.folds and self.fold not in range(self.folds):
            raise ValueError(f"With folds={self.folds}, fold goes from 0 to {self.folds - 1}")
        return self

    @property
    def split_seed(self) -> int:
        return self.seed if self.data.seed is None else self.data.seed

    @property
    def own_fold(self) -> Fold | None:
        return Fold(self.fold or 0, self.folds) if self.folds else None

    def changed(self, section: str, **values: Any) -> Self:
        """With other values in one section. They are not validated."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})

    def own_sampling(self) -> "SampleConfig":
        """How the model that this trains will predict, unless it is told otherwise."""
        crop = self.train.crop if self.train.predict_in_tiles else None
        return sampling_as_run(
            self, self.sample.model_copy(update={"tile": self.sample.tile or crop})
        )

    def as_yaml(self) -> str:
        named = self.changed("method", name=describe(self).name)  # a copy is not validated
        return yaml.safe_dump(named.model_dump(mode="json"), sort_keys=False)

    def flat(self) -> dict[str, Any]:
        """Every setting under its dotted key, as JSON would hold it."""
        return flatten(self.model_dump(mode="json"))


def check_method_name(method: MethodConfig) -> MethodConfig:
    """Return the method's settings, or raise ValueError if no method has their `name`."""
    if not find_spec(method.name):
        names = ", ".join(sorted(spec.name for spec in DESCRIPTIONS))
        raise ValueError(f"method.name={method.name} is not known. Choose from {names}")
    return method


def name_conflict(name: str, settings: Settings) -> str | None:
    """Explain why the settings give another model than the one named, if they do.

    The name of a family, such as `srdbm`, fits every model of that family.
    """
    named, actual = find_spec(name), describe(settings)
    if not named or named is actual or name == family_of(name):
        return None
    return (
        f"method.name={name} needs {named.requirement}, but these settings give {actual.name}. "
        "Change those keys, or leave method.name out"
    )


def set_own_method_name(settings: Settings) -> None:
    """Replace a family's `method.name` in a config or model card by the model's own name.

    This is how files and commands that say `srdbm` for a 3D regression come to record
    `regression-3d`. It changes `settings` in place, and is meant for validators.
    """
    if (name := describe(settings).name) != settings.method.name:
        vars(settings)["method"] = settings.method.model_copy(update={"name": name})


def sampling_as_run(model: Settings, sample: SampleConfig) -> SampleConfig:
    """`sample`, checked against the model, and with what the method does not read set aside."""
    if sample.steps > (timesteps := model.method.timesteps):
        raise UserError(
            f"sample.steps={sample.steps} is above method.timesteps={timesteps}. Lower it."
        )
    method, unread = describe(model), {"steps": 1, "tile": None}
    return sample.model_copy(
        update={key: value for key, value in unread.items() if not method.reads(f"sample.{key}")}
    )
