"""A trained model's folder: weights, and a card with all that prediction needs."""

from pathlib import Path
from typing import Self

from pydantic import BaseModel, ValidationError

from srdbm_dist.config.method_specs import INTERPOLATIONS, UNTRAINED, Description, describe
from srdbm_dist.config.schema import sampling_as_run
from srdbm_dist.config.sections import (
    AcquisitionConfig,
    Fold,
    Kernel,
    MethodConfig,
    NetworkConfig,
    Plane,
    SampleConfig,
)
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.utils.files import read_json

WEIGHTS = "model.safetensors"
CARD = "config.json"
BUILTIN = "builtin"
BUILTIN_FOLDER = Path(__file__).resolve().parents[1] / BUILTIN


class Domain(BaseModel):
    """The low-resolution scans that a model was trained on. What is None is unknown, or mixed.

    With `acquisition`, it was trained on drawn ones, and the first five describe only the store.
    """

    factor: tuple[int, int, int]
    kernel: Kernel
    planes: list[Plane]
    smallest_spacing: tuple[float, float, float]
    largest_spacing: tuple[float, float, float]
    acquisition: AcquisitionConfig | None = None
    is_masked: bool | None = None
    noise: float | None = None  # the most, as a share of the window
    disagreement: float | None = None  # the most among the validation scans
    cubic_voxels: tuple[float, float] = (0, 0)  # the range of the HR voxels' longest sides, in mm
    finest_side: float | None = None  # of any HR voxel, in mm

    @property
    def degradation(self) -> Degradation:
        return Degradation.by_factor(self.factor, self.kernel)


class Sampling(BaseModel):
    """The sampling settings that change a model's output."""

    steps: int
    flips: tuple[int, ...]
    consistent: bool
    tile: int | None = None

    @classmethod
    def of(cls, sample: SampleConfig) -> Self:
        return cls.model_validate(sample.model_dump())


class Ancestry(BaseModel):
    """The model whose weights a training began with."""

    label: str
    weights_sha256: str


class ModelCard(BaseModel):
    code_version: str
    run_id: str
    steps_trained: int
    weights_sha256: str
    method: MethodConfig
    network: NetworkConfig
    sample: Sampling
    interval_factor: float | None
    other_interval_factors: dict[int, float | None] = {}  # at other numbers of steps
    feature_network: str | None = None
    domain: Domain
    store_fingerprint: str
    training_scans: list[str]
    fold: Fold | None = None
    parent: Ancestry | None = None
    inherited_scans: list[str] = []  # that the models before it were trained on

    @classmethod
    def read(cls, folder: Path) -> Self:
        try:
            return cls.model_validate(read_json(folder / CARD))
        except ValidationError as error:
            key = ".".join(map(str, error.errors()[0]["loc"]))
            raise UserError(
                f"{folder / CARD} cannot be read at {key}. Upgrade srdbm, or restore it."
            ) from None

    @property
    def seen_scans(self) -> set[str]:
        return {*self.training_scans, *self.inherited_scans}

    def sampling(self, sample: SampleConfig) -> SampleConfig:
        """`sample`, with the model's own way of sampling wherever it states none."""
        stated = sample.model_fields_set
        if stated == set(SampleConfig.model_fields) and not sample.tile:
            stated = stated - {"tile"}  # a run's config.yaml leaves that to train.predict_in_tiles
        own = self.sample.model_dump(exclude=stated)
        return sampling_as_run(self, sample.model_copy(update=own))

    def interval_factor_for(self, sample: SampleConfig) -> float | None:
        """The calibration does not carry over to other steps or tiles, or other flips' spread."""
        own = self.sampling(SampleConfig())
        same_flips = self.method.uncertainty != "flips" or sample.flips == own.flips
        factors = self.other_interval_factors | {own.steps: self.interval_factor}
        return factors.get(sample.steps) if same_flips and sample.tile == own.tile else None


def description_of(found: Path | str) -> Description:
    """Of a model's folder, or the name of what needs no training."""
    return UNTRAINED[found] if isinstance(found, str) else describe(ModelCard.read(found))


def find_model_folder(path: Path) -> Path:
    """A model folder, a RUN, a pipeline's folder, or `builtin` if no folder has that name."""
    if path == Path(BUILTIN) and not path.is_dir():
        return BUILTIN_FOLDER
    for folder in (path, path / "model", path / "run" / "model"):
        if (folder / CARD).is_file() and (folder / WEIGHTS).is_file():
            return folder
    if (path / "config.yaml").exists():
        raise UserError(f"{path} has not finished training. See `srdbm status {path}`.")
    raise UserError(
        f"{path} is not a model. Give a RUN folder, models:/NAME/VERSION, models:/NAME@ALIAS, "
        f"or one of: {BUILTIN}, {', '.join(INTERPOLATIONS)}."
    )
