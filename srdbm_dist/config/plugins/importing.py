"""Importing plugins from copies of their source, and tracing errors back to the user's files.

Each version of a set of plugins is imported as a package of its own, whose name holds a hash of the
code. The files on disk are not read again, so editing them has no effect.
"""

import builtins
import inspect
import linecache
import sys
import sysconfig
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

from srdbm_dist.config.plugins.collecting import PluginSources
from srdbm_dist.config.plugins.registry import Registry, new_registry
from srdbm_dist.errors import SrdbmError, UserError, brief
from srdbm_dist.version import PACKAGE

_COPY_PREFIX = "<plugins "
_LIBRARY_FOLDERS = (str(PACKAGE), sysconfig.get_path("stdlib"), "<frozen ", "<string>")

# The registry of each version that this process has imported, by the hash of its code.
_registries: dict[str, Registry] = {}
# The user's own path for each file name that appears in tracebacks.
_origins: dict[str, Path] = {}


class PluginError(UserError):
    """An error in a plugin's code, whose message starts with the file and the line.

    Args:
        message: What is wrong.
        *definitions: Functions or classes. The first that the user wrote gives the file and line.
    """

    def __init__(self, message: str, *definitions: object) -> None:
        super().__init__(with_place(message, *definitions))


class _CopyImporter:
    """An import hook that serves one version of the plugins' files as the modules of a package."""

    def __init__(self, digest: str, files: Mapping[str, bytes]) -> None:
        self.package, self._files = f"srdbm_plugins_{digest}", files
        self.folder = f"{_COPY_PREFIX}{digest}>"
        self._top_level = {name.partition("/")[0].removesuffix(".py") for name in files}

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """Return the spec of a module in the package, or None for any other module."""
        top, _dot, inner = name.partition(".")
        if top != self.package:
            return None
        path = inner.replace(".", "/")
        is_package = not inner or any(file.startswith(f"{path}/") for file in self._files)
        file = f"{path}/__init__.py" if is_package else f"{path}.py"
        if not (is_package or file in self._files):
            return None
        return ModuleSpec(name, self, loader_state=file, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python create the module as usual."""

    def exec_module(self, module: ModuleType) -> None:
        """Run a module's file, if it has one."""
        assert module.__spec__
        if (file := module.__spec__.loader_state) not in self._files:
            return
        module.__file__ = shown = f"{self.folder}/{file}"
        text = decode_source(self._files[file])
        # Tracebacks and TorchScript read the source from this cache.
        linecache.cache[shown] = len(text), None, text.splitlines(keepends=True), shown
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        exec(compile(text, shown, "exec", dont_inherit=True), vars(module))

    def _import(
        self,
        name: str,
        module_globals: Mapping[str, Any] | None = None,
        module_locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        """Do the work of an import statement, but take the user's own modules from the copy."""
        top = name.partition(".")[0]
        if level or top not in self._top_level or top in sys.stdlib_module_names:
            return builtins.__import__(name, module_globals, module_locals, fromlist or (), level)
        module = builtins.__import__(f"{self.package}.{name}", fromlist=fromlist or ())
        return module if fromlist else sys.modules[f"{self.package}.{top}"]


def find_imported(digest: str) -> Registry | None:
    """Return the registry of a version of some plugins, if this process has imported it."""
    return _registries.get(digest)


def import_plugins(digest: str, sources: PluginSources) -> Registry:
    """Run the plugins' files, unless this process has done so, and return what they register.

    Raises:
        PluginError: If a file raises an exception.
    """
    importer = _CopyImporter(digest, sources.files)
    _origins.update({f"{importer.folder}/{name}": path for name, path in sources.origins.items()})
    if digest not in _registries:
        sys.meta_path.insert(0, importer)
        try:
            with new_registry() as registry, explain_plugin_errors("Importing the plugin failed"):
                for module in sources.modules:
                    import_module(f"{importer.package}.{module}")
        except BaseException:  # a later try must run every file again
            sys.meta_path.remove(importer)
            for name in [name for name in sys.modules if name.startswith(importer.package)]:
                del sys.modules[name]
            raise
        _registries[digest] = registry
    return _registries[digest]


def with_place(message: str, *definitions: object) -> str:
    """Start a message with the file and line of the first definition that the user wrote."""
    place = next(filter(None, map(_locate_definition, definitions)), None)
    return f"{place}: {message}" if place else message


def _locate_definition(definition: object) -> str | None:
    """Return the file and line at which the user defined a function or class, if that is known."""
    with suppress(TypeError, OSError, ValueError):
        unwrapped: Any = inspect.unwrap(definition)  # type: ignore[arg-type]
        if _is_users_file(file := inspect.getfile(unwrapped)):
            lines, first = inspect.getsourcelines(unwrapped)
            starts = (n for n, line in enumerate(lines) if line.split()[:1] in (["def"], ["class"]))
            return f"{_origins.get(file, file)}, line {first + next(starts, 0)}"
    return None


def find_uncopied_file(definition: type) -> str | None:
    """Return the file of a class if it is the user's own, and not in any copy of the plugins."""
    file = getattr(sys.modules.get(definition.__module__), "__file__", None)
    return file if file and _is_users_file(file) and not file.startswith(_COPY_PREFIX) else None


@contextmanager
def explain_plugin_errors(what_failed: str, *definitions: object) -> Iterator[None]:
    """Turn an exception within a `with` block into an error that gives the user's file and line.

    Args:
        what_failed: A clause such as "The network mine failed".
        *definitions: The user's functions or classes to point at, if none of the user's lines was
            running, as in a `Sequential` of torch's own layers.
    """
    try:
        yield
    except PluginError:
        raise
    except (Exception, SystemExit) as error:
        message = (
            str(error) if isinstance(error, SrdbmError) else f"{what_failed}: {_explain(error)}"
        )
        frames = traceback.extract_tb(error.__traceback__)
        if not (frame := next((f for f in frames[::-1] if _is_users_file(f.filename)), None)):
            raise PluginError(message, *definitions) from error
        place = f"{_origins.get(frame.filename, frame.filename)}, line {frame.lineno}"
        raise PluginError(f"{place}: {message}\n    {frame.line}") from error


def _explain(error: BaseException) -> str:
    """Describe an exception, with the cure if it comes from the way that plugins are copied."""
    text = f"{type(error).__name__}: {brief(error)}"
    if isinstance(error, ModuleNotFoundError):
        return f"{text}. Install its package, or put its file beside the plugin and `import` it."
    if _COPY_PREFIX in str(error):
        return f"{text}. Only Python files are copied with a plugin. Use an absolute path."
    return text


def _is_users_file(name: str) -> bool:
    """Return whether a code file is the user's, and not part of Python, srdbm or a library."""
    is_library = name.startswith(_LIBRARY_FOLDERS) or "-packages/" in name
    return name in _origins or not is_library
