"""The reference page of the commands and scripts, generated from their help texts."""

import argparse
import inspect
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import typer

from docs.tools.markdown import code_block, table, with_links
from srdbm_dist.cli import app

ROOT = Path(__file__).parents[2]
INTRODUCTION = """\
# Commands

This page lists every `srdbm` command and every script in `launch/`, with all their options. The
same text is available in the terminal:

```sh
srdbm train --help
python launch/ablation.py --help
```

`srdbm --version` prints the version, with the git commit if srdbm runs from a checkout. The
[glossary](glossary.md) explains terms such as STORE and MODEL, and
[Script srdbm](../how-to/scripting.md) describes the exit codes and the JSON output."""

# An option, a key=value setting or a setting's dotted key, which help texts leave unquoted.
_CODE_WORD = re.compile(
    r"(?<![\w`'/-])(--[a-z][\w-]*|(?:train|eval|sample|method|data)\.[a-z_]+(?:=\w+)?|models:/[\w/@]+)"
    r"|'([^' ]*[=*][^' ]*)'"
)


def render() -> Iterator[str]:
    """Yield the blocks of the page."""
    commands = dict(_walk("srdbm", typer.main.get_command(app)))
    yield INTRODUCTION
    yield table(
        ["Command", "Purpose"],
        (
            [f"[`{name}`](#{name.replace(' ', '-')})", _prose(command.help).partition("\n")[0]]
            for name, command in commands.items()
        ),
    )
    for name, command in commands.items():
        yield from _describe_command(name, command)
    for script in sorted((ROOT / "launch").glob("*.py")):
        yield from _describe_script(script)


def _walk(name: str, command: Any) -> Iterator[tuple[str, Any]]:
    """Yield the full name and the object of each command at or below a command group."""
    if not hasattr(command, "commands"):
        yield name, command
        return
    for word, subcommand in command.commands.items():
        yield from _walk(f"{name} {word}", subcommand)


def _prose(help_text: str) -> str:
    """Convert a help text to Markdown, with options and settings in code font."""
    parts = inspect.cleandoc(help_text).split("`")
    parts[::2] = [_CODE_WORD.sub(lambda m: f"`{m[1] or m[2]}`", part) for part in parts[::2]]
    return with_links("`".join(parts))


def _describe_command(name: str, command: Any) -> Iterator[str]:
    """Yield the heading, usage line, description and table of options of one `srdbm` command."""
    usage, rows = [name], []
    for parameter in sorted(command.params, key=lambda each: each.param_type_name != "argument"):
        placeholder = parameter.metavar or parameter.opts[0].lstrip("-").upper()
        meaning = _prose(parameter.help)
        if parameter.param_type_name == "argument":
            placeholder += "..." if parameter.nargs < 0 and "..." not in placeholder else ""
            is_plain = parameter.required or placeholder.startswith("[")
            usage.append(placeholder if is_plain else f"[{placeholder}]")
            rows.append([f"`{placeholder}`", meaning])
            continue
        if parameter.required:
            usage.append(f"{parameter.opts[0]} {placeholder}")
        elif parameter.default:
            meaning += f" Default: `{parameter.default}`."
        value = "" if parameter.is_flag else f" {placeholder}"
        rows.append([f"`{', '.join(parameter.opts)}{value}`", meaning])
    if any(each.param_type_name == "option" and not each.required for each in command.params):
        usage.append("[OPTIONS]")
    yield f"## {name}"
    yield code_block(" ".join(usage), "text")
    yield _prose(command.help)
    yield table(["Argument", "Meaning"], rows)


def _describe_script(script: Path) -> Iterator[str]:
    """Yield the heading, usage line, description and table of options of one script."""
    parser: argparse.ArgumentParser = import_module(f"launch.{script.stem}").build_parser()
    summary, usage, details = (parser.description or "").strip().split("\n\n", 2)
    rows = []
    for action in sorted(parser._actions, key=lambda action: bool(action.option_strings)):
        if action.dest != "help":
            placeholder = "" if action.nargs == 0 else action.metavar or action.dest.upper()
            form = f"{', '.join(action.option_strings)} {placeholder}".strip()
            meaning = (action.help or "") % {"default": f"`{action.default}`"}
            rows.append([f"`{form}`", _prose(meaning[0].upper() + meaning[1:] + ".")])
    yield f"## launch/{script.name}"
    yield code_block(usage.strip(), "text")
    yield _prose(f"{summary}\n\n{details}")
    yield table(["Argument", "Meaning"], rows)
