"""The site profile, a YAML file that says which Slurm resources each kind of job requests."""

import math
import re
import shlex
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from srdbm_dist.config.parsing import Section, flatten_known_settings, read_yaml, validate_settings
from srdbm_dist.config.sections import Count, Positive
from srdbm_dist.jobs.job import JobKind
from srdbm_dist.jobs.slurm import options as flags
from srdbm_dist.utils.console import log


def parse_minutes(text: str) -> int:
    """Convert a time limit in Slurm's notation to whole minutes, rounding up.

    The accepted forms are M, M:S, H:M:S, D-H, D-H:M and D-H:M:S.

    Raises:
        ValueError: If the text has none of these forms.
    """
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
    if match is None:
        raise ValueError("Write a time as minutes, as HH:MM:SS or as D-HH:MM:SS")
    parts = [int(part) for part in match[2].split(":")]
    units = (60, 1, 1 / 60) if match[1] or len(parts) == 3 else (1, 1 / 60)
    minutes = sum(part * unit for part, unit in zip(parts, units, strict=False))
    return 24 * 60 * int(match[1] or 0) + math.ceil(minutes)


def _check_sbatch_value(text: str) -> str:
    """Check that a value can be written on an #SBATCH line, and return the value unchanged."""
    if not text.isprintable() or "\\" in text:
        raise ValueError(
            "An sbatch value cannot hold a newline, a control character or a backslash"
        )
    return text


def _split_words(value: Any) -> Any:
    """Split a string into words as a shell would, and leave any other value unchanged."""
    return shlex.split(value) if isinstance(value, str) else value


def _split_lines(value: Any) -> Any:
    """Split a string into lines, and leave any other value unchanged."""
    return value.splitlines() if isinstance(value, str) else value


Value = Annotated[str, AfterValidator(_check_sbatch_value)]
SbatchOption = Annotated[
    Value, AfterValidator(partial(flags.check_option, reserved=flags.RESERVED_SBATCH_OPTIONS))
]
SrunOption = Annotated[
    Value, AfterValidator(partial(flags.check_option, reserved=flags.RESERVED_SRUN_OPTIONS))
]
Minutes = Annotated[int, Field(gt=0), BeforeValidator(lambda value: parse_minutes(str(value)))]


class Resources(Section):
    """One section of a site profile: the Slurm resources and the set-up for one kind of job.

    Attributes:
        partition: The value of sbatch's `--partition`. By default, the site's default is used.
        account: The value of sbatch's `--account`.
        qos: The value of sbatch's `--qos`.
        constraint: The value of sbatch's `--constraint`.
        gpus: For training, the number of GPUs per node. Each GPU gets one rank, and
            `--ranks-per-node` overrides the number. For other jobs, any number above 0 requests
            one GPU for each task. By default, `train` and `evaluate` jobs get GPUs if their
            partition has some, and if either torch is a CUDA build or `python` is set.
        gpu_type: The type of GPU, such as `a100`.
        cpus: The number of CPUs per task. The default is 1, but for `train` and `evaluate` jobs it
            is as many as the nodes and the QOS allow, up to 4.
        memory: The memory per node, such as `64G`. By default, the site's default is used, which is
            often too small.
        time: The time limit, as minutes, `HH:MM:SS` or `D-HH:MM:SS`. The default is 2 hours for
            `prepare`, 1 for `finalise`, 24 for `train`, 4 for `evaluate` and half an hour for
            `gather`, but no more than the partition, the QOS and the account allow.
        setup: Shell lines that run before the job's tasks start, such as `module load cuda`. A line
            that fails ends the job, as under `set -e`. A failure inside a sourced file does not.
        options: Further sbatch options, each as `name` or `name=value`. If an option is repeated,
            the last value is used, except that the values of `gres`, `licenses`, `exclude` and
            `mail-type` are joined. Jobs that depend on each other must have the same `clusters`.
        srun_options: Further srun options, in the same form. Repeated values of `container-mounts`
            and of `container-env` are joined.
        python: The command that starts Python, as a list of words. If it is empty, jobs use the
            interpreter that submitted them.
        array_size: The largest number of tasks in a job array. Slurm's `MaxArraySize` may lower it.
        array_limit: The largest number of an array's tasks that run at once. By default there is no
            limit. In the `train` section, it limits how many trials of a sweep run at once.
    """

    partition: Value | None = None
    account: Value | None = None
    qos: Value | None = None
    constraint: Value | None = None
    gpus: Count | None = None
    gpu_type: Value | None = None
    cpus: Positive | None = None
    memory: Value | None = None
    time: Minutes | None = None
    setup: Annotated[list[str], BeforeValidator(_split_lines)] = Field(default=[])
    options: list[SbatchOption] = Field(default=[])
    srun_options: list[SrunOption] = Field(default=[])
    python: Annotated[list[Value], BeforeValidator(_split_words)] = Field(default=[])
    array_size: Positive = 32
    array_limit: Positive | None = None

    def explicit_settings(self) -> dict[str, Any]:
        """Return the settings that this section of the profile sets explicitly, by key.

        An sbatch option for which the profile has a key is moved to that key, so that
        `cpus-per-task=8` becomes `cpus`.
        """
        values = self.model_dump(exclude_unset=True)
        for name, value in flags.options_by_name(self.options).items():
            if key := flags.KEYS.get(name):
                values[key] = int(value or 0) if key == "cpus" else value
        values["options"] = [o for o in self.options if o.partition("=")[0] not in flags.KEYS]
        return values


class Profile(Section):
    """A site profile: the Slurm resources for each kind of job, and settings for the whole cluster.

    Attributes:
        defaults: A section with the resources of every job, unless the job's own section differs.
        prepare: The section for the job array that prepares scans.
        finalise: The section for the job that completes the store (the prepared data set).
        train: The section for training jobs.
        evaluate: The section for the job arrays that evaluate or predict.
        gather: The section for the jobs that collect results and write reports, including
            `srdbm compare`.
        warning_seconds: How long before its time limit a job is signalled to save and stop. It must
            cover one training step and one checkpoint. If it is more than half of a job's time
            limit, the job is signalled halfway instead.
        controller_seconds: For how long a submission retries a controller that does not answer.
        port: The port at which training ranks connect. The default is 15000 plus the job id modulo
            14000.
        stage_dir: A folder on each node, such as `$TMPDIR`, to which training copies the store's
            shards. Variables are expanded on the node. If the copy fails, the store itself is read.
    """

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
        """Return the resources for one kind of job, by merging its section with `defaults`.

        The section's values replace the defaults, except that `setup`, `options` and
        `srun_options` are appended to the default lists.
        """
        common, specific = (
            self.defaults.explicit_settings(),
            getattr(self, kind).explicit_settings(),
        )
        lists = {
            key: common.get(key, []) + specific.get(key, [])
            for key in ("setup", "options", "srun_options")
        }
        return Resources().model_copy(update=common | specific | lists)


def load_profile(path: Path) -> Profile:
    """Read and validate a site profile from a YAML file, and warn of options that are set twice.

    Raises:
        UserError: If the file cannot be read, or has an unknown key or an invalid value.
    """
    flat = flatten_known_settings(Profile, read_yaml(path), path)
    profile = validate_settings(Profile, flat, dict.fromkeys(flat, path))
    for name, section in profile:
        if isinstance(section, Resources):
            keys = [(option, getattr(section, key)) for option, key in flags.KEYS.items()]
            stated = [f"{option}={value}" for option, value in keys if value] + section.options
            for unused in (
                *flags.overridden_options(stated),
                *flags.overridden_options(section.srun_options),
            ):
                log.warning("%s: `%s` sets this twice, and %s is not used.", path, name, unused)
    return profile
