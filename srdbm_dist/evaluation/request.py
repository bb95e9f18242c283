"""What is to be evaluated, and whether an EVAL folder may hold it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from srdbm_dist.config.method_specs import Description, Settings, describe
from srdbm_dist.config.resume_keys import deciding_settings, recorded_in, refuse_differences
from srdbm_dist.config.schema import Config, sampling_as_run
from srdbm_dist.config.unused_keys import unread
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.example_slices import EXAMPLES
from srdbm_dist.evaluation.orthogonal_planes import fair_stride
from srdbm_dist.models.card import ModelCard
from srdbm_dist.utils.files import check_output_folder, read_json, write_json

MARKER = "evaluate.json"
SUMMARY = "summary.json"
PARTS = "parts"
MODEL_COPY = "model-copy"
MODEL = "model"  # the evaluated method, among the interpolations scored beside it
_OUTPUTS = (SUMMARY, "slices.csv", "patients.csv", "report.html", EXAMPLES, PARTS, MODEL_COPY)


@dataclass(frozen=True)
class Request:
    """`model` is a model folder or an interpolation's name; `label` is what the report calls it."""

    model: Path | str
    label: str
    store: Path
    out: Path
    config: Config

    @property
    def is_complete(self) -> bool:
        return (self.out / SUMMARY).exists()

    def card(self) -> ModelCard | None:
        return ModelCard.read(self.model) if isinstance(self.model, Path) else None

    def cohort(self) -> Store:
        """The store, in the fold that was asked for, or else in which the model trained on it."""
        store, fold = Store.open(self.store), self.config.own_fold
        if self.config.eval.split == "test":
            return store
        if fold is None and (card := self.card()) and card.store_fingerprint == store.fingerprint():
            fold = card.fold
        return store.in_fold(fold)

    def scans(self, store: Store) -> list[ScanRecord]:
        if scans := store.scans(self.config.eval.split):
            return scans
        raise UserError(
            f"{store.path} has no scans in eval.split={self.config.eval.split}. Choose another."
        )

    def slices(self, scan: ScanRecord) -> list[int]:
        return scan.kept[:: self.config.eval.slice_stride]

    def settings(self) -> dict[str, Any]:
        """Everything that decides the scores. Raises if model and store do not go together."""
        store, card = self.cohort(), self.card()
        settings = deciding_settings(self.config, "eval")
        settings["scan_count"] = len(self.scans(store))
        settings["scans"] = store.fingerprint(self.config.eval.split)
        if card is None:
            store.adopt(self.config)
            return settings | {"model": self.model}
        self.check_fit(card, card.domain.factor, store)
        config = self.config.model_copy(update={"sample": card.sampling(self.config.sample)})
        settings |= deciding_settings(config, "sample") | {"model": card.weights_sha256}
        if settings["sample.tile"] is None:  # as in format 1, whose parts hold a digest of these
            del settings["sample.tile"]
        # A key that the model does not read is no reason to refuse the folder.
        claimed, method = self._claimed(), describe(card)
        return {k: v if method.reads(k) else claimed.get(k, v) for k, v in settings.items()}

    def check_fit(self, model: Settings, factor: Sequence[int], store: Store) -> None:
        """`model` is a card, or the config of a run that has yet to make one."""
        data = store.contents.settings
        if (factor != data.factor or data.slice_spacing) and not describe(model).takes_any_geometry:
            theirs = (
                "data.slice_spacing" if data.slice_spacing else f"data.factor={list(data.factor)}"
            )
            raise UserError(
                f"{self.label} enlarges by {list(factor)}, but {store.path} has {theirs}. "
                "Prepare a store to match."
            )
        if "steps" in self.config.sample.model_fields_set:
            sampling_as_run(model, self.config.sample)

    def stride_warnings(self, store: Store | None) -> list[str]:
        """Before there is a store, only a factor says how its slices will lie."""
        data = store.contents.settings if store else self.config.data
        stride = self.config.eval.slice_stride
        ratios = [1.0 if data.slice_spacing else data.factor[2]]
        if store and store.contents.scans:
            ratios = [store.geometry(scan).degradation.ratio[2] for scan in self.scans(store)]
        for ratio in ratios:
            if (fair := fair_stride(stride, ratio)) != stride:
                return [
                    f"eval.slice_stride={stride} shares a divisor with the through-plane factor of "
                    f"{ratio:.3g}, so it skips some positions within an LR slice and biases the "
                    f"scores. Use {fair}."
                ]
        return []

    def warnings(self, method: Description, store: Store) -> list[str]:
        """Of the settings, which can be known before any job starts."""
        idle = [f"{text}. The store's value is used." for text in store.conflicts(self.config)]
        idle += unread(self.config, method, "sample")
        return idle + self.stride_warnings(store)

    def check(self, settings: dict[str, Any]) -> None:
        """A pipeline knows only some settings until its store and model exist."""
        check_output_folder(self.out, MARKER, _OUTPUTS)
        before, now = (_with_tile(each) for each in (self._claimed(), settings))
        refuse_differences(self.out, before, recorded_in(before, now))

    def claim(self, settings: dict[str, Any]) -> None:
        self.check(settings)
        if not settings.keys() <= self._claimed().keys():
            write_json(self.out / MARKER, self._claimed() | settings)

    def _claimed(self) -> dict[str, Any]:
        return read_json(self.out / MARKER) if (self.out / MARKER).exists() else {}


def _with_tile(settings: dict[str, Any]) -> dict[str, Any]:
    """Where the sampling is known, no tile means whole slices."""
    return {"sample.tile": None} | settings if "sample.flips" in settings else settings
