"""Layers a preset or a file, then `key=value` overrides, over the defaults."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from srdbm_dist.config.documents import known_settings, parse_yaml, read_yaml, validated
from srdbm_dist.config.recipes import is_recipe_key, recipe_names
from srdbm_dist.config.schema import RUN_LENGTH_KEYS, Config
from srdbm_dist.errors import UserError
from srdbm_dist.files import without_format_version

DEFAULT_PRESET = "fast"

Layer = tuple[object, dict[str, Any]]

_RUN_LENGTHS = {f"train.{key}" for key in RUN_LENGTH_KEYS}


def _presets_folder() -> Path:
    """A wheel carries the checkout's configs/ folder inside the package."""
    here = Path(__file__).resolve().parent
    return here / "presets" if (here / "presets").is_dir() else here.parents[1] / "configs"


def _presets() -> dict[str, Path]:
    return {path.stem: path for path in _presets_folder().rglob("*.yaml")}


def preset_names() -> list[str]:
    return sorted(_presets())


def load_config(
    source: str | Path | None = DEFAULT_PRESET, overrides: Iterable[str] = ()
) -> Config:
    """Reads a preset name or a YAML file (None for the bare defaults) and applies `overrides`.

    >>> load_config("tiny", ["train.steps=500", "data.factor=[3,3,2]"]).train.steps
    500
    """
    layers = [] if source is None else _file_layers(str(source), Path(), ())
    given = dict(_parse_override(text) for text in overrides)
    layers.append(("the command line", known_settings(Config, given, "the command line")))

    flat: dict[str, Any] = {}
    origins: dict[str, object] = {}
    for origin, settings in _with_recipe(layers):
        # train.steps=2 replaces a preset's train.epochs rather than competing with it.
        if any(settings.get(key) is not None for key in _RUN_LENGTHS):
            flat = {key: value for key, value in flat.items() if key not in _RUN_LENGTHS}
        flat |= settings
        origins |= dict.fromkeys(settings, origin)
    return validated(Config, flat, origins)


def _method_of(layers: list[Layer]) -> str:
    names = [settings["method.name"] for _, settings in layers if "method.name" in settings]
    return str(names[-1]) if names else "srdbm"


def _with_recipe(layers: list[Layer]) -> list[Layer]:
    """A method other than the preset's brings its own network and optimiser, at the preset's size.

    The preset still says what data to use and how long to train, and the user's keys all stand.
    """
    presets = _presets()
    names = {path.resolve(): name for name, path in presets.items()}
    found = [isinstance(origin, Path) and names.get(origin.resolve()) for origin, _ in layers]
    used = [name for name in found if name]
    built_in, own = layers[: len(used)], layers[len(used) :]
    method = _method_of(layers)
    recipes = [name for name in recipe_names(method, used[-1] if used else None) if name in presets]
    if method == _method_of(built_in) or not recipes:
        return layers
    rest = [
        (origin, {key: value for key, value in settings.items() if not is_recipe_key(key)})
        for origin, settings in built_in
    ]
    return [*_file_layers(recipes[0], Path(), ()), *rest, *own]


def _file_layers(name: str, base: Path, seen: tuple[Path, ...]) -> list[Layer]:
    path = _presets().get(name, base / name).expanduser()
    if not path.is_file():
        raise UserError(
            f"{name} is neither a YAML file nor a preset. Presets: {', '.join(preset_names())}."
        )
    if path.resolve() in seen:
        raise UserError(f"{path} extends itself. Remove the loop of `extends` lines.")
    tree = read_yaml(path)
    if "format_version" in tree:  # a run's own config.yaml
        tree = without_format_version(tree, path)
        tree.pop("code_version", None)
    parent = tree.pop("extends", None)
    layers = _file_layers(str(parent), path.parent, (*seen, path.resolve())) if parent else []
    return [*layers, (path, known_settings(Config, tree, path))]


def _parse_override(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise UserError(f"Unexpected argument {text!r}. Settings are written key=value.")
    # Anything but a list or a null is text: patterns such as *T1* are not valid YAML.
    is_yaml = value in ("", "null", "None") or (value.startswith("[") and value.endswith("]"))
    return key, parse_yaml(value, f"The value of {key}") if is_yaml else value
