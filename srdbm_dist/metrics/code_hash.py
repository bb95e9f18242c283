"""Hashing the code of a plugin's metric, so that scores from different code are never confused.

The hash leaves out the plugins that have nothing to do with the metric. A model that was trained
with a network's file and a metric's file can then be compared with one scored by the latter alone.
"""

import ast
import dis
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType
from typing import Any

from srdbm_dist.config.plugins.plugins import Plugins
from srdbm_dist.utils.files import json_digest

_PLAIN_TYPES = (bool, int, float, str, bytes, type(None))


def hash_plugin_files(plugins: Plugins, function: Callable[..., Any]) -> str:
    """Return a hash of the plugin files on which a function may depend.

    These are the module or package that defines the function, those that import it, and all that
    any of them import. If a library defines the function, every file counts.
    """
    imports: dict[str, set[str]] = {}
    for file, content in plugins.sources.files.items():
        imports.setdefault(_top_level(file), set()).update(_imported_names(content))

    def reached_from(start: str) -> set[str]:
        reached = {start}
        while new := {n for name in reached for n in imports[name] if n in imports} - reached:
            reached |= new
        return reached

    # The copy is imported as one package, so the second part of a module's name is the user's.
    package, _, inner = (getattr(function, "__module__", None) or "").partition(".")
    home = inner.partition(".")[0] if package.endswith(plugins.record.digest) else None
    groups = [group for group in map(reached_from, imports) if home in group]
    needed = set().union(*groups) or set(imports)
    files = plugins.record.files
    return json_digest(sorted(files[file] for file in files if _top_level(file) in needed))


def hash_function(function: Callable[..., Any]) -> str:
    """Return a hash of a function in the user's own program, of which srdbm has no file.

    It covers the function's code, and the plain values and the program's functions that it names.
    """
    return json_digest([*_describe(function, getattr(function, "__module__", None), set())])


def _describe(value: Any, module: str | None, seen: set[int]) -> Iterator[str]:
    """Yield text that changes when a function, or a value that it uses, is changed."""
    parts: list[Any] = []
    if isinstance(value, _PLAIN_TYPES):
        yield repr(value)
    elif isinstance(value, tuple):
        parts = [*value]
    elif isinstance(value, CodeType):
        yield value.co_code.hex()
        parts = [value.co_names, value.co_consts]
    elif isinstance(value, partial):
        parts = [value.func.__module__, value.args, *sorted(value.keywords.items())]
        yield from _describe(value.func, value.func.__module__, seen)
    elif callable(value) and id(value) not in seen:
        seen.add(id(value))
        function = inspect.unwrap(value if inspect.isroutine(value) else value.__call__)
        yield getattr(function, "__qualname__", "")
        if hasattr(function, "__code__") and function.__module__ == module:
            parts = [function.__code__, function.__defaults__]
            parts += sorted((function.__kwdefaults__ or {}).items())
            with suppress(ValueError):  # a variable of the enclosing function has no value yet
                used = inspect.getclosurevars(function)
                named, state = {**used.globals, **used.nonlocals}, _assigned_names(function)
                parts += [named[name] for name in sorted(named.keys() - state)]
    for part in parts:
        yield from _describe(part, module, seen)


def _assigned_names(function: Callable[..., Any]) -> set[str]:
    """Return the outer variables that a function sets, such as a counter or a cached network."""
    steps = dis.get_instructions(function)
    return {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}


def _top_level(file: str) -> str:
    """Return the name of the top-level module or package to which a file of the copy belongs."""
    return file.partition("/")[0].removesuffix(".py")


def _imported_names(content: bytes) -> Iterator[str]:
    """Yield the top-level name in each of a file's absolute imports."""
    for node in ast.walk(ast.parse(content)):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
