"""A site profile: what to ask Slurm for, stage by stage."""

import math
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from srdbm_dist.cluster.jobs import JobKind
from srdbm_dist.config.documents import Section, known_settings, read_yaml, validated
from srdbm_dist.config.schema import Count, Positive

# srdbm sets these itself, and a second value would break the graph or its requeueing.
_RESERVED_OPTIONS = {
    *("array", "dependency", "error", "job-name", "kill-on-invalid-dep", "nodes", "no-requeue"),
    *("ntasks", "ntasks-per-node", "open-mode", "output", "requeue", "signal", "time", "wrap"),
}


def parse_minutes(text: str) -> int:
    """Slurm's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    found = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
    if found is None:
        raise ValueError("Write a time as minutes, as HH:MM:SS or as D-HH:MM:SS")
    parts = [int(part) for part in found[2].split(":")]
    units = (60, 1, 1 / 60) if found[1] or len(parts) == 3 else (1, 1 / 60)
    minutes = sum(part * unit for part, unit in zip(parts, units, strict=False))
    return 24 * 60 * int(found[1] or 0) + math.ceil(minutes)


def _one_line(text: str) -> str:
    if not text.isprintable() or "\\" in text:
        raise ValueError(
            "An sbatch value cannot hold a newline, a control character or a backslash"
        )
    return text


def _option(text: str) -> str:
    name = text.removeprefix("--").partition("=")[0]
    if not re.fullmatch(r"[a-z][a-z-]*", name):
        raise ValueError("Write an sbatch option as name or name=value")
    if name in _RESERVED_OPTIONS:
        raise ValueError(f"srdbm sets --{name} itself; leave it out")
    return text.removeprefix("--")


def _lines(value: Any) -> Any:
    return value.splitlines() if isinstance(value, str) else value


Value = Annotated[str, AfterValidator(_one_line)]
Minutes = Annotated[int, Field(gt=0), BeforeValidator(lambda value: parse_minutes(str(value)))]


class Resources(Section):
    """`gpus` and `memory` are per node, `cpus` per task. `setup` is shell, run as written."""

    partition: Value | None = None
    account: Value | None = None
    qos: Value | None = None
    constraint: Value | None = None
    gpus: Count | None = None
    gpu_type: Value | None = None
    cpus: Positive | None = None
    memory: Value | None = None
    time: Minutes | None = None
    setup: Annotated[list[str], BeforeValidator(_lines)] = Field(default=[])
    options: list[Annotated[Value, AfterValidator(_option)]] = Field(default=[])
    array_size: Positive = 32
    array_limit: Positive | None = None


class Profile(Section):
    defaults: Resources = Resources()
    prepare: Resources = Resources()
    finalise: Resources = Resources()
    train: Resources = Resources()
    evaluate: Resources = Resources()
    gather: Resources = Resources()
    warning_seconds: Annotated[int, Field(gt=0, le=65535)] = 180
    port: Annotated[int, Field(ge=1024, le=65535)] | None = None
    stage_dir: str | None = None

    def resources(self, kind: JobKind) -> Resources:
        """A stage's own values replace the defaults; its lists are added to theirs."""
        own: Resources = getattr(self, kind)
        values = own.model_dump(exclude_unset=True)
        values["setup"] = self.defaults.setup + own.setup
        values["options"] = self.defaults.options + own.options
        return self.defaults.model_copy(update=values)


def load_profile(path: Path) -> Profile:
    flat = known_settings(Profile, read_yaml(path), path)
    return validated(Profile, flat, dict.fromkeys(flat, path))
