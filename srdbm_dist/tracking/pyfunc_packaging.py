"""Saving a model in MLflow's pyfunc format, with the code and requirements that serving needs."""

import shutil
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from importlib.metadata import PackageNotFoundError, requires, version
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
from mlflow import pyfunc
from mlflow.models import ModelSignature
from mlflow.types import ParamSchema, ParamSpec, Schema, TensorSpec
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from srdbm_dist.models.card import BUILTIN, ModelCard
from srdbm_dist.tracking import pyfunc_loader
from srdbm_dist.tracking.model_files import copy_model
from srdbm_dist.version import PACKAGE, SNAPSHOT_VERSION, code_version, package_files

# The distributions that srdbm imports in order to load a model and predict an array. srdbm itself
# is logged as code, because pip would look for its name on the public index.
SERVING_DISTRIBUTIONS = (
    *("isal", "mlflow", "nibabel", "numpy", "psutil", "pydantic", "pyyaml", "rich"),
    *("safetensors", "scipy", "torch"),
)
_LOADER_MODULE = "srdbm_pyfunc_loader"

# Models are saved without an input example, because the example would be a patient's scan.
warnings.filterwarnings("ignore", ".*An input example was not provided")


def save_pyfunc(model: Path, target: Path) -> None:
    """Save a model so that MLflow can serve it on a machine that does not have srdbm.

    Args:
        model: The model's folder, of which only the model's own files are copied.
        target: The folder to create.
    """
    card = ModelCard.read(model)
    # A plugin that gave only a loss or a metric is never imported to predict.
    plugin_versions = card.plugins.requirements if card.plugins and card.needs_plugin_code else {}
    requirements, constraints = serving_requirements(plugin_versions)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        data, loader = folder / "model", folder / f"{_LOADER_MODULE}.py"
        archive, pins = folder / pyfunc_loader.CODE_ARCHIVE, folder / "constraints.txt"
        copy_model(model, data)
        shutil.copyfile(pyfunc_loader.__file__, loader)
        _write_code_archive(archive)
        pins.write_text("\n".join(constraints))
        pyfunc.save_model(
            str(target),
            loader_module=_LOADER_MODULE,
            data_path=str(data),
            code_paths=[str(loader), str(archive)],
            signature=_signature(),
            pip_requirements=[*requirements, f"-c {pins}"],
            # MLflow would otherwise log any uv project in the working folder as the environment.
            uv_project_path=folder,
        )


def _signature() -> ModelSignature:
    """Return the input, output and parameters of a served model."""
    # MLflow refuses an array whose type differs from the signature's. This spec is its one
    # exception, which admits any array. The model checks the input itself.
    any_array = TensorSpec(np.dtype(object), (-1,))
    volume = TensorSpec(np.dtype(np.float32), (-1, -1, -1))
    params = [
        ParamSpec("spacing", "double", [], (-1,)),
        ParamSpec("thickness", "double", None),
        ParamSpec("steps", "long", None),
        ParamSpec("interval", "boolean", False),
    ]
    return ModelSignature(Schema([any_array]), Schema([volume]), ParamSchema(params))


def _write_code_archive(path: Path) -> None:
    """Write the running srdbm package, with its presets and without `builtin`, as a zip archive.

    MLflow uploads files one at a time, and the package has hundreds.
    """
    with ZipFile(path, "w", ZIP_DEFLATED, strict_timestamps=False) as archive:
        for name, file in sorted(package_files().items()):
            if not name.startswith(f"{BUILTIN}/"):
                archive.write(file, f"{PACKAGE.name}/{name}")
        archive.writestr(SNAPSHOT_VERSION, code_version() + "\n")


def serving_requirements(plugin_versions: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """Pin the distributions that serving a model needs.

    Args:
        plugin_versions: The version of each distribution that the model's plugins import. One that
            srdbm needs too is pinned at its installed version, with which the logged code runs.

    Returns:
        The lines of `requirements.txt`, and those of `constraints.txt`, which pin the installed
        distributions that the requirements need in turn.
    """
    direct: dict[str, str] = {canonicalize_name(n): v for n, v in plugin_versions.items()}
    direct |= {name: version(name) for name in SERVING_DISTRIBUTIONS}
    direct.pop("srdbm", None)
    # What is installed says nothing about the needs of another version, or of another torch build.
    known = [name for name in direct if name != "torch" and direct[name] == _installed(name)]
    return _pin(direct), _pin(_indirect_versions(known, direct))


def _indirect_versions(names: list[str], direct: Iterable[str]) -> dict[str, str]:
    """Return the installed versions of all that some distributions need, apart from `direct`.

    A version that conflicts with a requirement is left out, since pip would refuse to install it.
    """
    versions: dict[str, str] = {}
    pending, seen, conflicting = list(names), set(direct), set()
    while pending:
        for requirement in map(Requirement, requires(pending.pop()) or ()):
            if requirement.marker and not requirement.marker.evaluate({"extra": ""}):
                continue
            name = canonicalize_name(requirement.name)
            installed = _installed(name)
            if not (installed and requirement.specifier.contains(installed, prereleases=True)):
                conflicting.add(name)
            elif name not in seen:
                seen.add(name)
                pending.append(name)
                versions[name] = installed
    return {name: versions[name] for name in versions.keys() - conflicting}


def _installed(name: str) -> str | None:
    """Return a distribution's installed version, or None if it is not installed."""
    try:
        return version(name)
    except PackageNotFoundError:
        return None


def _pin(versions: Mapping[str, str]) -> list[str]:
    """Return pip's lines for exact versions, without labels such as `+cpu`, which PyPI lacks."""
    return [f"{name}=={versions[name].partition('+')[0]}" for name in sorted(versions)]
