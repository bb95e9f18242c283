"""A run's validation scores so far, from which its best step and any plateau follow.

The scores come from `metrics.jsonl`, which a resumed job rewinds to its checkpoint. The best step
and the plateau therefore do not depend on when or how often a job was killed.
"""

from dataclasses import dataclass, replace
from typing import Self

from srdbm_dist.config.plugins.record import MetricRecord
from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.errors import UserError
from srdbm_dist.metrics.definitions import METRICS, Metric
from srdbm_dist.metrics.recorded_metrics import recorded_metric
from srdbm_dist.tracking.run_folder import RunFolder


@dataclass(frozen=True)
class ValidationHistory:
    """The scores of a run's validations in the metric that `train.best_metric` names.

    Attributes:
        config: The run's training settings.
        scores: The score of each validation, by step, oldest first.
        record: The label and direction of the metric, if it is from a plugin.
    """

    config: TrainConfig
    scores: dict[int, float]
    record: MetricRecord | None = None

    @classmethod
    def read(cls, run: RunFolder, config: TrainConfig) -> Self:
        """Read the scores from a run's metrics log. No plugin is run."""
        name = config.best_metric
        record = None if name in METRICS else run.config().plugins.record.metrics.get(name)
        history = cls(config, {}, record)
        for step, row in run.validation_metrics().items():
            history.add(step, row)
        return history

    def add(self, step: int, row: dict[str, float]) -> None:
        """Add a step's validation, given its scores by key. A failed validation adds nothing."""
        if (score := row.get(f"val_{self.config.best_metric}")) is not None:
            self.scores[step] = score

    def until(self, step: int) -> Self:
        """Return the history as it was at an earlier step."""
        return replace(self, scores={s: score for s, score in self.scores.items() if s <= step})

    @property
    def best_step(self) -> int | None:
        """The step with the best score, or None without scores. The earliest step wins a tie."""
        return max(self.scores, key=lambda step: self._sign * self.scores[step], default=None)

    @property
    def has_plateaued(self) -> bool:
        """Whether the last `train.patience` validations all failed to improve the score.

        A score improves if it beats the last improved score by more than `train.min_delta`.
        """
        if self.config.patience is None:
            return False
        reference, waited = float("-inf"), 0
        for score in self.scores.values():
            if self._sign * score > reference + self.config.min_delta:
                reference, waited = self._sign * score, 0
            else:
                waited += 1
        return waited >= self.config.patience

    def describe_best(self) -> str:
        """Return the best score and its step, such as "31.20 dB at step 400", if there is one."""
        if (step := self.best_step) is None:
            return ""
        return f"{self._metric.format_short(self.scores[step])} at step {step}"

    @property
    def _sign(self) -> int:
        """The factor that makes a higher score the better one."""
        return 1 if self._metric.higher_is_better else -1

    @property
    def _metric(self) -> Metric:
        """The metric of the scores."""
        name = self.config.best_metric
        if self.record:
            return recorded_metric(name, self.record.model_dump())
        if name not in METRICS:
            raise UserError(
                f"The run has no record of train.best_metric={name}, so its scores cannot be "
                "ranked. Restore the run's config.yaml from a copy."
            )
        return METRICS[name]
