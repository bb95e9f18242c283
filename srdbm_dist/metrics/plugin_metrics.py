"""Finding, checking and running the metrics that plugins register.

Only the jobs that score slices, and the checks before them, use this module. Everything that shows
or ranks scores uses `recorded_metrics`, and so never runs a plugin.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from srdbm_dist.config.plugins.importing import PluginError, explain_plugin_errors
from srdbm_dist.config.plugins.plugins import Plugins
from srdbm_dist.config.plugins.registry import IN_PROGRAM, RegisteredMetric
from srdbm_dist.config.plugins.selection import Selection, names_in, unknown_name_error
from srdbm_dist.errors import UserError
from srdbm_dist.metrics.code_hash import hash_function, hash_plugin_files
from srdbm_dist.metrics.definitions import METRICS, Metric, scorer_of
from srdbm_dist.metrics.recorded_metrics import EXTRA_METRICS, recorded_metric
from srdbm_dist.utils.files import json_digest

# These stand beside the metrics' names as columns, tags or choices, and a metric would hide them.
RESERVED_NAMES = frozenset(
    {
        *("subject", "scan", "slice", "method", "plane", "group"),  # an evaluation's tables
        *("seed", "fold", "folds", "plugins", "uri", "state", "cause", "trial"),  # trials.csv
        *("cohort", "store", "sampling", "seen_scans", "subjects", "run_id"),  # a version's tags
        *("name", "created", "spacing", "steps"),  # the choices of --sort
        *("version", "metric", "split", "compared", "left_out"),  # `models best --json`
        EXTRA_METRICS,
    }
)
_TRIAL_SIDE = 256  # pixels, enough for multi-scale metrics


class MetricError(PluginError):
    """A plugin's metric raised an exception, or did not return a finite number or None."""


@dataclass(frozen=True)
class PluginMetric:
    """A metric from a plugin or from the user's own program, which can be called as a scorer.

    Attributes:
        name: The metric's name.
        registered: Its function, label and direction.
        code: A 12-character hash of its code.
    """

    name: str
    registered: RegisteredMetric
    code: str

    def record(self) -> dict[str, Any]:
        """Return what an evaluation's summary records of the metric."""
        metric = self.registered
        return {
            "label": metric.label,
            "higher_is_better": bool(metric.higher_is_better),
            "code": self.code,
        }

    def __call__(
        self, truth: np.ndarray, results: Sequence[np.ndarray], mask: np.ndarray
    ) -> Sequence[float | None]:
        """Score each result against the true slice.

        The function gets copies, so that changing its arguments cannot affect another score.

        Raises:
            MetricError: If the function fails, or returns anything but a finite number or None.
        """
        function, scores = self.registered.function, []
        try:
            with explain_plugin_errors(f"The metric {self.name} failed", function):
                score = scorer_of(function)
                for result in results:
                    (value,) = score(truth.copy(), [result.copy()], mask.copy())
                    scores.append(self._as_number(value))
        except PluginError as error:
            raise MetricError(str(error)) from error.__cause__
        return scores

    def _as_number(self, value: Any) -> float | None:
        """Convert what the function returned to a float, and refuse what is not one number."""
        if value is None:
            return None
        if (shape := getattr(value, "shape", None)) is not None and hasattr(value, "item"):
            if math.prod(shape) != 1:
                raise PluginError(
                    f"The metric {self.name} returned an array of shape {tuple(shape)}. Return "
                    "one number for the slice, such as the array's mean.",
                    self.registered.function,
                )
            value = value.item()
        if not (isinstance(value, Real) and math.isfinite(value)):
            what = value if isinstance(value, Real) else f"a {type(value).__name__}"
            raise PluginError(
                f"The metric {self.name} returned {what}. Return a finite number, or None for a "
                "slice on which the metric is undefined.",
                self.registered.function,
            )
        return float(value)

    def try_out(self) -> None:
        """Score one synthetic slice, to report a faulty metric before any job is queued."""
        x, y = np.meshgrid(*[np.linspace(-1, 1, _TRIAL_SIDE)] * 2)
        mask = np.hypot(x, y) < 0.8
        truth = mask * (0.55 + 0.45 * np.sin(9 * x) * np.cos(13 * y))
        result = np.clip(truth + np.random.default_rng(0).normal(0, 0.03, truth.shape), 0, 1)
        try:
            self(truth.astype(np.float32), [result.astype(np.float32)], mask)
        except MetricError as error:
            size = f"{_TRIAL_SIDE} × {_TRIAL_SIDE}"
            raise MetricError(
                f"{error}\nThis was a trial on a synthetic slice of {size} pixels. If the metric "
                "cannot run here, add train.check_plugins=false."
            ) from error.__cause__


def extra_names(names: Iterable[str]) -> list[str]:
    """Return the names that are not those of built-in metrics, each once."""
    return [name for name in dict.fromkeys(names) if name not in METRICS]


def find_plugin_metric(
    name: str, key: str, plugins: Plugins, model_plugins: Plugins | None = None
) -> PluginMetric:
    """Import the code of a metric that is not built in.

    Args:
        name: The metric's name.
        key: The setting that names the metric, for error messages.
        plugins: The command's plugins, which are searched first. The user's own program is next.
        model_plugins: The plugins of the model that is evaluated, which are searched last.

    Raises:
        UserError: If no such metric is registered, its name is reserved, or its code may not run.
    """
    model_plugins = model_plugins or Plugins()
    models_own = names_in(model_plugins.record, "metric")
    if name in names_in(plugins.record, "metric"):
        source = plugins
    elif name in IN_PROGRAM.metrics:
        source = None
    elif name in models_own:
        source = model_plugins
    else:
        error = unknown_name_error(Selection("metric", name, key), plugins.record)
        others = f" The model's own plugins have {', '.join(models_own)}." if models_own else ""
        raise UserError(f"{error}{others}")
    metric = (source.load() if source else IN_PROGRAM).metrics[name]
    if name.lower() in RESERVED_NAMES or name.lower() in METRICS:
        raise PluginError(
            f"A metric cannot be named {name}, as srdbm's tables use that name. Choose another.",
            metric.function,
        )
    code = hash_plugin_files(source, metric.function) if source else hash_function(metric.function)
    return PluginMetric(name, metric, json_digest([code, bool(metric.higher_is_better)])[:12])


def find_metric(name: str, key: str, plugins: Plugins) -> Metric:
    """Return a metric that can score slices, whether it is built in or from a plugin.

    The arguments and errors are those of `find_plugin_metric`.
    """
    if name in METRICS:
        return METRICS[name]
    metric = find_plugin_metric(name, key, plugins)
    return replace(recorded_metric(name, metric.record()), make_scorer=lambda device: metric)
