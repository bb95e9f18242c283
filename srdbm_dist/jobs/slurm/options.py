"""Checking and merging the extra sbatch and srun options that a site profile lists.

Each option is written as `name` or `name=value`.
"""

import re
from collections.abc import Collection, Iterable, Iterator

# Options that srdbm controls. A profile's value would break job dependencies or requeueing.
RESERVED_SBATCH_OPTIONS = {
    *("array", "dependency", "error", "job-name", "kill-on-invalid-dep", "nodes", "no-requeue"),
    *("ntasks", "ntasks-per-node", "open-mode", "output", "requeue", "signal", "time", "wrap"),
    *("parsable", "quiet", "test-only", "wait"),
}
RESERVED_SRUN_OPTIONS = {
    *("cpus-per-task", "distribution", "error", "export", "kill-on-bad-exit", "nodes", "ntasks"),
    *("ntasks-per-node", "output", "wait"),
}
# The sbatch options for which a profile also has a key, and the name of that key.
KEYS = {
    **{name: name for name in ("partition", "account", "qos", "constraint")},
    **{"cpus-per-task": "cpus", "mem": "memory"},
}
# Slurm keeps the last of a repeated option, so repeats of these are joined into one list.
_LIST_OPTIONS = {"container-env", "container-mounts", "exclude", "gres", "licenses", "mail-type"}
_LIST_ITEM = re.compile(r"(?:\[[^\]]*\]|[^,])+")  # node[1,3] is one item
_AMOUNT_SUFFIX = re.compile(r":\d+[kmgtp]?$", re.IGNORECASE)  # the ":2" of gpu:2


def check_option(text: str, reserved: Collection[str]) -> str:
    """Check one sbatch or srun option from a site profile, and return it without leading dashes.

    Args:
        text: The option, as `name` or `name=value`, with or without "--".
        reserved: The names of the options that srdbm sets itself.

    Raises:
        ValueError: If the option is malformed or reserved.
    """
    text = text.removeprefix("--")
    name, _, value = text.partition("=")
    if not re.fullmatch(r"[a-z][a-z0-9-]*", name):
        raise ValueError("Write an option as name or name=value")
    if name in reserved:
        raise ValueError(f"srdbm sets --{name} itself; leave it out")
    if name == "cpus-per-task" and not (value.isdecimal() and int(value)):
        raise ValueError("cpus-per-task needs a number above 0")
    return text


def options_by_name(options: Iterable[str]) -> dict[str, str | None]:
    """Parse Slurm options of the form `name` or `name=value` into a dictionary by name.

    An option without a value maps to None. Repeats of an option that takes a list, such as `gres`,
    are joined. Of any other repeated option, the last value counts.
    """
    values: dict[str, str | None] = {}
    for option in options:
        name, equals, value = option.partition("=")
        if name in _LIST_OPTIONS and (earlier := values.get(name)):
            items = _LIST_ITEM.findall(f"{earlier},{value}")
            value = ",".join({_AMOUNT_SUFFIX.sub("", item): item for item in items}.values())
        values[name] = value if equals else None
    return values


def overridden_options(options: list[str]) -> Iterator[str]:
    """Yield each Slurm option in a list whose value is replaced by a later repeat of the option."""
    kept = options_by_name(options)
    for option in options:
        name, _, value = option.partition("=")
        if name not in _LIST_OPTIONS and (kept[name] or "") != value:
            yield option
