"""The inputs of one evaluation, and the checks that its model, store and output folder agree.

A store is a prepared data set. The output folder records its settings in evaluate.json, so that
scores made with different settings are never mixed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from srdbm_dist.config.method_specs import MethodSpec, ModelSettings, get_method_spec
from srdbm_dist.config.plugins.plugins import Plugins
from srdbm_dist.config.resume_keys import (
    keep_recorded_keys,
    refuse_differences,
    settings_that_affect_results,
)
from srdbm_dist.config.schema import Config, effective_sampling
from srdbm_dist.config.sections import ColumnFold, Split
from srdbm_dist.config.unused_keys import unread_key_warnings
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.growth import find_earlier_state, find_recorded_state
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.example_slices import EXAMPLES
from srdbm_dist.evaluation.groups import assign_groups
from srdbm_dist.evaluation.orthogonal_planes import coprime_stride
from srdbm_dist.metrics.plugin_metrics import PluginMetric, extra_names, find_plugin_metric
from srdbm_dist.models.card import ModelCard, read_method_spec
from srdbm_dist.models.consent import read_model_plugins, require_consent
from srdbm_dist.models.description import count_of
from srdbm_dist.utils.files import check_output_folder, read_json, write_json

if TYPE_CHECKING:
    from srdbm_dist.evaluation.result_files import ResultFiles

MARKER = "evaluate.json"  # records the settings that the folder was started with
SUMMARY = "summary.json"
PARTS = "parts"  # holds each scan's results until they are gathered
# The tables in each scan's results. "rows" holds the scores of the slices.
PART_TABLES = ("rows", "volumes", "planes", "lesions", "regions", "structures")
MODEL_COPY = "model-copy"  # keeps a registered or built-in model unchanged for queued jobs
MODEL = "model"  # the evaluated model's method name in the tables, beside the baselines' names
_OUTPUTS = (SUMMARY, "slices.csv", "patients.csv", "report.html", EXAMPLES, PARTS, MODEL_COPY)
_EXTRA_METRICS_KEY = "eval.extra_metrics"
_GROUP_KEY = "eval.group_by"
_METRIC_CODE_PREFIX = "metric_code."  # with a metric's name, the key of its code's hash


@dataclass(frozen=True)
class EvaluationRequest:
    """The inputs of one evaluation: a model, a prepared data set, an output folder and settings.

    Attributes:
        model: A model folder, or the name of an interpolation or of the one-slice ceiling, or
            "files" for another tool's results.
        label: What the report calls the model.
        store: The folder of the prepared data set.
        out: The folder for the results.
        config: The settings.
        planned_scans: The fingerprints of the splits that must be as they were at planning, however
            the store grows. Evaluations that will be compared with each other need this.
        trust_code: Whether the Python files that the model carries may run.
        model_plugins: The model's plugins, which supply any metric that the settings' plugins lack.
        results: Another tool's results, if those are scored in place of a model's.
    """

    model: Path | str
    label: str
    store: Path
    out: Path
    config: Config
    planned_scans: dict[Split, str] | None = None
    trust_code: bool = False
    model_plugins: Plugins = field(default_factory=Plugins)
    results: "ResultFiles | None" = None

    def with_model_plugins(self) -> Self:
        """Return the request with the plugins of its model, which must exist. No code is run.

        Raises:
            UserError: If the model cannot predict without its own code, and that is not trusted.
        """
        require_consent(self.model, self.label, trust_code=self.trust_code)
        if not (card := self.read_card()):
            return self
        plugins = read_model_plugins(
            Path(self.model), card, trust_code=self.trust_code, label=self.label
        )
        return replace(self, model_plugins=plugins)

    def extra_metrics(self) -> dict[str, PluginMetric]:
        """Import the metrics that `eval.extra_metrics` names, and return them by name.

        Raises:
            UserError: If a metric is unknown, or is the model's own and its code is not trusted.
        """
        sources = self.config.plugins, self.model_plugins
        return {
            name: find_plugin_metric(name, _EXTRA_METRICS_KEY, *sources)
            for name in extra_names(self.config.eval.extra_metrics)
        }

    def try_extra_metrics(self) -> None:
        """Raise `UserError` unless each extra metric can be found, and scores a synthetic slice."""
        for metric in self.extra_metrics().values():
            if self.config.train.check_plugins:
                metric.try_out()

    @property
    def is_complete(self) -> bool:
        """Whether the evaluation has finished, which is when its summary.json exists."""
        return (self.out / SUMMARY).exists()

    def read_card(self) -> ModelCard | None:
        """Read the evaluated model's card, or return None for a method that needs no training."""
        return ModelCard.read(self.model) if isinstance(self.model, Path) else None

    def method_spec(self) -> MethodSpec:
        """Return the description of the evaluated method, whose model must exist."""
        return self.results.spec if self.results else read_method_spec(self.model)

    def open_store(self) -> Store:
        """Open the store to evaluate on, with subjects split by the right cross-validation fold.

        That is the fold in the settings, or else the model's fold if the model was trained on this
        store. The test split is the same in every fold. If the store has grown, an unfinished
        evaluation keeps the scans that it started with.

        Raises:
            UserError: If the scans that the evaluation was planned for have been changed.
        """
        store, split = Store.open(self.store), self.config.eval.split
        if self.planned_scans:
            if not (planned := find_recorded_state(store, self.planned_scans)):
                raise UserError(
                    f"The scans of {self.store} have changed since this job was planned. Restore "
                    "them and run the command again, or choose another --out."
                )
            store = planned
        fold = None if split == "test" else self.config.own_fold
        card = None if split == "test" else self.read_card()
        if card and card.fold and fold in (None, card.fold, card.fold[:2]):
            # Dividing a grown store anew would put the model's training subjects into val.
            trained_on = find_earlier_state(
                store, lambda state: state.fingerprint() == card.store_fingerprint
            )
            if trained_on and isinstance(card.fold, ColumnFold):
                # The column may have been edited since, so the model says whom it has not seen.
                scans, seen = trained_on.contents.scans, set(card.training_scans)
                unseen = {scan.subject for scan in scans if scan.voxel_digest not in seen}
                return trained_on.in_fold(card.fold, unseen)
            if trained_on:
                return trained_on.in_fold(card.fold)
        if not self.is_complete and (started_on := self._recorded_settings().get("scans")):
            earlier = find_earlier_state(
                store, lambda state: state.in_fold(fold).fingerprint(split) == started_on
            )
            store = earlier or store
        return store.in_fold(fold)

    def scans(self, store: Store) -> list[ScanRecord]:
        """Return the store's scans in the split that `eval.split` names.

        Raises:
            UserError: If that split has no scans.
        """
        if scans := store.scans(self.config.eval.split):
            return scans
        raise UserError(
            f"{store.path} has no scans in eval.split={self.config.eval.split}. Choose another."
        )

    def slices(self, scan: ScanRecord) -> list[int]:
        """Return the indices of a scan's slices to score: every `eval.slice_stride`-th kept one."""
        return scan.kept[:: self.config.eval.slice_stride]

    def groups(self, store: Store) -> dict[str, str]:
        """Return each scored scan's group by scan id, or nothing without `eval.group_by`.

        Raises:
            UserError: If the scans have no such column.
        """
        if (column := self.config.eval.group_by) is None:
            return {}
        return assign_groups(column, [(s, store.columns(s)) for s in self.scans(store)], store.path)

    def label_digests(self, store: Store) -> dict[str, str]:
        """Return the hash of each label map whose regions are scored, by scan id."""
        if not self.config.eval.whole_volume:
            return {}
        return {s.id: digest for s in self.scans(store) if (digest := store.labels_digest(s))}

    def scoring_settings(self) -> dict[str, Any]:
        """Return the part of `settings` that is known before the model and the store exist."""
        settings = settings_that_affect_results(self.config, "eval")
        # Earlier releases had no such keys, and their files hold a digest of these settings.
        del settings[_EXTRA_METRICS_KEY]
        if settings[_GROUP_KEY] is None:
            del settings[_GROUP_KEY]
        if metrics := self.extra_metrics():
            settings[_EXTRA_METRICS_KEY] = list(metrics)
        return settings | {_METRIC_CODE_PREFIX + name: m.code for name, m in metrics.items()}

    def settings(self) -> dict[str, Any]:
        """Return everything that affects the scores: settings, and digests of the model and scans.

        Raises:
            UserError: If the model, the store and the settings do not fit together.
        """
        store, card = self.open_store(), self.read_card()
        settings = self.scoring_settings()
        self.groups(store)  # refuses an unknown column
        settings["scan_count"] = len(self.scans(store))
        settings["scans"] = store.fingerprint(self.config.eval.split)
        if card is None:
            store.apply_data_settings(self.config)
            return settings | (self.results.settings() if self.results else {"model": self.model})
        self.check_fit(card, card.domain.factor, store)
        config = self.config.model_copy(update={"sample": card.sampling(self.config.sample)})
        settings |= settings_that_affect_results(config, "sample") | {"model": card.weights_sha256}
        if card.plugins and card.needs_plugin_code:
            settings["model_code"] = card.plugins.digest
        # Format 1 had no such key, and its per-scan files hold a digest of these settings.
        if settings["sample.tile"] is None:
            del settings["sample.tile"]
        # A key that the model does not read is no reason to refuse the folder.
        recorded, method = self._recorded_settings(), get_method_spec(card)
        return {k: v if method.reads(k) else recorded.get(k, v) for k, v in settings.items()}

    def check_fit(self, model: ModelSettings, factor: Sequence[int], store: Store) -> None:
        """Check that a model can restore this store's scans with the requested sampling steps.

        Args:
            model: A model card, or the config of a run that has not written its card yet.
            factor: The model's enlargement factor along each axis.
            store: The store to evaluate on.

        Raises:
            UserError: If the model cannot take the store's factor or slice spacing, or cannot
                sample in `sample.steps` steps.
        """
        data = store.contents.settings
        if (factor != data.factor or data.slice_spacing) and not get_method_spec(
            model
        ).takes_any_geometry:
            store_setting = (
                "data.slice_spacing" if data.slice_spacing else f"data.factor={list(data.factor)}"
            )
            raise UserError(
                f"{self.label} enlarges by {list(factor)}, but {store.path} has {store_setting}. "
                "Prepare a store to match."
            )
        if "steps" in self.config.sample.model_fields_set:
            effective_sampling(model, self.config.sample)

    def stride_warnings(self, store: Store | None) -> list[str]:
        """Return a warning if `eval.slice_stride` would skip some positions within an LR slice.

        Args:
            store: The store, or None if it is not prepared yet. Without prepared scans, only
                `data.factor` tells where the HR slices will lie.
        """
        data = store.contents.settings if store else self.config.data
        stride = self.config.eval.slice_stride
        ratios = [1.0 if data.slice_spacing else data.factor[2]]
        if store and store.contents.scans:
            ratios = [store.geometry(scan).degradation.ratio[2] for scan in self.scans(store)]
        for ratio in ratios:
            if (unbiased := coprime_stride(stride, ratio)) != stride:
                return [
                    f"eval.slice_stride={stride} shares a divisor with the through-plane factor of "
                    f"{ratio:.3g}, so it skips some positions within an LR slice and biases the "
                    f"scores. Use {unbiased}."
                ]
        return []

    def warnings(self, method: MethodSpec, store: Store) -> list[str]:
        """Return warnings about ignored settings, scans that are left out, and a biased stride.

        These can be known before any job starts.
        """
        unused = [
            f"{text}. The store's value is used."
            for text in store.conflicting_settings(self.config)
        ]
        unused += unread_key_warnings(self.config, method, "sample")
        if Store.is_finished(self.store):
            unused += self._label_and_group_warnings(store)
        return unused + self._left_out_warnings(store) + self.stride_warnings(store)

    def _label_and_group_warnings(self, store: Store) -> list[str]:
        """Return warnings if labels will not be scored, or a finished evaluation has older ones."""
        warnings = []
        if not self.config.eval.whole_volume and any(map(store.labels_digest, self.scans(store))):
            warnings.append(
                f"The labels in {self.store} are not scored, as that needs eval.whole_volume=true."
            )
        if self.is_complete:
            summary = read_json(self.out / SUMMARY)
            for name, recorded, now in (
                ("labels", summary.get("regions", {}).get("labels_digest", {}), self.label_digests),
                ("groups", summary.get("groups", {}).get("of_scan", {}), self.groups),
            ):
                if recorded != now(store):
                    warnings.append(
                        f"The {name} in {self.store} have changed since {self.out} was finished. "
                        "To score by the new ones, evaluate into a new --out."
                    )
        return warnings

    def _left_out_warnings(self, store: Store) -> list[str]:
        """Return a warning if the store has gained scans in the split, which will not be scored."""
        if not Store.is_finished(self.store):
            return []
        split, known = self.config.eval.split, {scan.id for scan in store.contents.scans}
        if count := sum(scan.id not in known for scan in Store.open(self.store).scans(split)):
            reason = f"its model's {store.fold}" if store.fold else "the scans that it started with"
            gained = count_of(count, f"{split} scan")
            return [
                f"{self.out} keeps {reason}, and leaves out {gained} that {self.store} has gained."
            ]
        return []

    def check(self, settings: dict[str, Any]) -> None:
        """Check that the output folder holds no other results that would be overwritten.

        Args:
            settings: The settings to compare with those recorded in the folder. They may be
                incomplete, as a pipeline knows only some until its store and model exist.

        Raises:
            UserError: If the folder is not writable, holds another command's files, or was started
                with different settings.
        """
        check_output_folder(self.out, MARKER, _OUTPUTS)
        if self.results:
            self.results.refuse_changes(self.out, self._recorded_settings())
        before, now = (_with_omitted_keys(each) for each in (self._recorded_settings(), settings))
        now = keep_recorded_keys(before, now)
        changed = {key for key in before.keys() & now.keys() if before[key] != now[key]}
        if changed == {"scans", "scan_count", *(["model"] if self.results else [])}:
            raise UserError(
                f"{self.out} was made with other scans: the {self.config.eval.split} split had "
                f"{before['scan_count']}, and {self.store} now has {now['scan_count']}. To score "
                "those, choose another --out."
            )
        if changed and all(key.startswith(_METRIC_CODE_PREFIX) for key in changed):
            names = ", ".join(sorted(key.removeprefix(_METRIC_CODE_PREFIX) for key in changed))
            raise UserError(
                f"{self.out} was started with other code for the metric {names}. Restore that "
                "code, delete the folder, or choose another --out."
            )
        refuse_differences(self.out, before, now)

    def check_if_complete(self) -> bool:
        """Return whether the evaluation has finished, and refuse finished scores of other inputs.

        Raises:
            UserError: If the folder holds the scores of another model, other scans or other
                settings.
        """
        if not self.is_complete:
            return False
        # A copy of the model is deleted by the job that completes the evaluation with it.
        if self.model != self.out / MODEL_COPY or (self.out / MODEL_COPY).exists():
            self.check(self.settings())
        return True

    def claim(self, settings: dict[str, Any]) -> None:
        """Check the output folder, and record the evaluation's settings in its evaluate.json."""
        self.check(settings)
        if not settings.keys() <= self._recorded_settings().keys():
            digests = self.results.digests() if self.results else {}
            write_json(self.out / MARKER, self._recorded_settings() | settings | digests)

    def _recorded_settings(self) -> dict[str, Any]:
        """Return the settings recorded in the output folder, which are empty for a new folder."""
        return read_json(self.out / MARKER) if (self.out / MARKER).exists() else {}


def _with_omitted_keys(settings: dict[str, Any]) -> dict[str, Any]:
    """Fill in the keys that are not recorded while they have their default values."""
    omitted: dict[str, Any] = {}
    if "sample.flips" in settings:
        omitted["sample.tile"] = None
    if "eval.split" in settings:
        omitted |= {_EXTRA_METRICS_KEY: [], _GROUP_KEY: None}
    return omitted | settings
