"""Taking the settings of a training from a model (`-c MODEL`), in order to repeat that training.

The command line imports this module as it starts, so the modules that find a model are imported
only when one is named.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from srdbm_dist.config.loading import Caveat, ModelSource, load_config, preset_names
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.plugins.plugins import PLUGINS_FOLDER, Plugins
from srdbm_dist.config.repeating import check_inherited_plugins, model_layer
from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError

if TYPE_CHECKING:
    from srdbm_dist.models.card import ModelCard, ParentReference
    from srdbm_dist.models.training_record import TrainingRecord


def training_config(
    model: str | Path, overrides: Iterable[str] = (), *, trust_code: bool = False
) -> Config:
    """Return the settings with which a model was trained, in order to repeat its training.

    This is `-c MODEL` of the command line. Paths, and the settings that belong to the earlier
    machine, such as `train.device`, have their defaults. A warning says so if the settings alone do
    not repeat the model, as when it was fine-tuned or finished early.

    Args:
        model: A registry URI such as `"models:/NAME/3"`, the folder of a run or of an exported
            model, or a checkpoint such as `"run@best"`. A run need not have finished.
        overrides: Settings as `key=value`, which are applied last.
        trust_code: Whether to run the model's copy of its plugins, if the settings use a network,
            method, loss or metric from them. Files that `overrides` lists in `plugins` replace that
            copy, and need no consent.

    Returns:
        The complete settings, to pass to `train_model` or `prepare_store`.

    Raises:
        UserError: If the model is not found, is damaged or does not record its settings, if an
            override is unknown or invalid, or if the settings need `trust_code`.

    Example:
        >>> run = train_model("study/store", "again", training_config("models:/brain@champion"))
    """
    source = read_model_source(model, trust_code=trust_code)
    return check_inherited_plugins(load_config(source, overrides))


def resolve_source(source: str | Path | None, *, trust_code: bool = False) -> str | Path | None:
    """Read a model's settings if a value of `-c` names a model, or else return the value as it is.

    A preset or a file takes precedence over a model of the same name.
    """
    if source is None or isinstance(source, ModelSource) or str(source) in preset_names():
        return source
    text, path = str(source), Path(source).expanduser()
    run, at, _ = str(path).rpartition("@")
    is_folder = path.is_dir() or bool(at and run and Path(run).is_dir())
    is_model = text.startswith("models:/") or text == "builtin" or is_folder
    if text and is_model and not path.is_file():
        return read_model_source(source, trust_code=trust_code)
    return source


def resolve_own_source(source: str | None, out: Path) -> str | None:
    """Return a value of `-c` as it applies to a training in the folder `out`.

    If `-c` names that very run, the run is continued and not repeated. Its own code then needs no
    consent, and no caveat applies.
    """
    if isinstance(source, ModelSource) and (path := Path(source).expanduser()).is_dir():
        is_own_run = (out / "run.json").is_file() and out.samefile(path)
        if is_own_run:
            return ModelSource(source, read_model_source(path, trust_code=True).layer, ())
    return source


def read_model_source(model: str | Path, *, trust_code: bool = False) -> ModelSource:
    """Read the training settings of a model or an unfinished run, as a source for `load_config`.

    The settings hold the model's copy of its plugins, which refuses to run without `trust_code`.
    Pass the loaded config to `check_inherited_plugins`.

    Raises:
        UserError: If the model is not found, is damaged, or does not record its settings.
    """
    from srdbm_dist.models.card import ParentReference
    from srdbm_dist.models.consent import describe_refusal
    from srdbm_dist.tracking.model_files import build_training_record
    from srdbm_dist.tracking.run_folder import RunFolder

    name, path = str(model), Path(model).expanduser()
    runs = (RunFolder(folder) for folder in (path, path / "run"))
    run = next((run for run in runs if run.has_config), None)
    if run and not run.is_complete:
        config, metadata = run.config(), run.read_metadata()
        record, steps = build_training_record(config, metadata), None
        parent = ParentReference(**metadata["parent"]) if metadata.get("parent") else None
        uses_vgg19, plugins = bool(config.method.vgg19), config.plugins
        if not trust_code:
            refusal = describe_refusal(name, plugins.record, run.plugins(plugins.record))
            plugins = plugins.without_consent(refusal)
    else:
        card, plugins = _read_model(name if name.startswith("models:/") else str(path), trust_code)
        if not card.training:
            recipes = get_method_spec(card).recipes
            preset = recipes.get("small") or recipes.get("published") or "PRESET"
            raise UserError(
                f"The training settings of {name} are unknown, because the version of srdbm that "
                "wrote it did not keep them in the model. Give -c the model's run or its "
                f"registered version, or start from a preset, as with -c {preset}."
            )
        record, steps, parent = card.training, card.steps_trained, card.parent
        uses_vgg19 = bool(card.method.vgg19)
    caveats = [
        *_missing_input_caveats(record, parent, uses_vgg19),
        *_schedule_caveats(record, steps),
    ]
    return ModelSource(name, model_layer(name, record.settings, plugins), caveats)


def read_inherited_plugins(
    folder: Path, card: "ModelCard", label: str, *, trust_code: bool
) -> Plugins:
    """Read a model's copy of its plugins for a new training, without running them.

    The folder of a registered model or a checkpoint is temporary. Its files are therefore named
    after the model, so that the run's settings are the same each time that it is continued.
    """
    from srdbm_dist.inference.checkpoint_models import is_checkpoint_label
    from srdbm_dist.models.consent import read_model_plugins

    plugins = read_model_plugins(folder, card, trust_code=trust_code, label=label)
    if not (label.startswith("models:/") or is_checkpoint_label(label)):
        return plugins
    origins = {name: Path(label, PLUGINS_FOLDER, name) for name in plugins.record.files}
    names = tuple(name.replace(str(folder.absolute()), label, 1) for name in plugins.names)
    return replace(plugins, names=names, sources=replace(plugins.sources, origins=origins))


def _read_model(model: str, trust_code: bool) -> tuple["ModelCard", Plugins]:
    """Read a model's plugins and its card, with the training settings wherever they are found."""
    if model.startswith("models:/"):
        from srdbm_dist.tracking.registry.client import download_with_settings, find_version

        with download_with_settings(version := find_version(model)) as (download, card):
            return card, read_inherited_plugins(download, card, version.uri, trust_code=trust_code)

    from srdbm_dist.inference.export import read_card_with_settings
    from srdbm_dist.inference.loading import locate_model

    with locate_model(model) as (folder, label):
        if isinstance(folder, str):
            raise UserError(f"{folder} is not trained, so it has no settings. Give a RUN folder.")
        card = read_card_with_settings(model, folder)
        return card, read_inherited_plugins(folder, card, label, trust_code=trust_code)


def _missing_input_caveats(
    record: "TrainingRecord", parent: "ParentReference | None", uses_vgg19: bool
) -> Iterator[Caveat]:
    """Yield a caveat for each file of weights that the training read, and the user must give."""
    if parent:
        yield Caveat(
            f"It was fine-tuned from {parent.label}. Give that model to --init.",
            lambda _, init: init == parent.weights_sha256,
        )
    if stage := record.first_stage:
        which = f" (weights {stage.weights_sha256[:12]})" if stage.weights_sha256 else ""
        yield Caveat(
            f"It was built on a trained first stage{which}. Set train.first_stage to its folder.",
            lambda config, _: bool(config.train.first_stage),
        )
    if uses_vgg19:
        yield Caveat(
            "Its feature loss used VGG19. Set method.vgg19 to the file of those weights.",
            lambda config, _: bool(config.method.vgg19),
        )


def _schedule_caveats(record: "TrainingRecord", steps_trained: int | None) -> Iterator[Caveat]:
    """Yield a caveat for each way in which a run departed from the schedule in its settings."""
    settings = record.settings
    if settings.get("train.minutes"):
        yield Caveat("With train.minutes, its length and learning rate depended on the clock.")
    if record.left_schedule:
        yield Caveat("It was extended, with other learning rates than a run of this length has.")
    if steps_trained is not None and record.is_checkpoint(steps_trained):
        step = record.own_steps(steps_trained)
        yield Caveat(f"It is the checkpoint of step {step}, and the settings train the whole run.")
    elif (ending := record.ending) and ending.reason == "finish":
        yield Caveat(f"`srdbm finish` ended it at step {ending.step}, before its planned length.")
    elif ending and ending.model_step:
        is_earlier = ending.model_step < ending.step
        if is_earlier and settings.get("train.final_model") != "best":
            yield Caveat(f"`srdbm finish` chose the weights of step {ending.model_step} for it.")
