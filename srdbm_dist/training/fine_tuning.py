"""`--init`: the model that a run fine-tunes."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from srdbm_dist.config.fine_tuning import inheriting_config, shaping_settings
from srdbm_dist.config.method_specs import describe
from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.resume_keys import differences
from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.inference.loading import located
from srdbm_dist.models.card import WEIGHTS, Ancestry, ModelCard
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.utils.files import file_digest, published


@dataclass(frozen=True)
class Parent:
    folder: Path
    label: str
    card: ModelCard

    @property
    def ancestry(self) -> Ancestry:
        return Ancestry(label=self.label, weights_sha256=self.card.weights_sha256)

    def config(self, source: str | Path | None, overrides: Iterable[str]) -> Config:
        own = self.card.model_dump(mode="json", include={"method", "network", "sample"})
        if drawn := self.card.domain.acquisition:
            own["acquisition"] = drawn.model_dump(mode="json")
        return inheriting_config(self.card, self.label, flatten(own), source, overrides)

    def check(self, config: Config) -> None:
        """`config` has the store's data settings."""
        theirs, ours = describe(self.card), describe(config)
        cure = "Leave those settings out to take the model's own, or train without --init."
        if theirs is not ours:
            raise UserError(
                f"--init {self.label} is {theirs.label}, but these settings train {ours.label}. "
                + cure
            )
        if changed := differences(shaping_settings(self.card), shaping_settings(config)):
            raise UserError(f"--init {self.label} has another network:{bullets(changed)}\n{cure}")
        if self.card.domain.factor != config.data.factor and not theirs.takes_any_geometry:
            raise UserError(
                f"--init {self.label} enlarges by {list(self.card.domain.factor)}, but the store "
                f"has data.factor={list(config.data.factor)}. Prepare a store to match, or start "
                "from an any-spacing model such as builtin."
            )
        if config.train.first_stage:
            raise UserError("--init and train.first_stage both give the first weights. Use one.")

    def warnings(self, store: Store) -> Iterator[str]:
        seen = self.card.seen_scans
        for split, word in (("test", "test"), ("val", "validation")):
            ids = [
                s.id for s in store.contents.scans if s.split == split and s.voxel_digest in seen
            ]
            if ids:
                yield (
                    f"--init {self.label} was trained on {word} scans of {store.path}, so scores "
                    f"on them will flatter the new model: {', '.join(ids)}."
                )

    def as_kept_by(self, run: Run) -> Self:
        return replace(self, folder=run.parent)

    def copy_to(self, run: Run) -> None:
        """Jobs read the copy, so they need no registry, and an alias may move meanwhile."""
        if run.parent.exists():
            return
        run.record(parent=self.ancestry.model_dump())
        with published(run.parent) as copy:
            shutil.copytree(self.folder, copy)


@contextmanager
def located_parent(model: str | Path | None) -> Iterator[Parent | None]:
    if model is None:
        yield None
        return
    with located(model) as (found, label):
        if isinstance(found, str):
            raise UserError(
                f"--init {found} has no weights. Give builtin, a RUN or models:/NAME/3."
            )
        card = ModelCard.read(found)
        if file_digest(found / WEIGHTS) != card.weights_sha256:
            raise UserError(f"{found / WEIGHTS} does not match its checksum. Copy it again.")
        yield Parent(found, label, card)


def check_same_parent(run: Run, parent: Parent | None) -> None:
    before = run.facts().get("parent") if run.exists else None
    if not before and not (run.path / "config.yaml").exists():
        return
    if (before and before["weights_sha256"]) != (parent and parent.card.weights_sha256):
        how = f"with --init {before['label']}" if before else "without --init"
        raise UserError(
            f"{run.path} was started {how}, from other weights. Repeat that to continue it, or "
            "choose another --out."
        )


def tuning_config(
    model: str | Path, source: str | Path | None = None, overrides: Iterable[str] = ()
) -> Config:
    """As `load_config`, for `train_model(..., init=model)`: the network is that of `model`."""
    with located_parent(model) as parent:
        assert parent
        return parent.config(source, overrides)
