"""A whole evaluation in one process."""

from pathlib import Path

from srdbm_dist.config.schema import Config
from srdbm_dist.evaluation.aggregation import gather
from srdbm_dist.evaluation.request import Request
from srdbm_dist.evaluation.scoring import score_share
from srdbm_dist.evaluation.slice_ceiling import located_or_ceiling
from srdbm_dist.models.card import description_of
from srdbm_dist.utils.console import warn


def evaluate_model(
    model: str | Path, store: str | Path, out: str | Path, config: Config | None = None
) -> Path:
    """Scores a model, as `load_model` names them, beside interpolation. Returns the EVAL folder."""
    with located_or_ceiling(model) as (found, label):
        request = Request(found, label, Path(store), Path(out), config or Config())
        request.check(request.settings())
        warn(request.warnings(description_of(found), request.cohort()))
        if not request.is_complete:
            score_share(request, 0, 1)
            gather(request)
    return request.out
