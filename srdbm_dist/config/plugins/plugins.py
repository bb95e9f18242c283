"""The `Plugins` class, which is the value of the setting `plugins`, and holds the code itself.

A config is saved with every job that it starts. Since it holds the plugins' source, and not just
their paths, a queued job runs the code as it was when the command was given.
"""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib import metadata
from pathlib import Path
from typing import Self

from srdbm_dist.config.method_specs import MethodSpec
from srdbm_dist.config.plugins.collecting import PluginSources, collect_sources, is_path
from srdbm_dist.config.plugins.importing import PluginError, find_imported, import_plugins
from srdbm_dist.config.plugins.record import MethodRecord, MetricRecord, PluginRecord
from srdbm_dist.config.plugins.registry import BUILT_IN, IN_PROGRAM, Registry
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.utils.files import write_bytes

PLUGINS_FOLDER = "plugins"  # in a run, and in a model


@dataclass(frozen=True)
class Plugins:
    """A fixed copy of some plugins' code, with a record of what the code registers and needs.

    The object is false if there is no plugin. Only `load` and `from_names` run any code.

    Attributes:
        names: The files and modules as the setting lists them, with absolute paths.
        record: The files' hashes, the required packages, and what the files register.
        sources: The content of the files.
        refusal: Why the code must not run, as an error message. None if it may run.
    """

    names: tuple[str, ...] = ()
    record: PluginRecord = field(default_factory=PluginRecord)
    sources: PluginSources = field(default_factory=PluginSources, repr=False, compare=False)
    refusal: str | None = field(default=None, repr=False, compare=False)

    def __bool__(self) -> bool:
        return bool(self.record.files or self.record.in_program)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __hash__(self) -> int:
        return hash(self.record.digest)

    @classmethod
    def from_names(cls, names: Iterable[str]) -> Self:
        """Copy and import the files and modules that the user has listed.

        Raises:
            UserError: If a plugin is missing, or importing it fails.
        """
        if not (names := list(names)):
            return cls()
        sources = collect_sources(names)
        registry = import_plugins(_record_files(sources).digest, sources)
        # If a plugin adds a folder to sys.path, the modules there can be found only now.
        found = collect_sources(names)
        if (found.origins, found.requirements) != (sources.origins, sources.requirements):
            sources, registry = found, import_plugins(_record_files(found).digest, found)
        record = PluginRecord(
            modules=sources.modules,
            files=_record_files(sources).files,
            requirements=dict(sorted(sources.requirements.items())),
            networks=list(registry.networks),
            losses=list(registry.losses),
            metrics={name: describe_metric(registry, name) for name in registry.metrics},
            methods={
                name: MethodRecord.from_spec(method.description, method.generator_prefix)
                for name, method in registry.methods.items()
            },
        )
        absolute = (str(Path(n).expanduser().absolute()) if is_path(n) else n for n in names)
        return cls(tuple(absolute), record, sources)

    @classmethod
    def read(cls, folder: Path, record: PluginRecord, names: Iterable[str] = ()) -> Self:
        """Read the copy of some plugins that `write` made, without running it.

        A missing or changed file is no error until the code is needed. It sets `refusal`.

        Args:
            folder: The folder of the copy.
            record: The record that was made with the copy.
            names: The setting's original value. By default, the paths within the copy.
        """
        sources, damaged = PluginSources(list(record.modules)), []
        for name, sha256 in record.files.items():
            sources.origins[name] = path = folder.absolute() / name
            with suppress(OSError):
                if path.is_file() and _sha256(content := path.read_bytes()) == sha256:
                    sources.files[name] = content
            if name not in sources.files:
                damaged.append(path)
        refusal = (
            f"These plugin files are missing, or do not match their checksums:{bullets(damaged)}\n"
            "Restore them from a copy."
        )
        by_module = {_module_of(name): str(path) for name, path in sources.origins.items()}
        names = tuple(names) or tuple(by_module.get(module, module) for module in record.modules)
        return cls(names, record, sources, refusal if damaged else None)

    def check_intact(self) -> None:
        """Raise `UserError` if any of the files was missing or changed when it was read."""
        if self.sources.files.keys() != self.record.files.keys():
            raise UserError(self.refusal)

    def write(self, folder: Path) -> None:
        """Write a copy of the files into a folder, leaving any file that is already correct."""
        self.check_intact()
        for name, content in self.sources.files.items():
            if not ((path := folder / name).is_file() and path.read_bytes() == content):
                write_bytes(path, content)

    def without_consent(self, refusal: str) -> Self:
        """Return the same plugins, with an error message for any attempt to run their files."""
        return replace(self, refusal=self.refusal or refusal) if self.record.files else self

    def load(self) -> Registry:
        """Import the code, and return all that it, the user's program and srdbm have registered.

        Raises:
            UserError: If the code may not run, is damaged, or fails.
        """
        if self.refusal:
            raise UserError(self.refusal)
        if not self.record.files:
            return BUILT_IN | IN_PROGRAM
        try:
            return BUILT_IN | IN_PROGRAM | import_plugins(self.record.digest, self.sources)
        except PluginError as error:
            if not (changed := self.changed_requirements()):
                raise
            pins = " ".join(f"{name}=={version}" for name, version in changed.items())
            raise PluginError(
                f"{error}\nFor the plugin's own packages: pip install {pins}"
            ) from None

    def changed_requirements(self) -> dict[str, str]:
        """Return the recorded version of each package that is missing, or has another version."""
        changed = {}
        for name, recorded in self.record.requirements.items():
            wanted = recorded.partition("+")[0]  # a build such as +cpu is the machine's choice
            with suppress(metadata.PackageNotFoundError):
                if metadata.version(name).partition("+")[0] == wanted:
                    continue
            changed[name] = wanted
        return changed


def method_specs_of(record: PluginRecord) -> list[MethodSpec]:
    """Return the specs of some plugins' methods: the real ones once the code has been imported."""
    if not record.methods:
        return []
    methods = registry.methods if (registry := find_imported(record.digest)) else {}
    return [
        methods[spec.name].description if spec.name in methods else spec
        for spec in record.method_specs()
    ]


def describe_metric(registry: Registry, name: str) -> MetricRecord:
    """Return the record of a registered metric."""
    metric = registry.metrics[name]
    return MetricRecord(label=metric.label, higher_is_better=metric.higher_is_better)


def _record_files(sources: PluginSources) -> PluginRecord:
    """Return a record of only the modules and the files' hashes, which determine the digest."""
    files = {name: _sha256(content) for name, content in sorted(sources.files.items())}
    return PluginRecord(modules=sources.modules, files=files)


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _module_of(file: str) -> str:
    """Return the name of the module in a file of the copy."""
    return file.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
