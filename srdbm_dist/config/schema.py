"""Every setting and its default. docs/configuration.md describes them."""

from typing import Annotated, Any, Self

import yaml
from pydantic import (
    Field,
    field_validator,
    model_validator,
)

from srdbm_dist.config.method_specs import DESCRIPTIONS, Settings, describe, named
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
        if not named(method.name):
            names = ", ".join(sorted({each.name for each in DESCRIPTIONS}))
            raise ValueError(f"method.name={method.name} is not known. Choose from {names}")
        return method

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
        return yaml.safe_dump(self.model_dump(mode="json"), sort_keys=False)

    def flat(self) -> dict[str, Any]:
        """Every setting under its dotted key, as JSON would hold it."""
        return flatten(self.model_dump(mode="json"))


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
