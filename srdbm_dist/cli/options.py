"""Arguments that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from typer import Argument, Option

from srdbm_dist.config import DEFAULT_PRESET, Config, load_config
from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.config.unused_keys import is_for
from srdbm_dist.errors import UserError
from srdbm_dist.utils.console import log, warn

if TYPE_CHECKING:
    from srdbm_dist.training.fine_tuning import Parent

T = TypeVar("T", bound=str)

Input = Annotated[Path, Argument(metavar="INPUT", help="A folder of scans, or a manifest.")]
StoreFolder = Annotated[Path, Argument(metavar="STORE", help="Made by `srdbm prepare`.")]
ModelName = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="builtin, a RUN folder, models:/NAME/3, models:/NAME@ALIAS, bicubic or tricubic.",
    ),
]
Out = Annotated[Path, Option("--out", "-o", help="Where results go. Run again to continue.")]
Overrides = Annotated[
    list[str] | None, Argument(metavar="[KEY=VALUE]...", help="Settings, such as train.steps=500.")
]
Preset = Annotated[str | None, Option("--config", "-c", help="A preset's name or a YAML file.")]
On = Annotated[str, Option(help="local, slurm, or a site profile (YAML).")]
Nodes = Annotated[int, Option(min=1, help="Nodes to train on.")]
RanksPerNode = Annotated[
    int | None,
    Option(min=1, help="Training processes a node, one a GPU. Default: the profile's GPUs, or 1."),
]
Jobs = Annotated[int | None, Option(min=1, help="Parallel tasks over scans.")]
Register = Annotated[str | None, Option(metavar="NAME", help="Register the model under this name.")]
Init = Annotated[
    str | None,
    Option(metavar="MODEL", help="Fine-tune builtin, a RUN or a registered version."),
]
Json = Annotated[bool, Option("--json", help="Print JSON, and nothing else on standard output.")]
Wait = Annotated[bool, Option("--wait", help="Stay until the Slurm jobs end.")]
DryRun = Annotated[bool, Option("--dry-run", help="Print the settings and jobs; change nothing.")]


def settings(
    preset: str | None, overrides: list[str] | None, *stages: str, parent: "Parent | None" = None
) -> Config:
    """Commands that start from a finished model have no default preset."""
    default = DEFAULT_PRESET if {"prepare", "train"} & set(stages) else None
    if parent:
        config = parent.config(preset, overrides or ())
    else:
        config = load_config(preset or default, overrides or ())
    if "prepare" in stages and config.method.name in INTERPOLATIONS:
        stages = tuple(stage for stage in stages if stage != "train")
    idle = (word for word in overrides or () if not is_for(stages, word))
    warn(f"{word} does nothing: it is not read to {' or '.join(stages)}." for word in idle)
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


def counts(option: str, text: str) -> list[int]:
    parts = [part.strip() for part in text.split(",")]
    if not all(part.isdecimal() and int(part) for part in parts):
        raise UserError(f"{option} {text} is not a list of counts. Write it as 1,2,4.")
    return [int(part) for part in parts]


def choices(option: str, text: str, allowed: Sequence[T]) -> list[T]:
    parts = [part.strip() for part in text.split(",")]
    if not set(parts) <= set(allowed):
        raise UserError(f"{option} {text} is not understood. Choose from {','.join(allowed)}.")
    return [choice for choice in allowed if choice in parts]
