"""A trained model's folder: weights, and a card with all that prediction needs."""

from pathlib import Path
from typing import Self

from pydantic import BaseModel, ValidationError

from srdbm_dist.catalogue import INTERPOLATIONS, Description, describe
from srdbm_dist.config.schema import (
    Kernel,
    MethodConfig,
    NetworkConfig,
    Plane,
    SampleConfig,
    sampling_as_run,
)
from srdbm_dist.errors import UserError
from srdbm_dist.files import read_json
from srdbm_dist.scans.degradation import Degradation

WEIGHTS = "model.safetensors"
CARD = "config.json"


class Domain(BaseModel):
    """The low-resolution scans that a model was trained on."""

    factor: tuple[int, int, int]
    kernel: Kernel
    planes: list[Plane]
    smallest_spacing: tuple[float, float, float]
    largest_spacing: tuple[float, float, float]

    @property
    def degradation(self) -> Degradation:
        return Degradation.by_factor(self.factor, self.kernel)


class Sampling(BaseModel):
    """The sampling settings that change a model's output."""

    steps: int
    flips: tuple[int, ...]
    consistent: bool

    @classmethod
    def of(cls, sample: SampleConfig) -> Self:
        return cls.model_validate(sample.model_dump())


class ModelCard(BaseModel):
    code_version: str
    run_id: str
    steps_trained: int
    weights_sha256: str
    method: MethodConfig
    network: NetworkConfig
    sample: Sampling
    interval_factor: float | None
    feature_network: str | None = None
    domain: Domain
    store_fingerprint: str
    training_scans: list[str]

    @classmethod
    def read(cls, folder: Path) -> Self:
        try:
            return cls.model_validate(read_json(folder / CARD))
        except ValidationError as error:
            key = ".".join(map(str, error.errors()[0]["loc"]))
            raise UserError(
                f"{folder / CARD} cannot be read at {key}. Upgrade srdbm, or restore it."
            ) from None

    def sampling(self, sample: SampleConfig) -> SampleConfig:
        """`sample`, with the model's own way of sampling wherever it states none."""
        own = self.sample.model_dump(exclude=sample.model_fields_set)
        return sampling_as_run(self, sample.model_copy(update=own))

    def interval_factor_for(self, sample: SampleConfig) -> float | None:
        """The calibration does not carry over to other steps, or to a spread over other flips."""
        own = self.sampling(SampleConfig())
        same_flips = self.method.uncertainty != "flips" or sample.flips == own.flips
        return self.interval_factor if same_flips and sample.steps == own.steps else None


def description_of(found: Path | str) -> Description:
    """Of a model's folder, or an interpolation's name."""
    return INTERPOLATIONS[found] if isinstance(found, str) else describe(ModelCard.read(found))


def find_model_folder(path: Path) -> Path:
    """Accepts a model folder, a RUN, or a pipeline's folder."""
    for folder in (path, path / "model", path / "run" / "model"):
        if (folder / CARD).is_file() and (folder / WEIGHTS).is_file():
            return folder
    if (path / "config.yaml").exists():
        raise UserError(f"{path} has not finished training. See `srdbm status {path}`.")
    raise UserError(
        f"{path} is not a model. Give a RUN folder, models:/NAME/VERSION, models:/NAME@ALIAS, "
        f"or one of: {', '.join(INTERPOLATIONS)}."
    )
