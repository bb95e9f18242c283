"""A profile's own options for sbatch and srun, written as `name` or `name=value`."""

import re
from collections.abc import Collection, Iterable, Iterator

# srdbm sets these itself, and a second value would break the graph or its requeueing.
OURS_IN_SBATCH = {
    *("array", "dependency", "error", "job-name", "kill-on-invalid-dep", "nodes", "no-requeue"),
    *("ntasks", "ntasks-per-node", "open-mode", "output", "requeue", "signal", "time", "wrap"),
    *("parsable", "quiet", "test-only", "wait"),
}
OURS_IN_SRUN = {
    *("cpus-per-task", "distribution", "error", "export", "kill-on-bad-exit", "nodes", "ntasks"),
    *("ntasks-per-node", "output", "wait"),
}
# Options that a profile also has a key for.
KEYS = {
    **{name: name for name in ("partition", "account", "qos", "constraint")},
    **{"cpus-per-task": "cpus", "mem": "memory"},
}
# Slurm keeps the last of a repeated option, so these are joined into one list.
_LISTS = {"container-env", "container-mounts", "exclude", "gres", "licenses", "mail-type"}
_ITEM = re.compile(r"(?:\[[^\]]*\]|[^,])+")  # node[1,3] is one item
_AMOUNT = re.compile(r":\d+[kmgtp]?$", re.IGNORECASE)


def checked_option(text: str, ours: Collection[str]) -> str:
    text = text.removeprefix("--")
    name, _, value = text.partition("=")
    if not re.fullmatch(r"[a-z][a-z0-9-]*", name):
        raise ValueError("Write an option as name or name=value")
    if name in ours:
        raise ValueError(f"srdbm sets --{name} itself; leave it out")
    if name == "cpus-per-task" and not (value.isdecimal() and int(value)):
        raise ValueError("cpus-per-task needs a number above 0")
    return text


def by_name(options: Iterable[str]) -> dict[str, str | None]:
    """None is an option without a value. Of two values that cannot be joined, the later wins."""
    values: dict[str, str | None] = {}
    for option in options:
        name, equals, value = option.partition("=")
        if name in _LISTS and (earlier := values.get(name)):
            items = _ITEM.findall(f"{earlier},{value}")
            value = ",".join({_AMOUNT.sub("", item): item for item in items}.values())
        values[name] = value if equals else None
    return values


def overridden(options: list[str]) -> Iterator[str]:
    kept = by_name(options)
    for option in options:
        name, _, value = option.partition("=")
        if name not in _LISTS and (kept[name] or "") != value:
            yield option
