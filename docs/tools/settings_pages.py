"""The reference pages of the settings and the site profile, generated from their schemas."""

import itertools
import re
from collections.abc import Callable, Iterator

from docs.tools.markdown import docstring_sections, table, with_links
from srdbm_dist.config import Config
from srdbm_dist.config.loading import format_override
from srdbm_dist.config.method_specs import METHOD_SPECS, UNTRAINED
from srdbm_dist.config.parsing import Section
from srdbm_dist.config.resume_keys import PLACEMENT_KEYS
from srdbm_dist.jobs.slurm.profile import Profile, Resources
from srdbm_dist.version import presets_folder

SETTINGS_INTRODUCTION = """\
# Settings

This page lists every setting with its default, and every preset. Give a setting on the command line
as `key=value`, or [in a YAML file](../how-to/train.md#change-the-settings):

```sh
srdbm train store --out run -c fast train.lr=1e-3 train.flips=0,1
```

A preset overrides many of the defaults below, and commands that prepare or train use the preset
`fast` unless you name another. Add `--dry-run` to a command to see the values that it would use.

An empty default means that the key is not set, which you can write as `null`. Keys that are marked
↻ may be changed when you continue unfinished work. The [glossary](glossary.md) explains the
terms."""

ENVIRONMENT = {
    "MLFLOW_TRACKING_URI": "The address of MLflow. The default is the file `mlflow.db` in the "
    "current folder.",
    "MLFLOW_REGISTRY_URI": "The address of the model registry, if it is separate.",
    "SRDBM_CACHE": "The folder for the LPIPS weights. The default is `~/.cache/srdbm`.",
    "SRDBM_PROFILE": "The site profile that `--on slurm` uses.",
    "TORCHINDUCTOR_CACHE_DIR": "The folder for compiled code, in place of the run folder.",
    "OMP_NUM_THREADS": "The threads per process. By default, the processes share out the cores.",
}

PROFILE_INTRODUCTION = """\
# Site profile

A site profile is a YAML file that says which Slurm resources each kind of job requests. This page
lists its keys, and [Configure srdbm for your cluster](../how-to/cluster.md) shows how to use them.

```yaml
defaults: {partition: cpu, memory: 8G}
train: {partition: gpu, gpus: 4, memory: 96G}
warning_seconds: 300
```

A value in a job's own section replaces the value in `defaults`. The exceptions are the lists
`setup`, `options` and `srun_options`, which are appended to the lists in `defaults`."""


def render_settings() -> Iterator[str]:
    """Yield the blocks of the page of settings."""
    sections = {name: type(value) for name, value in Config() if isinstance(value, Section)}
    yield SETTINGS_INTRODUCTION
    yield "## Top-level keys"
    yield _key_table(Config, shows=lambda name: name not in sections)
    for name, section in sections.items():
        yield f"## {name}"
        yield docstring_sections(section)["text"]
        yield _key_table(section, prefix=f"{name}.")
    yield "## Presets"
    yield "[The models, and which to choose](../concepts/models.md) compares these presets."
    yield table(["Preset", "Description"], _preset_rows())
    yield "## Environment variables"
    yield table(["Variable", "Meaning"], ([f"`{k}`", text] for k, text in ENVIRONMENT.items()))


def render_site_profile() -> Iterator[str]:
    """Yield the blocks of the page of site profile keys."""
    yield PROFILE_INTRODUCTION
    yield "## Top-level keys"
    yield _key_table(Profile)
    yield "## The keys of a section"
    yield _key_table(Resources)


def _key_table(
    section: type[Section], prefix: str = "", shows: Callable[[str], bool] = lambda _: True
) -> str:
    """Return a table of a section's keys, with their defaults and their docstring's descriptions.

    Raises:
        KeyError: If the docstring does not describe a key.
    """
    described = {each.name: each.description for each in docstring_sections(section)["attributes"]}
    rows = []
    for name, value in section().model_dump(mode="json").items():
        if shows(name):
            key = prefix + name
            is_free = key in PLACEMENT_KEYS or prefix == "tracking."
            is_unset = value is None or isinstance(value, dict)
            default = "" if is_unset else f"`{format_override(key, value).partition('=')[2]}`"
            meaning = re.sub(r"\bNone\b", "`null`", described[name]) + _methods_that_read(key)
            rows.append([f"`{key}`{' ↻' if is_free else ''}", default, meaning])
    return table(["Key", "Default", "Meaning"], rows)


def _methods_that_read(key: str) -> str:
    """Return a sentence on which trainable methods read a key, or nothing if all of them do."""
    specs = [spec for spec in METHOD_SPECS if spec.name not in UNTRAINED]
    readers = [f"`{spec.name}`" for spec in specs if spec.reads(key)]
    others = [f"`{spec.name}`" for spec in specs if not spec.reads(key)]
    if not others or key.startswith("acquisition."):
        return ""
    for kind, is_3d in (("3D", True), ("2D", False)):
        if all(spec.reads(key) == (bool(spec.slabs) == is_3d) for spec in specs):
            return f" *Only {kind} methods read it.*"
    if len(readers) <= len(others):
        return f" *Read by {', '.join(readers)}.*"
    return f" *Not read by {', '.join(others)}.*"


def _preset_rows() -> Iterator[list[str]]:
    """Yield each preset's name, linked to its file, and the comment that the file starts with."""
    for path in sorted(presets_folder().rglob("*.yaml"), key=lambda path: path.stem):
        comment = itertools.takewhile(lambda line: line[:1] == "#", path.read_text().splitlines())
        link = f"../../configs/{path.relative_to(presets_folder())}"
        yield [f"[`{path.stem}`]({link})", with_links(" ".join(line[1:] for line in comment))]
