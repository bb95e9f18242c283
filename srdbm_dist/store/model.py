"""A trained model's folder: weights, and a card with all that prediction needs."""

from pathlib import Path
from typing import Self

from pydantic import BaseModel

from srdbm_dist.config.schema import (
    Kernel,
    MethodConfig,
    NetworkConfig,
    Plane,
    SampleConfig,
    check_sampling_steps,
)
from srdbm_dist.errors import UserError
from srdbm_dist.files import read_json

WEIGHTS = "model.safetensors"
CARD = "config.json"

INTERPOLATION_ORDERS = {"bicubic": (3, 3, 0), "tricubic": (3, 3, 3)}


class Domain(BaseModel):
    """The low-resolution scans that a model was trained on."""

    factor: tuple[int, int, int]
    kernel: Kernel
    planes: list[Plane]
    smallest_spacing: tuple[float, float, float]
    largest_spacing: tuple[float, float, float]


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
        return cls.model_validate(read_json(folder / CARD))

    def sampling(self, sample: SampleConfig) -> SampleConfig:
        """`sample`, with the model's own way of sampling wherever it states none."""
        sample = sample.model_copy(update=self.sample.model_dump(exclude=sample.model_fields_set))
        check_sampling_steps(sample.steps, self.method)
        return sample

    def interval_factor_for(self, sample: SampleConfig) -> float | None:
        """The calibration does not carry over to other steps, or to a spread over other flips."""
        same_flips = self.method.uncertainty != "flips" or sample.flips == self.sample.flips
        return self.interval_factor if same_flips and sample.steps == self.sample.steps else None


def find_model_folder(path: Path) -> Path:
    """Accepts a model folder, a RUN, or a pipeline's folder."""
    for folder in (path, path / "model", path / "run" / "model"):
        if (folder / CARD).is_file() and (folder / WEIGHTS).is_file():
            return folder
    if (path / "config.yaml").exists():
        raise UserError(f"{path} has not finished training. See `srdbm status {path}`.")
    raise UserError(
        f"{path} is not a model. Give a RUN folder, models:/NAME/VERSION, models:/NAME@ALIAS, "
        f"or one of: {', '.join(INTERPOLATION_ORDERS)}."
    )
