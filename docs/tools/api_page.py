"""The reference page of the public Python API, generated from its signatures and docstrings."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import srdbm_dist
from docs.tools.markdown import code_block, docstring_sections, one_line, table
from srdbm_dist import errors, plugins
from srdbm_dist.config import preset_names
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.selfcheck.results import SelfCheck
from srdbm_dist.operations.clean import Cleanup
from srdbm_dist.planning.results import PlacementPlan, RunPlan
from srdbm_dist.tracking.registry.api import BestModel
from srdbm_dist.tracking.registry.versions import Cohort, RegisteredVersion, Score

INTRODUCTION = """\
# Python API

This page describes the public functions of the package `srdbm_dist`, the objects that they return,
and the exceptions that they raise. [Script srdbm](../how-to/scripting.md#python) has more examples.

```python
import srdbm_dist as srdbm

config = srdbm.load_config("tiny", ["train.steps=500"])
store = srdbm.prepare_store("scans", "store", config)
run = srdbm.train_model(store, "run", config)
srdbm.predict_scan(run, "low.nii.gz", "high.nii.gz")
```"""

# The classes whose objects the public functions return, each with its public members.
RESULT_CLASSES: dict[type, tuple[str, ...]] = {
    srdbm_dist.Config: ("changed", "flat", "as_yaml"),
    Model: ("upsample", "restore", "factor", "kernel"),
    Restoration: (),
    SelfCheck: (),
    BestModel: ("uri", "value", "split"),
    RegisteredVersion: ("uri",),
    Score: (),
    Cohort: (),
    RunPlan: (),
    PlacementPlan: (),
    Cleanup: ("size",),
}


# The classes with which a plugin defines a whole method, each with the members to describe.
METHOD_CLASSES: dict[type, tuple[str, ...]] = {
    plugins.Method: (
        *("build_generator", "losses", "restore", "draw", "build_networks", "build_frozen"),
        *("build_named_network", "call_named_network"),
    ),
    plugins.MethodSpec: (),
    plugins.Slabs: (),
    plugins.Batch: ("enlarged", "factor"),
    plugins.Restored: (),
    plugins.RepeatedBlock: (),
}


def render() -> Iterator[str]:
    """Yield the blocks of the page."""
    yield INTRODUCTION
    yield "## Functions"
    for name in srdbm_dist.__all__:
        if inspect.isfunction(function := getattr(srdbm_dist, name)):
            yield from _describe(f"### {name}", function)
    yield from _describe("### config.preset_names", preset_names)
    yield "## Classes"
    yield from _describe_classes(RESULT_CLASSES)
    yield "## Writing a method"
    yield "Import these from `srdbm_dist.plugins`."
    yield from _describe_classes(METHOD_CLASSES)
    for function in (plugins.pixel_losses, plugins.add_image_losses):
        yield from _describe(f"### {function.__name__}", function)
    yield "## Exceptions"
    yield "Import these from `srdbm_dist.errors`."
    for name, exception in vars(errors).items():
        if inspect.isclass(exception) and issubclass(exception, errors.SrdbmError):
            yield from _describe(f"### {name}", exception)


def _describe_classes(classes: dict[type, tuple[str, ...]]) -> Iterator[str]:
    """Yield a section for each class, and within it one for each of the listed members."""
    for each, members in classes.items():
        yield from _describe(f"### {each.__name__}", each)
        for member in members:
            yield from _describe(f"#### {each.__name__}.{member}", getattr(each, member))


def _describe(heading: str, documented: Any) -> Iterator[str]:
    """Yield a heading, and under it an object's signature and each section of its docstring."""
    sections = docstring_sections(documented)
    yield heading
    if inspect.isfunction(documented):
        yield code_block(_signature(documented), "python")
    yield sections["text"]
    for kind, title in (("parameters", "Argument"), ("attributes", "Attribute")):
        if kind in sections:
            rows = ([f"`{each.name}`", each.description] for each in sections[kind])
            yield table([title, "Meaning"], rows)
    for result in sections.get("returns", ()):
        yield f"**Returns:** {one_line(result.description)}"
    if "raises" in sections:
        rows = ([f"`{each.annotation}`", each.description] for each in sections["raises"])
        yield table(["Raises", "When"], rows)
    if "admonition" in sections:
        yield from _example(sections["admonition"].description)


def _signature(function: Any) -> str:
    """Return a function's signature with one argument per line, and without module names."""
    signature = inspect.signature(function)
    arguments, has_star = [], False
    for parameter in signature.parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not has_star:
            arguments.append("*")
        has_star |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        if parameter.name != "self":
            arguments.append(re.sub(r"<function .*>", "...", str(parameter)))
    lines = "".join(f"\n    {argument}," for argument in arguments) + ("\n" if arguments else "")
    text = (
        f"{function.__name__}({lines}) -> {inspect.formatannotation(signature.return_annotation)}"
    )
    return re.sub(r"\b(?:[a-z_]\w*\.)+(?=[A-Za-z])", "", text)


def _example(text: str) -> Iterator[str]:
    """Yield a docstring's example, which is a doctest, or a sentence with `::` and then code."""
    sentence, has_sentence, code = text.rpartition("::\n")
    yield f"**Example:** {one_line(sentence)}." if has_sentence else "**Example:**"
    yield code_block(textwrap.dedent(code).strip(), "python" if has_sentence else "pycon")
