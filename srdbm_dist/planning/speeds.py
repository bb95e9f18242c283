"""The training speeds that a plan starts from, and reading them from `scale` and `doctor` folders.

A source has one or more timed placements. Every other placement is projected from the nearest one,
in the same way as in a scaling study.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, FiniteFloat, model_validator

from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.records import RecordT, validate_record
from srdbm_dist.config.resume_keys import describe_differences, keep_recorded_keys
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import Engine, Positive, TrainConfig
from srdbm_dist.errors import UserError
from srdbm_dist.experiments.scaling.study import MARKER, POINTS, project_step_time, timed_settings
from srdbm_dist.operations.doctor.diagnose import REPORT
from srdbm_dist.planning.workload import Workload
from srdbm_dist.training.datasets.sample_order import BatchLayout
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import read_json

# Besides the `method` and `network` sections, these keys change the time of a step.
_STEP_KEYS = (
    *("data.factor", "train.crop", "train.crop_depth", "train.first_stage", "train.optimiser"),
    *("train.precision", "train.activation_checkpointing", "train.compile"),
)
_SAME_WORK = 0.02  # the relative difference in a sample's operations that still counts as none
_POINT_NAME = re.compile(r"(\w+)-(\d+)x(\d+)-batch(\d+)")

_Amount = Annotated[FiniteFloat, Field(ge=0)]
_Rate = Annotated[FiniteFloat, Field(gt=0)]


class TimedPlacement(BaseModel):
    """The time of a training step on one placement, under the keys of a scaling study's timings."""

    engine: Engine
    nodes: Positive
    ranks_per_node: Positive
    global_batch: Positive
    step_seconds: _Rate
    communication_seconds: _Amount = 0
    micro_batch: Positive | None = None
    peak_memory_mb: _Amount | None = None
    sample_flops: _Amount | None = None
    device: str

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        """Refuse a step that leaves no time for computing."""
        if self.communication_seconds >= self.step_seconds:
            raise ValueError("communication_seconds must be less than step_seconds")
        return self

    @property
    def ranks(self) -> int:
        """The total number of ranks on all nodes."""
        return self.nodes * self.ranks_per_node

    @property
    def samples_at_once(self) -> int:
        """The number of samples in a rank's largest micro-batch."""
        layout = BatchLayout(self.global_batch, self.micro_batch or self.global_batch, self.ranks)
        return -(-self.global_batch // (self.ranks * layout.accumulation))

    @property
    def sample_seconds(self) -> float:
        """The time that the busiest rank takes for one sample, without communication."""
        share = -(-self.global_batch // self.ranks)
        return (self.step_seconds - self.communication_seconds) / share


@dataclass(frozen=True)
class SpeedSource:
    """What is known of the speed and the memory of the hardware that a plan is for.

    Attributes:
        description: Where the speed comes from, as the end of a sentence.
        timings: The timed placements. There are none if the source only describes the hardware.
        is_exact: Whether the timings were measured, and for the planned settings.
        is_gpu: Whether the ranks compute on GPUs.
        link_gbps: The speed of the network between nodes in Gbit/s, if it is known.
        rank_bytes: The free memory of one rank's device, if it is known.
    """

    description: str
    timings: list[TimedPlacement]
    is_exact: bool
    is_gpu: bool
    link_gbps: float | None = None
    rank_bytes: float | None = None

    @classmethod
    def from_rate(
        cls, description: str, device: str, sample_seconds: float, *, is_gpu: bool
    ) -> Self:
        """Build a source from an estimate of the time that one rank takes for one sample."""
        one_sample = {"nodes": 1, "ranks_per_node": 1, "global_batch": 1}
        timing = TimedPlacement(
            engine="ddp", step_seconds=sample_seconds, device=device, **one_sample
        )
        return cls(description, [timing], is_exact=False, is_gpu=is_gpu)

    def nearest(self, nodes: int, ranks_per_node: int, train: TrainConfig) -> TimedPlacement:
        """Return the timing that is most like a placement: by engine, then ranks, then batch."""
        ranks = nodes * ranks_per_node
        return min(
            self.timings,
            key=lambda timing: (
                timing.engine != train.engine,
                timing.ranks > ranks,
                abs(timing.ranks - ranks),
                abs(timing.nodes - nodes),
                abs(timing.global_batch - train.global_batch),
            ),
        )


def project_step_seconds(
    timing: TimedPlacement,
    ranks: int,
    train: TrainConfig,
    work: Workload,
    micro_batch: int,
    link_gbps: float,
) -> float:
    """Project the time of a step from a timed placement to another number of ranks."""
    measured = timing.model_dump() | {
        "engine": train.engine,
        "ranks": timing.ranks,
        "data_seconds": 0,
        "compute_seconds": timing.step_seconds - timing.communication_seconds,
        "gradient_bytes": work.trained_bytes,
    }
    projected = project_step_time(measured, ranks, train.global_batch, link_gbps, micro_batch)
    return float(projected["step_seconds"])


class _StudyMarker(BaseModel):
    """The keys of `scale.json` that a plan reads."""

    settings: dict[str, Any]
    link_gbps: _Rate


class _DoctorRank(BaseModel):
    """The keys that a plan reads of one rank in `doctor.json`."""

    device: str
    name: str
    free_gb: _Amount


class _DoctorReport(BaseModel):
    """The keys of `doctor.json` that a plan reads. Earlier releases recorded no settings."""

    ranks: list[_DoctorRank] = []
    link_gbps: _Amount | None = None
    samples_per_second: _Rate | None = None
    micro_batch: Positive | None = None
    settings: dict[str, Any] | None = None
    engine: Engine = "ddp"
    ranks_per_node: Positive = 1
    sample_flops: _Amount | None = None


def read_measurements(folder: Path) -> tuple[SpeedSource, dict[str, Any]]:
    """Read the folder of a scaling study or of `srdbm doctor`.

    Returns:
        The speeds, and the settings that were timed.

    Raises:
        UserError: If the folder is of neither kind, is damaged, or holds no measurement.
    """
    folder = folder.parent if folder.name in (MARKER, REPORT) else folder
    if (folder / MARKER).is_file():
        return _read_study(folder)
    if (folder / REPORT).is_file():
        return _read_doctor_report(folder / REPORT)
    raise UserError(
        f"--measured {folder} has neither {MARKER} nor {REPORT}. Give the --out folder of "
        "`srdbm scale` or `srdbm doctor`."
    )


def _validate(path: Path, content: dict[str, Any], model: type[RecordT]) -> RecordT:
    """Validate those keys of a file's content that a plan reads."""
    known = {key: value for key, value in content.items() if key in model.model_fields}
    return validate_record(path, known, model, "Measure again, into a new folder.")


def _read_study(folder: Path) -> tuple[SpeedSource, dict[str, Any]]:
    """Read the timings of a scaling study, which need not be complete."""
    marker, timings = _validate(folder / MARKER, read_json(folder / MARKER), _StudyMarker), []
    for path in sorted((folder / POINTS).glob("*.json")):
        if match := _POINT_NAME.fullmatch(path.stem):
            keys = ("engine", "nodes", "ranks_per_node", "global_batch")
            content = read_json(path) | dict(zip(keys, match.groups(), strict=True))
            timings.append(_validate(path, content, TimedPlacement))
    if not timings:
        raise UserError(f"{folder} has no timings yet. See `srdbm status {folder}`.")
    is_gpu = "CPU thread" not in timings[0].device
    source = SpeedSource(f"the scaling study in {folder}", timings, True, is_gpu, marker.link_gbps)
    return source, marker.settings


def _read_doctor_report(path: Path) -> tuple[SpeedSource, dict[str, Any]]:
    """Read the hardware that `srdbm doctor` found, and its timing if the settings are known."""
    report, timings = _validate(path, read_json(path), _DoctorReport), []
    if not report.ranks:
        raise UserError(f"The test job of {path} did not start. Run `srdbm doctor` again.")
    if report.samples_per_second and report.settings:
        batch = report.settings.get("train.global_batch")
        timing = report.model_dump() | {
            "nodes": len(report.ranks) // report.ranks_per_node,
            "global_batch": batch,
            "step_seconds": isinstance(batch, int) and batch / report.samples_per_second,
            "device": report.ranks[0].name,
        }
        timings.append(_validate(path, timing, TimedPlacement))
    is_gpu = report.ranks[0].device.startswith("cuda")
    free_bytes = 1e9 * min(rank.free_gb for rank in report.ranks)
    source = SpeedSource(str(path), timings, True, is_gpu, report.link_gbps, free_bytes)
    return source, report.settings or {}


def fit_to_model(
    source: SpeedSource, settings: dict[str, Any], config: Config, work: Workload
) -> SpeedSource:
    """Return a source's timings as they apply to the planned model, with a warning if it differs.

    The timings of another model are scaled by the ratio of a sample's operations. They are dropped
    if that ratio is not known.
    """
    if not source.timings:
        log.warning("No speed is taken from %s, which names no timed model.", source.description)
        return source
    reads = get_method_spec(config).reads
    planned = {
        key: value
        for key, value in keep_recorded_keys(settings, timed_settings(config)).items()
        if (key.startswith(("method.", "network.", "plugins")) or key in _STEP_KEYS) and reads(key)
    }
    differences, timed_flops = (
        describe_differences(settings, planned),
        source.timings[0].sample_flops,
    )
    ratio = work.sample_flops / timed_flops if timed_flops else None
    if not differences and abs((ratio or 1) - 1) <= _SAME_WORK:
        return source
    log.warning(
        "Another model was timed for %s (%s). %s",
        source.description,
        "; ".join(differences[:3]) or "its slices have another size",
        "Its times are scaled by the number of operations." if ratio else "Its times are not used.",
    )
    timings = [
        timing.model_copy(
            update={
                "step_seconds": ratio * (timing.step_seconds - timing.communication_seconds),
                "communication_seconds": 0,
            }
        )
        for timing in source.timings
        if ratio
    ]
    return replace(source, timings=timings, is_exact=False)
