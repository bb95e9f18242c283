"""The command-line arguments and options that several commands share, and their parsing."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Argument, Context, Option

from srdbm_dist.config import DEFAULT_PRESET, Config, load_config
from srdbm_dist.config.loading import ModelSource
from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.config.repeating import check_inherited_plugins
from srdbm_dist.config.unused_keys import is_read_by_stages
from srdbm_dist.errors import UserError
from srdbm_dist.training.repeating import resolve_source
from srdbm_dist.utils.console import log, warn

if TYPE_CHECKING:
    from srdbm_dist.training.fine_tuning import ParentModel

T = TypeVar("T", bound=str)


def _resolve_preset(context: Context, source: str | None) -> str | Path | None:
    """Read the settings of a model that `-c` names, with the consent that `--trust-code` gives."""
    return resolve_source(source, trust_code=bool(context.params.get("trust_code")))


Input = Annotated[
    Path,
    Argument(
        metavar="INPUT",
        help="A folder of high-resolution scans (NIfTI, DICOM or BIDS), or a manifest: a "
        "table that lists the scans.",
    ),
]
StoreFolder = Annotated[
    Path,
    Argument(
        metavar="STORE", help="The folder of a store: a data set prepared by `srdbm prepare`."
    ),
]
ModelName = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="The model: builtin (shipped with srdbm), a folder written by `srdbm train`, one of "
        "its checkpoints (RUN@best, RUN@last or RUN@STEP), a registered model (models:/NAME/3 or "
        "models:/NAME@ALIAS), or the interpolation bicubic or tricubic.",
    ),
]
Out = Annotated[
    Path,
    Option(
        "--out",
        "-o",
        help="The folder for the results. Repeat the command with the same folder to "
        "continue unfinished work.",
    ),
]
Overrides = Annotated[
    list[str] | None,
    Argument(
        metavar="[KEY=VALUE]...",
        help="Settings that override the preset or file, such as train.steps=500. "
        "docs/reference/settings.md lists every key.",
    ),
]
Preset = Annotated[
    str | None,
    Option(
        "--config",
        "-c",
        help="The settings: the name of a preset (a ready-made set, such as fast, bridge or "
        "tiny), a YAML file, or a model whose training settings to take (a run, an exported "
        "model or models:/NAME/3). Default: fast when preparing or training, and none when "
        "starting from a trained model.",
        callback=_resolve_preset,
    ),
]
On = Annotated[
    str,
    Option(
        help="Where to run: local (this machine), slurm, or the path of a site profile (a "
        "YAML file with a Slurm cluster's partitions and resources)."
    ),
]
Nodes = Annotated[
    int, Option(min=1, help="The number of nodes to train on. More than one needs Slurm.")
]
RanksPerNode = Annotated[
    int | None,
    Option(
        min=1,
        help="The number of training processes per node, one for each GPU. Default: the site "
        "profile's GPUs per node, or 1.",
    ),
]
Jobs = Annotated[
    int | None,
    Option(
        min=1,
        help="The number of parallel tasks among which the scans are divided. Default: on "
        "Slurm, the site profile's array_size; locally, one per core up to 8, or one "
        "per GPU for evaluation.",
    ),
]
ScanJobs = Annotated[
    int | None,
    Option(
        min=1,
        help="The number of parallel tasks among which the scans are divided. Default: on "
        "Slurm, the site profile's array_size; locally, a single process.",
    ),
]
Register = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Register the trained model under this name in the MLflow registry. Default: "
        "`pipeline` uses the method's family, such as srdbm, and other commands do not "
        "register.",
    ),
]
Init = Annotated[
    str | None,
    Option(
        metavar="MODEL",
        help="Fine-tune this model instead of starting from random weights: builtin, a "
        "folder written by `srdbm train`, a checkpoint (RUN@best), or a registered model "
        "(models:/NAME/3).",
    ),
]
TrustCode = Annotated[
    bool,
    Option(
        "--trust-code",
        help="Run the Python files that a model carries, if it was trained with a plugin. Without "
        "this option, such a model is refused with a list of those files.",
        is_eager=True,  # so that it is known when -c is read
    ),
]
Json = Annotated[
    bool, Option("--json", help="Print the result as JSON, and nothing else on standard output.")
]
Wait = Annotated[
    bool,
    Option(
        "--wait",
        help="Wait until the Slurm jobs end, and fail if they fail. By default, the command "
        "returns once the jobs are queued.",
    ),
]
DryRun = Annotated[
    bool,
    Option(
        "--dry-run",
        help="Print the resolved settings and the planned jobs, without running or writing "
        "anything.",
    ),
]


def load_command_config(
    preset: str | None,
    overrides: list[str] | None,
    *stages: str,
    parent: "ParentModel | None" = None,
) -> Config:
    """Load a command's config from `-c` and `key=value` arguments, and warn of unused overrides.

    Commands that prepare or train use the default preset if none is given. Commands that start from
    a trained model have no default preset.

    Args:
        preset: The preset name, YAML file or model given to `-c`, if any.
        overrides: The `key=value` arguments.
        *stages: The stages that the command runs, such as "train". An override that none of these
            stages reads gets a warning.
        parent: The model to fine-tune, whose settings the config inherits.
    """
    default = DEFAULT_PRESET if {"prepare", "train"} & set(stages) else None
    if isinstance(preset, ModelSource) and "train" not in stages:
        preset.caveats.clear()  # they are all about training
    if parent:
        config = parent.config(preset, overrides or ())
    else:
        config = load_config(preset or default, overrides or ())
        config = check_inherited_plugins(config, will_train="train" in stages)
    if "prepare" in stages and config.method.name in INTERPOLATIONS:
        stages = tuple(stage for stage in stages if stage != "train")
    unused = (word for word in overrides or () if not is_read_by_stages(stages, word))
    warn(f"{word} does nothing: it is not read to {' or '.join(stages)}." for word in unused)
    given = {
        key.strip(): value.strip() for key, _, value in (w.partition("=") for w in overrides or ())
    }
    if (name := given.get("method.name", config.method.name)) != config.method.name:
        log.warning(
            "method.name=%s keeps the network of the preset or file, so the model is %s. "
            "To train %s itself, use -c %s.",
            *(name, config.method.name, name, name),
        )
    return config


def split_scans_and_overrides(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split a command's arguments into the paths of scans and the `key=value` settings.

    A word with "=" is a setting, unless it is the first word or the name of an existing path.
    """
    overrides = [word for word in words[1:] if "=" in word and not os.path.exists(word)]  # noqa: PTH110
    return [word for word in words if word not in overrides], overrides


def parse_counts(option: str, text: str) -> list[int]:
    """Parse an option's comma-separated positive integers, such as "1,2,4".

    Args:
        option: The option's flag, for the error message.
        text: The value that the user gave.

    Raises:
        UserError: If any item is not a whole number above zero.
    """
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and int(part) for part in parts):
        raise UserError(f"{option} {text} is not a list of counts. Write it as 1,2,4.")
    return [int(part) for part in parts]


def parse_choices(option: str, text: str, allowed: Sequence[T]) -> list[T]:
    """Parse an option's comma-separated choices, and return them in the order of `allowed`.

    Args:
        option: The option's flag, for the error message.
        text: The value that the user gave, such as "ddp,zero2".
        allowed: The valid choices.

    Raises:
        UserError: If any item is not among the valid choices.
    """
    parts = [part.strip() for part in text.split(",")]
    if not set(parts) <= set(allowed):
        raise UserError(f"{option} {text} is not understood. Choose from {','.join(allowed)}.")
    return [choice for choice in allowed if choice in parts]
