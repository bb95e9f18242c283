"""The sections of the settings, with every key and its default value.

docs/configuration.md describes the keys.
"""

import codecs
import re
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    field_validator,
    model_validator,
)

from srdbm_dist.config.parsing import Section

Kernel = Literal["box", "linear", "gaussian", "kspace"]
Plane = Literal["axial", "coronal", "sagittal"]
Split = Literal["train", "val", "test"]
Engine = Literal["ddp", "zero1", "zero2", "zero3"]
Precision = Literal["auto", "fp32", "bf16", "fp16"]
Device = Literal["auto", "cpu", "cuda"]

SPLITS: tuple[Split, ...] = ("train", "val", "test")
COVERAGE = 0.9  # of every uncertainty interval
RUN_LENGTH_KEYS = ("steps", "epochs", "minutes")


class Fold(NamedTuple):
    number: int
    among: int

    def __str__(self) -> str:
        return f"fold {self.number} of {self.among}"


def _allow_exponent(value: Any) -> Any:
    is_exponent = isinstance(value, str) and re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d+", value)
    return float(value) if is_exponent else value


def _as_list(value: Any) -> Any:
    return re.split(r"[\s,x×]+", value.strip()) if isinstance(value, str) else value


def _as_three(value: Any) -> Any:
    values = _as_list(value)
    values = list(values) if isinstance(values, list | tuple) else [values]
    if len(values) not in (1, 3):
        raise ValueError("Give three numbers, as in [4,4,2]")
    return values * 3 if len(values) == 1 else values


Count = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_allow_exponent)]
Positive = Annotated[Count, Field(gt=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Decay = Annotated[float, Field(ge=0, lt=1)]
Factor = Annotated[int, Field(ge=1, le=32)]
Axes = Annotated[
    tuple[Annotated[int, Field(ge=0, le=2)], ...],
    BeforeValidator(_as_list),
    AfterValidator(lambda axes: tuple(sorted(set(axes)))),
]
Three = BeforeValidator(_as_three)
Sizes = Annotated[tuple[Positive, ...], Field(min_length=1), BeforeValidator(_as_list)]


class InputConfig(Section):
    """Which scans to take, and how to read them."""

    suffix: str | None = None
    series: str | None = None
    match: str | None = None
    pick: Literal["ask", "first", "last"] = "ask"
    subject: str | None = None
    folders: Literal["ask", "subjects", "groups", "visits"] = "ask"
    endings: Literal["ask", "subjects", "visits"] = "ask"
    volume: Count | None = None
    skip_bad: bool = False
    encoding: str | None = None
    max_voxels: Positive = 1_500_000_000

    @field_validator("subject")
    @classmethod
    def _is_a_pattern(cls, pattern: str | None) -> str | None:
        try:
            return pattern and re.compile(pattern).pattern
        except re.error as error:
            raise ValueError(f"Give a regular expression, such as P[0-9]+ ({error})") from None

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("Name a code page such as cp1250 or shift_jis") from None


class DataConfig(Section):
    """How scans become pairs. A store is made with these and keeps them."""

    factor: Annotated[tuple[Factor, Factor, Factor], Three] = (4, 4, 4)
    kernel: Kernel = "box"
    spacing: Annotated[tuple[PositiveFloat, PositiveFloat, PositiveFloat], Three] | None = None
    slice_spacing: PositiveFloat | None = None
    thickness: PositiveFloat | None = None
    noise: Fraction | None = None
    plane: Literal["auto", Plane] = "auto"
    trim_slices: Count = 5
    max_background: Fraction = 0.95
    apply_mask: bool = True
    match_intensity: bool = True
    split: Annotated[tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat], Three] = (7, 1, 2)
    seed: Count | None = None

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if not any(self.split):
            raise ValueError("data.split needs a share above 0, as in [7,1,2]")
        if self.thickness and not self.slice_spacing:
            raise ValueError("data.thickness needs data.slice_spacing, the distance between slices")
        if self.slice_spacing and self.factor != DataConfig().factor:
            raise ValueError("data.slice_spacing replaces data.factor. Give one")
        if max(self.factor) == 1:
            raise ValueError("data.factor must be above 1 on at least one axis")
        return self

    def describe(self) -> str:
        if self.slice_spacing:
            thickness = self.thickness or self.slice_spacing
            made = f"Slices of {thickness:g} mm every {self.slice_spacing:g} mm"
        else:
            made = f"Factor {' × '.join(map(str, self.factor))}"
        return f"{made}, {self.kernel} kernel" + (f", {self.noise:.1%} noise" if self.noise else "")


class AcquisitionConfig(Section):
    """What the any-spacing model meets in training. Lengths are in HR voxels."""

    max_spacing: Annotated[float, Field(ge=1, le=32)] = 7.5
    max_gap: NonNegativeFloat = 0.35
    max_pixel: Annotated[float, Field(ge=1, le=32)] = 4.5
    max_noise: Fraction = 0.06
    volume_share: Fraction = 0.15
    contrast_share: Fraction = 0.5
    head_share: Fraction = 0.25
    lesion_share: Fraction = 0.2
    bias: Fraction = 0.25
    max_grain: Fraction = 0.07
    max_shrink: Annotated[float, Field(ge=1, le=4)] = 1.4


class MethodConfig(Section):
    name: str = "srdbm"
    clip: bool = False
    timesteps: Positive = 100
    nu: NonNegativeFloat = 1e-4
    l1_weight: NonNegativeFloat = 4.0
    l1_smoothing: NonNegativeFloat = 0
    lpips_weight: NonNegativeFloat = 1.0
    lpips_axes: Annotated[Axes, Field(min_length=1)] = (2,)
    lpips_stride: Positive = 7  # a prime, so that it meets every position within an LR voxel
    endpoint: Literal["nearest", "tricubic"] = "nearest"
    terminal_share: Fraction = 0
    own_states: bool = False
    own_steps: Positive = 3
    uncertainty: Literal["none", "scale", "flips"] = "none"
    vgg19: str | None = None


class NetworkConfig(Section):
    kind: Literal["unet", "slab"] = "unet"
    width: Positive = 64
    multipliers: Sizes = (1, 2, 4, 8)
    blocks: Positive = 2
    heads: Positive = 4
    head_width: Positive = 32
    groups: Positive = 8
    fine_width: Positive = 16
    fine_blocks: Count = 1
    step_width: Count = 0
    attention_levels: Annotated[tuple[Count, ...], BeforeValidator(_as_list)] = ()
    depths: Sizes = (6, 6, 6, 6, 6, 6)
    expansion: Annotated[float, Field(ge=1)] = 1
    state_size: Positive = 16

    @property
    def scan_width(self) -> int:
        return int(self.expansion * self.width)


class TrainConfig(Section):
    steps: Positive | None = None
    epochs: PositiveFloat | None = None
    minutes: PositiveFloat | None = None
    first_stage: str | None = None
    global_batch: Positive = 16
    crop: Annotated[int, Field(ge=8)] | None = None
    crop_depth: Positive = 48
    foreground_crops: bool = False
    predict_in_tiles: bool = False
    shifts: bool = False
    flips: Axes = ()
    optimiser: Literal["adam", "radam", "muon"] = "adam"
    lr: PositiveFloat = 2e-4
    decay: Literal["cosine", "linear", "constant", "exponential"] = "cosine"
    decay_start: Decay = 0
    halve_at: Annotated[tuple[Fraction, ...], BeforeValidator(_as_list)] = ()
    weight_decay: NonNegativeFloat = 0
    muon_decay: NonNegativeFloat = 0
    betas: tuple[Decay, Decay] = (0.9, 0.999)
    warmup_steps: Count = 1000
    clip_norm: PositiveFloat | None = None
    ema_decay: Decay = 0.9995
    ema_warmup: bool = True
    precision: Precision = "auto"
    validate_every: Positive = 2000
    validation_slices: Count = 16

    engine: Engine = "ddp"
    device: Device = "auto"
    micro_batch: Positive | Literal["auto"] = "auto"
    memory_gb: PositiveFloat | None = None
    activation_checkpointing: bool = False
    compile: bool = False
    deterministic: bool = True
    workers: Count = 2
    stage_dir: str | None = None
    log_every: Positive = 20
    checkpoint_every: Positive = 2000
    checkpoint_minutes: PositiveFloat = 20
    keep_checkpoints: Annotated[int, Field(ge=2)] = 2
    max_bad_steps: Positive = 25
    stall_seconds: PositiveFloat = 900

    @model_validator(mode="before")
    @classmethod
    def _has_a_length(cls, given: Any) -> Any:
        if isinstance(given, dict) and all(given.get(key) is None for key in RUN_LENGTH_KEYS):
            return given | {"epochs": 100}
        return given


class SampleConfig(Section):
    steps: Positive = 10
    flips: Axes = ()
    consistent: bool = False
    tile: Positive | None = None
    batch: Positive = 4
    memory_gb: PositiveFloat | None = None
    precision: Precision = "auto"
    device: Device = "auto"


class EvalConfig(Section):
    split: Split = "test"
    slice_stride: Positive = 1
    whole_volume: bool = True
    lesions: bool = False

    @model_validator(mode="after")
    def _lesions_have_a_volume(self) -> Self:
        if self.lesions and not self.whole_volume:
            raise ValueError("eval.lesions needs eval.whole_volume=true")
        return self


class TrackingConfig(Section):
    enabled: bool = True
    experiment: Annotated[str, Field(min_length=1)] = "srdbm"
    check: bool = True
    patience_seconds: PositiveFloat = 120
