"""A site profile: what to ask Slurm for, stage by stage."""

import math
import re
import shlex
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from srdbm_dist.config.parsing import Section, known_settings, read_yaml, validated
from srdbm_dist.config.sections import Count, Positive
from srdbm_dist.jobs.job import JobKind
from srdbm_dist.jobs.slurm import options as flags
from srdbm_dist.utils.console import log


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


def _words(value: Any) -> Any:
    return shlex.split(value) if isinstance(value, str) else value


def _lines(value: Any) -> Any:
    return value.splitlines() if isinstance(value, str) else value


Value = Annotated[str, AfterValidator(_one_line)]
SbatchOption = Annotated[
    Value, AfterValidator(partial(flags.checked_option, ours=flags.OURS_IN_SBATCH))
]
SrunOption = Annotated[
    Value, AfterValidator(partial(flags.checked_option, ours=flags.OURS_IN_SRUN))
]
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
    options: list[SbatchOption] = Field(default=[])
    srun_options: list[SrunOption] = Field(default=[])
    python: Annotated[list[Value], BeforeValidator(_words)] = Field(default=[])
    array_size: Positive = 32
    array_limit: Positive | None = None

    def stated(self) -> dict[str, Any]:
        """What this section sets, with an option such as cpus-per-task under its key."""
        values = self.model_dump(exclude_unset=True)
        for name, value in flags.by_name(self.options).items():
            if key := flags.KEYS.get(name):
                values[key] = int(value or 0) if key == "cpus" else value
        values["options"] = [o for o in self.options if o.partition("=")[0] not in flags.KEYS]
        return values


class Profile(Section):
    defaults: Resources = Resources()
    prepare: Resources = Resources()
    finalise: Resources = Resources()
    train: Resources = Resources()
    evaluate: Resources = Resources()
    gather: Resources = Resources()
    warning_seconds: Annotated[int, Field(gt=0, le=65535)] = 180
    controller_seconds: Positive = 300
    port: Annotated[int, Field(ge=1024, le=65535)] | None = None
    stage_dir: str | None = None

    def resources(self, kind: JobKind) -> Resources:
        """A stage's own values replace the defaults; its lists are added to theirs."""
        common, own = self.defaults.stated(), getattr(self, kind).stated()
        lists = {
            key: common.get(key, []) + own.get(key, [])
            for key in ("setup", "options", "srun_options")
        }
        return Resources().model_copy(update=common | own | lists)


def load_profile(path: Path) -> Profile:
    flat = known_settings(Profile, read_yaml(path), path)
    profile = validated(Profile, flat, dict.fromkeys(flat, path))
    for name, section in profile:
        if isinstance(section, Resources):
            keys = [(o, getattr(section, key)) for o, key in flags.KEYS.items()]
            stated = [f"{option}={value}" for option, value in keys if value] + section.options
            for lost in (*flags.overridden(stated), *flags.overridden(section.srun_options)):
                log.warning("%s: `%s` sets this twice, and %s is not used.", path, name, lost)
    return profile
