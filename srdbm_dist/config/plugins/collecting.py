"""Collecting a plugin's source files and required packages, by reading its import statements.

The user's own modules that a plugin imports are copied with it. A module of an installed package is
not copied, and the package's version is recorded instead.
"""

import ast
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib import invalidate_caches, metadata
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path

from srdbm_dist.errors import UserError

ENTRY_POINT_GROUP = "srdbm.plugins"
_OWN_PACKAGE = "srdbm_dist"
_INSTALL_FOLDERS = {"site-packages", "dist-packages"}


@dataclass
class PluginSources:
    """The Python files of some plugins, as they were when they were read.

    Attributes:
        modules: The modules to import, in order.
        files: Each file's content, by its path relative to the top-level modules.
        origins: The path from which each file was read, by the same key.
        requirements: The version of each installed package that the files import.
    """

    modules: list[str] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)
    origins: dict[str, Path] = field(default_factory=dict)
    requirements: dict[str, str] = field(default_factory=dict)


def is_path(name: str) -> bool:
    """Return whether an entry of the setting `plugins` is a path, and not a module's name."""
    return name.endswith(".py") or not all(part.isidentifier() for part in name.split("."))


def installed_plugins() -> dict[str, str]:
    """Return the module of each plugin that an installed package declares, by the entry's name."""
    return {entry.name: entry.module for entry in metadata.entry_points(group=ENTRY_POINT_GROUP)}


def collect_sources(names: Iterable[str]) -> PluginSources:
    """Read the plugins that the setting `plugins` names, and the user's modules that they import.

    Raises:
        UserError: If a plugin does not exist, a file has a syntax error, or two files would have
            the same module name.
    """
    invalidate_caches()  # the files may be newer than Python's listing of their folder
    sources = PluginSources()
    for name in names:
        module = _add_path(sources, name) if is_path(name) else _add_named_module(sources, name)
        if module not in sources.modules:
            sources.modules.append(module)
    return sources


def _add_path(sources: PluginSources, name: str) -> str:
    """Add a plugin that is a file or a package's folder, and return its module's name."""
    path = Path(name).expanduser().absolute()
    file = path / "__init__.py" if path.is_dir() else path
    if file.suffix != ".py" or not file.is_file():
        raise UserError(
            f"plugins names {name}, but there is no Python file {file}. Give a .py file, a "
            "package's folder or a module's name."
        )
    # A file is imported as a script is, unless it needs the package around it.
    tree = _parse(file)[1]
    is_member = file.name == "__init__.py" or any(
        isinstance(node, ast.ImportFrom) and node.level for node in ast.walk(tree)
    )
    imported = {each.partition(".")[0] for each in _imported_modules(tree, "")}
    if not is_member and file.stem in imported - sys.stdlib_module_names:
        raise UserError(
            f"The plugin {file} imports {file.stem}, and would import itself. Rename the file."
        )
    root = file.parent
    while is_member and (root / "__init__.py").is_file() and root != root.parent:
        root = root.parent
    parts = [part.replace(".", "_") for part in file.relative_to(root).with_suffix("").parts]
    module = ".".join(parts).removesuffix(".__init__")
    if root == file.parent:
        _add_file(sources, module, file, root)
    else:
        _add_module(sources, module, root, is_plugin=True)
    return module


def _add_named_module(sources: PluginSources, name: str) -> str:
    """Add a plugin that is a module, even of an installed package, and return the module's name."""
    if not _add_module(sources, name, Path.cwd(), is_plugin=True):
        raise UserError(
            f"plugins names {name}, but no module of that name has a Python file. Install its "
            f"package, or give the file's path, as in plugins=[{name}.py]."
        )
    return name


def _add_module(
    sources: PluginSources, module: str, root: Path, *, is_plugin: bool = False
) -> bool:
    """Add a module and its parent packages, or else note the installed package that has it.

    Args:
        sources: The collection to add to.
        module: The module's absolute name.
        root: The folder to search before `sys.path`, as Python searches a script's folder.
        is_plugin: Whether to copy the module even if it is installed.

    Returns:
        Whether the module is now among the files.
    """
    top, *inner = module.split(".")
    if top == _OWN_PACKAGE or top in sys.stdlib_module_names or top == "__main__":
        return False
    if not (spec := PathFinder.find_spec(top, [str(root), *sys.path]) or _find_editable(top)):
        return False  # the import fails when it runs, unless it is optional
    is_copied = is_plugin or any(name.startswith(f"{top}/") for name in sources.files)
    if not is_copied and (packages := _providing_packages(spec)) is not None:
        sources.requirements |= packages
        return False
    name = top
    for part in [*inner, None]:
        if spec.origin and spec.origin.endswith(".py"):
            _add_file(sources, name, Path(spec.origin), root)
        elif spec.origin:
            raise UserError(
                f"The plugin imports {spec.origin}, which is compiled, so it cannot be copied. "
                "Install it as a package of its own."
            )
        if part is None:
            break
        folders = list(spec.submodule_search_locations or ())
        if not (spec := PathFinder.find_spec(part, folders)):
            return False
        name = f"{name}.{part}"
    return bool(spec.origin)


def _find_editable(top: str) -> ModuleSpec | None:
    """Find a top-level module through the import hooks, as an editable installation may need."""
    try:
        return find_spec(top)
    except (ImportError, ValueError):
        return None


def _providing_packages(spec: ModuleSpec) -> dict[str, str] | None:
    """Return the versions of the installed packages that hold a module, or None for the user's own.

    The source of an editable installation counts as the user's own, since it can change at any
    time.
    """
    place = Path(next(iter(spec.submodule_search_locations or ()), spec.origin or "."))
    packages = {
        name: package.version
        for name in _packages_by_module().get(spec.name, ())
        if Path(str((package := metadata.distribution(name)).locate_file(place.name))) == place
        and not (place.parent / f"{name.replace('-', '_')}.egg-info").is_dir()
    }
    return packages if packages or _INSTALL_FOLDERS & set(place.parts) else None


def _packages_by_module() -> dict[str, list[str]]:
    """Return the names of the installed packages that provide each top-level module."""
    return _read_packages_by_module(tuple(sys.path))


@cache
def _read_packages_by_module(search_path: tuple[str, ...]) -> dict[str, list[str]]:
    """Read all packages' lists of files, which takes a second, once for each `sys.path`."""
    return dict(metadata.packages_distributions())


def _add_file(sources: PluginSources, module: str, path: Path, root: Path) -> None:
    """Add one module's file, and then all that the file imports."""
    is_package = path.name == "__init__.py"
    name = module.replace(".", "/") + ("/__init__.py" if is_package else ".py")
    if name in sources.origins:
        if not sources.origins[name].samefile(path):
            raise UserError(
                f"The plugin files {sources.origins[name]} and {path} have the same name. Rename "
                "one of them."
            )
        return
    sources.files[name], tree = _parse(path)
    sources.origins[name] = path
    for imported in _imported_modules(tree, module if is_package else module.rpartition(".")[0]):
        _add_module(sources, imported, root)


def _parse(path: Path) -> tuple[bytes, ast.Module]:
    """Read a Python file, and return its content and its syntax tree."""
    try:
        content = path.read_bytes()
        return content, ast.parse(content, str(path))
    except OSError as error:
        raise UserError(f"The plugin {path} cannot be read: {error.strerror}.") from None
    except SyntaxError as error:
        line = f"\n    {error.text.strip()}" if error.text else ""
        raise UserError(
            f"{path}, line {error.lineno or 1}: {type(error).__name__}: {error.msg}.{line}"
        ) from None
    except ValueError as error:
        raise UserError(f"{path} is not Python source ({error}). Save it as UTF-8.") from None


def _imported_modules(tree: ast.Module, package: str) -> Iterator[str]:
    """Yield the absolute name of everything that a file imports, and that may be a module."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = package.split(".") if package else []
            base = parents[: len(parents) + 1 - node.level] if node.level else []
            base += [node.module] if node.module else []
            yield from (".".join([*base, alias.name]) for alias in node.names)
