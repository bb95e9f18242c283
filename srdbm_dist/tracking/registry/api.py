"""The Python API of `srdbm models`: finding, promoting, exporting and deleting registered models.

A version is named as `NAME/3`, `NAME@ALIAS`, or `NAME` for the newest, optionally after `models:/`.
The registry is at `MLFLOW_REGISTRY_URI`, or else `MLFLOW_TRACKING_URI`, or else in `mlflow.db` in
the working directory.
"""

import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from srdbm_dist.errors import UserError
from srdbm_dist.tracking.model_files import check_export_folder, write_export
from srdbm_dist.tracking.registry import client, filters
from srdbm_dist.tracking.registry.filters import Spacing
from srdbm_dist.tracking.registry.ranking import (
    choose_name,
    choose_sort_key,
    rank_by_cohort,
    sort_versions,
    warn_of_differing_code,
)
from srdbm_dist.tracking.registry.versions import RegisteredVersion, Score
from srdbm_dist.tracking.tags import WEIGHTS_TAG
from srdbm_dist.utils.console import log


@dataclass(frozen=True)
class BestModel:
    """The registered model version with the best score, and how many versions it was compared with.

    Attributes:
        version: The best version.
        metric: The name of the metric by which the versions were ranked.
        score: The version's scores on the cohort (the evaluation data) that was used.
        compared: The number of versions that were ranked on that cohort, including the best.
        left_out: The number of versions that passed the method and spacing filters, but have no
            usable score on that cohort.
    """

    version: RegisteredVersion
    metric: str
    score: Score
    compared: int
    left_out: int

    @property
    def uri(self) -> str:
        """The URI of the best version, `models:/NAME/NUMBER`, which `load_model` accepts."""
        return self.version.uri

    @property
    def value(self) -> float:
        """The best version's mean score on the metric by which the versions were ranked."""
        return self.score.metrics[self.metric]

    @property
    def split(self) -> str:
        """The data split on which the versions were compared: `val`, `test` or `train`."""
        return self.score.cohort.split

    def as_json(self) -> dict[str, Any]:
        """Return the best version and its scores as a JSON-serialisable dictionary."""
        return {
            "uri": self.uri,
            "name": self.version.name,
            "version": self.version.number,
            "metric": self.metric,
            **self.score.metrics,
            "split": self.split,
            "cohort": asdict(self.score.cohort),
            "sampling": self.score.sampling,
            "compared": self.compared,
            "left_out": self.left_out,
        }


def list_models(
    name: str | None = None,
    *,
    method: str | None = None,
    spacing: Spacing | None = None,
    input_spacing: Spacing | None = None,
    cohort: str | None = None,
    split: str | None = None,
    sort: str = "name",
) -> list[RegisteredVersion]:
    """List the model versions in the MLflow registry that pass all the given filters.

    Args:
        name: The registered model whose versions to list. By default, all models.
        method: A method's label or `method.name`, in any letter case, with optional wildcards.
        spacing: Keep models trained to give this voxel spacing, within 5%. It is in millimetres:
            one number, or three with the through-plane axis last. Any-spacing models always pass.
        input_spacing: Keep models trained to take this voxel spacing, given like `spacing`.
        cohort: Keep only the scores on this cohort, and the versions that have such scores. Give
            the cohort's id, or the folder name of its store (the prepared data set).
        split: Keep only the scores on `val`, `test` or `train`, and the versions that have them.
        sort: `name`, `created`, `method`, `spacing`, `steps`, `cohort`, or a metric such as `psnr`.
            By a metric, each cohort's versions are listed in turn, the best first.

    Returns:
        The versions, each with its aliases, tags and scores. The list may be empty.

    Raises:
        UserError: If the registry cannot be reached, no model has that name, or a filter or `sort`
            is not understood.

    Example:
        >>> uris = [version.uri for version in list_models("brain", split="val", sort="psnr")]
    """
    versions = client.list_versions(name.removeprefix("models:/") if name else None)
    sort = choose_sort_key(sort, versions)
    if method is not None:
        versions = filters.filter_by_method(versions, method)
    for tag, wanted in (("spacing", spacing), ("input_spacing", input_spacing)):
        if wanted is not None:
            versions = filters.filter_by_spacing(versions, tag, wanted)
    if cohort is not None or split is not None:
        versions = filters.filter_by_cohort(versions, cohort, split)
    return sort_versions(versions, sort, split)


def best_model(
    name: str | None = None,
    metric: str = "psnr",
    *,
    method: str | None = None,
    spacing: Spacing | None = None,
    input_spacing: Spacing | None = None,
    cohort: str | None = None,
    split: str | None = None,
) -> BestModel:
    """Find the registered model version with the best evaluation score on a metric.

    Versions are compared within one cohort: the same slices of the same scans, degraded alike. A
    cohort on which several versions were scored is preferred, and then a validation cohort. Scores
    on scans that a model was trained on count only with `split="train"`. A warning counts the
    versions that could not be compared. Ranking on test subjects gives a warning too.

    Args:
        name: The registered model whose versions to compare. By default, all models.
        metric: `psnr`, `ssim`, `gmsd`, `lpips` or `psnr_mask`. The best value is the lowest for
            `gmsd` and `lpips`, and the highest for the others. A plugin's metric that the versions
            were evaluated with is ranked in its own direction.
        method: A method's label or `method.name`, in any letter case, with optional wildcards.
        spacing: Keep models trained to give this voxel spacing, within 5%. It is in millimetres:
            one number, or three with the through-plane axis last. Any-spacing models always pass.
        input_spacing: Keep models trained to take this voxel spacing, given like `spacing`.
        cohort: The cohort to compare on, as its id or the folder name of its store.
        split: The split to compare on: `val`, `test` or `train`.

    Returns:
        The best version, with its score and the numbers of versions compared and left out.

    Raises:
        UserError: If no version that passes the filters has a usable score, an argument is not
            understood, or the registry cannot be reached.

    Example:
        >>> model = load_model(best_model("brain", "lpips").uri)
    """
    versions = list_models(name, method=method, spacing=spacing, input_spacing=input_spacing)
    metric = choose_name("--metric", metric, versions)
    cohort_rankings = rank_by_cohort(
        filters.filter_by_cohort(versions, cohort, split), metric, split
    )
    if not cohort_rankings:
        raise UserError(
            f"No version of {name or 'any model'} that fits has a {metric} on unseen subjects. See "
            "`srdbm models list`, and score one with `srdbm evaluate MODEL STORE --out EVAL "
            "eval.split=val`."
        )
    ranking = cohort_rankings[0]
    version, score = ranking[0]
    warn_of_differing_code(ranking, metric)
    if left_out := len(versions) - len(ranking):
        others = "; ".join(str(other[0].score.cohort) for other in cohort_rankings[1:6])
        log.warning(
            "%d of %d versions have no score on %s, and were not compared.%s",
            *(left_out, len(versions), score.cohort),
            f" --cohort ID chooses another: {others}." if others else "",
        )
    if score.cohort.split == "test":
        log.warning(
            "This ranking is on test subjects. A score by which a model was chosen is too "
            "optimistic to report, so evaluate the versions with eval.split=val, and rank on that."
        )
    if score.sampling:
        log.warning(
            "The best version's score needs %s in `srdbm predict`.", " ".join(score.sampling)
        )
    return BestModel(version, metric, score, len(ranking), left_out)


def find_model(model: str) -> RegisteredVersion:
    """Look up one registered model version, with the details of the run that trained it.

    Args:
        model: `NAME/3`, `NAME@ALIAS`, or `NAME` for the newest version.

    Returns:
        The version. If its training run is in this MLflow, `settings` holds the training settings,
        and `facts` also holds `code_version`, the training `folder`, and where they were
        recorded, the `user`, the command (`source`) and the `hardware`.

    Raises:
        UserError: If there is no such version, or the registry cannot be reached.
    """
    return client.add_run_details(client.find_version(model))


def promote_model(model: str, alias: str = "champion") -> RegisteredVersion:
    """Give a registered model version an alias, moving the alias from any other version.

    Args:
        model: `NAME/3`, `NAME@ALIAS`, or `NAME` for the newest version.
        alias: The alias, made of letters, digits, `-` and `_`. It cannot be `latest`.

    Returns:
        The version, with its updated aliases.

    Raises:
        UserError: If there is no such version, the alias is invalid, or the registry cannot be
            reached.

    Example:
        >>> version = promote_model("brain/3", "champion")
        >>> model = load_model("models:/brain@champion")
    """
    version = client.find_version(model)
    client.set_alias(version, alias)
    return client.find_version(version.uri)


def remove_alias(name: str, alias: str) -> RegisteredVersion:
    """Remove an alias from a registered model, leaving its versions in the registry.

    Args:
        name: The name of the registered model.
        alias: The alias to remove.

    Returns:
        The version that had the alias, with its remaining aliases.

    Raises:
        UserError: If the model has no such alias, the alias is `latest`, or the registry cannot be
            reached.
    """
    version = client.find_version(f"{name}@{alias}")
    if alias not in version.aliases:
        raise UserError(f"{name}@{alias} always means the newest version, and cannot be removed.")
    client.delete_alias(version.name, alias)
    return client.find_version(version.uri)


def delete_model(model: str) -> RegisteredVersion:
    """Delete one version of a model from the registry, unless it has an alias.

    The version's run folder and MLflow run keep their files. Its number is not used again, and
    neither syncing its run nor repeating its training registers it under this name again.

    Args:
        model: The version, as `NAME/3`. It must be given by its number.

    Returns:
        The version as it was before it was deleted.

    Raises:
        UserError: If no number is given, there is no such version, it has an alias, or the registry
            cannot be reached.

    Example:
        >>> version = delete_model("brain/3")
    """
    if not re.fullmatch(r"(models:/)?[^/@]+/\d+", model):
        raise UserError(f"{model} has no version number. Write NAME/3, as in `srdbm models list`.")
    version = client.find_version(model)
    if version.aliases:
        raise UserError(
            f"{version.uri} is in use as {', '.join(version.aliases)}, so it was not deleted. "
            f"First promote another version, or remove each alias with `srdbm models unalias`."
        )
    client.delete_version(version)
    return version


def export_model(model: str, out: Path | str) -> RegisteredVersion:
    """Download a registered model version into a folder that can be loaded without MLflow.

    The folder gets the weights and the model card, which holds the training settings and names no
    subject. Nothing is downloaded if the folder already holds this version's weights and a card. An
    interrupted export can be repeated. For a run or a checkpoint, use `export_run`.

    Args:
        model: `NAME/3`, `NAME@ALIAS`, or `NAME` for the newest version.
        out: The folder to write, which must be new or empty.

    Returns:
        The version that was exported.

    Raises:
        UserError: If there is no such version, `out` holds other files or is not writable, or the
            model's files in MLflow are missing or damaged.

    Example:
        >>> version = export_model("brain@champion", "brain-model")
        >>> model = load_model("brain-model")
    """
    version, out = client.find_version(model), Path(out)
    if not check_export_folder(out, version.facts.get(WEIGHTS_TAG), version.uri):
        with client.download_with_settings(version) as (folder, card):
            write_export(folder, card, out)
    return version
