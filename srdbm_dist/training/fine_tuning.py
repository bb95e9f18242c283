"""Fine-tuning (`--init`): finding the trained model that a run starts from, and checking its fit.

A run is a training folder. The model that it starts from is called its parent.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from srdbm_dist.config.fine_tuning import (
    architecture_settings,
    build_fine_tuning_config,
    describe_changes,
)
from srdbm_dist.config.loading import DEFAULT_PRESET, ModelSource
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.resume_keys import describe_differences
from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.inference.checkpoint_models import CheckpointReference, is_checkpoint_label
from srdbm_dist.inference.loading import locate_model
from srdbm_dist.models.card import BUILTIN, ModelCard, ParentReference
from srdbm_dist.models.verification import find_weights_mismatch
from srdbm_dist.tracking.model_files import copy_model
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.repeating import read_inherited_plugins, resolve_source
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import atomic_write


@dataclass(frozen=True)
class ParentModel:
    """A trained model whose weights are the starting point for fine-tuning.

    Attributes:
        folder: The folder that holds the model's weights and model card.
        label: The model's name in messages and in the new run's `run.json`.
        card: The model card, with the model's settings and training history.
        trust_code: Whether the user has agreed to run the model's plugins.
    """

    folder: Path
    label: str
    card: ModelCard
    trust_code: bool = False
    # The changes that have been logged, since a sweep builds settings for each of its trials.
    _logged: set[str] = field(default_factory=set, compare=False, repr=False)

    @property
    def reference(self) -> ParentReference:
        """The parent model's label and weights checksum, as the fine-tuned model records them."""
        return ParentReference(label=self.label, weights_sha256=self.card.weights_sha256)

    def config(self, source: str | Path | None, overrides: Iterable[str]) -> Config:
        """Build settings for fine-tuning that inherit this model's method, network and sampling.

        The settings that differ from those of the same command without `--init` are logged.

        Args:
            source: A preset name or a YAML file, or None for the training settings of the preset
                that is nearest to this model.
            overrides: Settings as `key=value`, which are applied last.

        Returns:
            The complete settings, with this model's copy of its plugins unless the user lists any.
        """
        inherited = self.card.model_dump(mode="json", include={"method", "network", "sample"})
        if acquisition := self.card.domain.acquisition:
            inherited["acquisition"] = acquisition.model_dump(mode="json")
        words = list(overrides)
        card, label = self.card, self.label
        config = build_fine_tuning_config(
            card,
            label,
            flatten(inherited),
            source,
            words,
            plugins=read_inherited_plugins(self.folder, card, label, trust_code=self.trust_code),
            own_training=card.training.settings if card.training and card.is_custom else None,
        )
        if isinstance(source, ModelSource):
            source.warn_of_caveats(config, self.card.weights_sha256)
        changes = describe_changes(config, source, words)
        if new := [line for line in changes if line not in self._logged]:
            self._logged.update(new)
            plain = source or DEFAULT_PRESET
            log.info("--init %s changed these settings of %s:%s", self.label, plain, bullets(new))
        return config

    def check(self, config: Config) -> None:
        """Raise an error if this model's weights cannot be fine-tuned with the given settings.

        Args:
            config: The new run's settings, including the store's data settings.

        Raises:
            UserError: If the method, the network or the upsampling factor differs from this
                model's, or if `train.first_stage` is set too.
        """
        parent_spec, requested_spec = get_method_spec(self.card), get_method_spec(config)
        cure = "Leave those settings out to take the model's own, or train without --init."
        if parent_spec.name != requested_spec.name:
            raise UserError(
                f"--init {self.label} is {parent_spec.label}, but these settings train "
                f"{requested_spec.label}. {cure}"
            )
        if changed := describe_differences(
            architecture_settings(self.card), architecture_settings(config)
        ):
            raise UserError(f"--init {self.label} has another network:{bullets(changed)}\n{cure}")
        if self.card.domain.factor != config.data.factor and not parent_spec.takes_any_geometry:
            raise UserError(
                f"--init {self.label} enlarges by {list(self.card.domain.factor)}, but the store "
                f"has data.factor={list(config.data.factor)}. Prepare a store to match, or start "
                "from an any-spacing model such as builtin."
            )
        if config.train.first_stage:
            raise UserError("--init and train.first_stage both give the first weights. Use one.")
        has_other_code = (
            self.card.plugins and self.card.plugins.files != config.plugins.record.files
        )
        if (
            self.card.is_custom
            and has_other_code
            and (mismatch := find_weights_mismatch(self.folder, config))
        ):
            raise UserError(
                f"The weights of --init {self.label} do not fit the network that your plugins "
                f"build: {mismatch}. To use the model's own code, leave out `plugins` and add "
                "--trust-code."
            )

    def warnings(self, store: Store) -> Iterator[str]:
        """Yield a warning if this model was trained on the store's test or validation scans."""
        seen = self.card.seen_scans
        for split, split_name in (("test", "test"), ("val", "validation")):
            ids = [
                scan.id
                for scan in store.contents.scans
                if scan.split == split and scan.voxel_digest in seen
            ]
            if ids:
                yield (
                    f"--init {self.label} was trained on {split_name} scans of {store.path}, so "
                    f"scores on them will flatter the new model: {', '.join(ids)}."
                )

    def copied_in(self, run: RunFolder) -> Self:
        """Return this parent model with its folder pointing to the copy inside the run folder."""
        return replace(self, folder=run.parent)

    def copy_to(self, run: RunFolder) -> None:
        """Copy the model to fine-tune into the run folder, once, and record it as the parent.

        Jobs read the copy, so they need no access to the registry, and are not affected if a
        registry alias moves to another version.
        """
        if run.parent.exists():
            return
        run.update_metadata(parent=self.reference.model_dump())
        with atomic_write(run.parent) as copy:
            copy_model(self.folder, copy)


def has_copy_of_builtin(run: RunFolder, init: str | Path | None = BUILTIN) -> bool:
    """Return whether `init` names the built-in model, and the run was started from that model."""
    is_named = str(init) == BUILTIN and not Path(BUILTIN).is_dir()
    return is_named and run.parent.exists() and run.read_metadata()["parent"]["label"] == BUILTIN


def find_initial_model(
    run: RunFolder, init: str | Path | None, *, extend: bool
) -> str | Path | None:
    """Return the model that `--init` means for a run that may already have its own copy.

    The copy is used if a run is extended without `--init`, or if `--init` names a checkpoint of
    the same run as at the start. By now, that checkpoint may be gone or no longer be the best.
    Likewise, an upgrade of srdbm may have replaced `builtin`.
    """
    if not run.parent.exists():
        return init
    if init is None:
        return run.parent if extend else None
    if has_copy_of_builtin(run, init):
        return run.parent
    label = run.read_metadata()["parent"]["label"]
    if is_checkpoint_label(label) and (reference := CheckpointReference.parse(init)):
        source = reference.run.read_metadata()
        ids = [source["id"], *(each["earlier_id"] for each in source.get("extensions", ()))]
        may_be_same_step = reference.choice in ("best", "last", label.rpartition("@")[2])
        if may_be_same_step and ModelCard.read(run.parent).run_id in ids:
            return run.parent
    return init


@contextmanager
def locate_parent(
    model: str | Path | None, *, trust_code: bool = False, run: RunFolder | None = None
) -> Iterator[ParentModel | None]:
    """Find the model to fine-tune and verify its weights, as a context manager.

    Args:
        model: `builtin`, a run or model folder, a registry URI such as `models:/NAME/3`, or None.
        trust_code: Whether the user has agreed to run the model's plugins.
        run: The run to train. If it was started with the same code, no new consent is needed.

    Yields:
        The model, or None if `model` is None. A model from the registry is a temporary download
        that lasts until the context ends.

    Raises:
        UserError: If the model is not found, is an interpolation without weights, or has weights
            that do not match their checksum.
    """
    if model is None:
        yield None
        return
    with locate_model(model) as (folder, label):
        if isinstance(folder, str):
            raise UserError(
                f"--init {folder} has no weights. Give builtin, a RUN or models:/NAME/3."
            )
        if run and model == run.parent and has_copy_of_builtin(run):
            label = BUILTIN
        card = ModelCard.read(folder)
        if card.plugins and run and run.has_config:
            trust_code |= run.config().plugins.record.files == card.plugins.files
        yield ParentModel(folder, label, card, trust_code)


def check_same_parent(run: RunFolder, parent: ParentModel | None) -> None:
    """Raise an error if an existing run was started from different initial weights (`--init`).

    Raises:
        UserError: If the run was started from another model than `parent`, or if only one of the
            two starts uses `--init`.
    """
    recorded = run.read_metadata().get("parent") if run.exists else None
    if not recorded and not (run.path / "config.yaml").exists():
        return
    recorded_digest = recorded["weights_sha256"] if recorded else None
    requested_digest = parent.card.weights_sha256 if parent else None
    if recorded_digest != requested_digest:
        how = f"with --init {recorded['label']}" if recorded else "without --init"
        cure = f"Give --init that model, or its copy {run.parent}," if recorded else "Leave it out"
        raise UserError(
            f"{run.path} was started {how}, from other weights. {cure} to continue the run, or "
            "choose another --out."
        )


def tuning_config(
    model: str | Path,
    source: str | Path | None = None,
    overrides: Iterable[str] = (),
    *,
    trust_code: bool = False,
) -> Config:
    """Return the settings for fine-tuning a trained model with `train_model(..., init=model)`.

    This function works like `load_config`, except that the method, the network and the sampling
    settings come from `model`. A preset cannot change the network. Keys in your own file and in
    `overrides` always apply, and `train_model` refuses them if they do not fit the weights.

    Args:
        model: The model to fine-tune: `"builtin"`, a run or model folder, or a registry URI such
            as `"models:/NAME/3"`.
        source: A preset name, a YAML file, or a model whose training settings to take. Without
            one for the model's method, the training settings are those of the nearest preset.
        overrides: Settings as `key=value`, which are applied last.
        trust_code: Whether to run the model's copy of its plugins, if the settings use a network,
            method, loss or metric from them. Files that you list in `plugins` replace that copy,
            and need no consent.

    Returns:
        The complete settings, to pass to `train_model` as `config`.

    Raises:
        UserError: If the model is not found, has no weights or is damaged, if a setting is
            unknown or invalid, or if the settings need `trust_code`.

    Example:
        Fine-tune the model that ships with the package for 500 steps::

            config = tuning_config("builtin", overrides=["train.steps=500"])
            train_model("study/store", "tuned", config, init="builtin")
    """
    with locate_parent(model, trust_code=trust_code) as parent:
        assert parent
        return parent.config(resolve_source(source, trust_code=trust_code), overrides)
