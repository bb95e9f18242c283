"""What `srdbm models` does, as functions. A model is `NAME/3`, `NAME@ALIAS` or `NAME`."""

import shutil
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from srdbm_dist.errors import UserError
from srdbm_dist.metrics.definitions import column_of
from srdbm_dist.models.card import CARD, WEIGHTS
from srdbm_dist.tracking.registry import client, filters
from srdbm_dist.tracking.registry.filters import Spacing
from srdbm_dist.tracking.registry.ranking import in_order, rankings
from srdbm_dist.tracking.registry.versions import Score, Version
from srdbm_dist.tracking.tags import WEIGHTS_TAG
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import check_writable, file_digest, published


@dataclass(frozen=True)
class Best:
    """`compared` versions were scored on this cohort, and `left_out` were not."""

    version: Version
    metric: str
    score: Score
    compared: int
    left_out: int

    @property
    def uri(self) -> str:
        return self.version.uri

    @property
    def value(self) -> float:
        return self.score.metrics[self.metric]

    @property
    def split(self) -> str:
        return self.score.cohort.split

    def as_json(self) -> dict[str, Any]:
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
) -> list[Version]:
    """The versions that pass every filter. By a metric, each cohort's are sorted in turn."""
    versions = client.list_versions(name.removeprefix("models:/") if name else None)
    if method is not None:
        versions = filters.of_method(versions, method)
    for tag, wanted in (("spacing", spacing), ("input_spacing", input_spacing)):
        if wanted is not None:
            versions = filters.of_spacing(versions, tag, wanted)
    if cohort is not None or split is not None:
        versions = filters.scored_on(versions, cohort, split)
    return in_order(versions, sort.lower(), split)


def best_model(
    name: str | None = None,
    metric: str = "psnr",
    *,
    method: str | None = None,
    spacing: Spacing | None = None,
    input_spacing: Spacing | None = None,
    cohort: str | None = None,
    split: str | None = None,
) -> Best:
    """The best of the versions that were scored on the same subjects, validation ones if it can."""
    column_of(metric := metric.lower())
    versions = list_models(name, method=method, spacing=spacing, input_spacing=input_spacing)
    found = rankings(filters.scored_on(versions, cohort, split), metric, split)
    if not found:
        raise UserError(
            f"No version of {name or 'any model'} that fits has a {metric} on unseen subjects. See "
            "`srdbm models list`, and score one with `srdbm evaluate MODEL STORE --out EVAL "
            "eval.split=val`."
        )
    ranking = found[0]
    version, score = ranking[0]
    if left_out := len(versions) - len(ranking):
        others = "; ".join(str(each[0].score.cohort) for each in found[1:6])
        log.warning(
            "%d of %d versions have no score on %s, and were not compared.%s",
            *(left_out, len(versions), score.cohort),
            f" --cohort ID chooses another: {others}." if others else "",
        )
    if score.sampling:
        log.warning("That score needs %s in `srdbm predict`.", " ".join(score.sampling))
    return Best(version, metric, score, len(ranking), left_out)


def find_model(model: str) -> Version:
    """With its settings, the version of the code, and the folder in which it trained."""
    return client.with_its_run(client.find_version(model))


def promote_model(model: str, alias: str = "champion") -> Version:
    version = client.find_version(model)
    client.set_alias(version, alias)
    return client.find_version(version.uri)


def remove_alias(name: str, alias: str) -> Version:
    """Returns the version that had it."""
    version = client.find_version(f"{name}@{alias}")
    if alias not in version.aliases:
        raise UserError(f"{name}@{alias} always means the newest version, and cannot be removed.")
    client.delete_alias(version.name, alias)
    return client.find_version(version.uri)


def export_model(model: str, out: Path | str) -> Version:
    """Writes a folder that is a MODEL by itself, with no need of MLflow."""
    version, out = client.find_version(model), Path(out)
    is_whole = (out / CARD).is_file() and (out / WEIGHTS).is_file()
    if is_whole and file_digest(out / WEIGHTS) == version.facts.get(WEIGHTS_TAG):
        return version
    check_writable(out)
    if out.exists() and any(out.iterdir()):
        raise UserError(
            f"{out} is not empty, and does not hold {version.uri}. Choose another --out."
        )
    with client.downloaded(version) as folder:
        if file_digest(folder / WEIGHTS) != version.facts[WEIGHTS_TAG]:
            raise UserError(f"The weights of {version.uri} in MLflow are damaged. Use its RUN.")
        for name in (WEIGHTS, CARD):  # a folder is a model once it has both
            with published(out / name) as partial:
                shutil.copyfile(folder / name, partial)
    return version
