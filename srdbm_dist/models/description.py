"""Sentences that describe a trained model, for the registry and for the methods of a paper.

They state only what the model's card records, so an older card gives fewer sentences.
"""

from collections.abc import Iterator, Sequence

from srdbm_dist.config.loading import format_override
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.sections import ColumnFold
from srdbm_dist.models.card import ModelCard
from srdbm_dist.models.training_record import TrainingRecord

_OPTIMISERS = {"adam": "Adam", "radam": "RAdam", "muon": "Muon and Adam"}


def count_of(number: int, noun: str) -> str:
    """Return a number with its noun, as in "1 scan" or "2,000 steps"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def join_words(words: Sequence[str]) -> str:
    """Join words as a list in a sentence, as in "PSNR, SSIM and GMSD"."""
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def describe_model(card: ModelCard) -> str:
    """Return a paragraph that says what a model does, and how it was trained."""
    domain = card.domain
    task = (
        "for scans of any slice thickness and spacing"
        if domain.acquisition
        else f"that enlarges scans by {' × '.join(map(str, domain.factor))}"
    )
    opening = f"{get_method_spec(card).label}: an MRI super-resolution model {task}."
    sentences = [opening, *describe_training(card), *_describe_plugins(card)]
    return " ".join([*sentences, "For research, not for clinical use."])


def _describe_plugins(card: ModelCard) -> Iterator[str]:
    """Yield the sentences on a model's plugins, and on whether using the model runs them."""
    if card.is_custom:
        options = [format_override(*option) for option in card.network.options.items()]
        own = (
            f"network is {card.network.name}"
            if card.network.name
            else f"method is {card.method.name}"
        )
        yield f"Its {own}{f', with {join_words(options)}' if options else ''}."
    if not (card.plugins and card.plugins.files):
        return
    files = [f"{name} (SHA-256 {sha256[:12]})" for name, sha256 in card.plugins.files.items()]
    yield f"It carries the plugin code in {join_words(files)}."
    if card.needs_plugin_code:
        yield "Using the model runs that code, and needs --trust-code."
    else:
        yield "Predicting does not run that code."


def describe_training(card: ModelCard) -> Iterator[str]:
    """Yield the sentences that say on which data, for how long and where a model was trained."""
    record, domain = card.training, card.domain
    data = count_of(len(card.training_scans), "scan")
    if record and "train" in record.subjects:
        data += f" of {count_of(record.subjects['train'], 'subject')}"
    if card.fold:
        data += f", in one fold of a {card.fold.among}-fold cross-validation"
    if isinstance(card.fold, ColumnFold):
        data += f" {'stratified' if card.fold.is_stratified else 'grouped'} by {card.fold.column}"
    verb = f"fine-tuned from a trained model ({card.parent.label})" if card.parent else "trained"
    yield f"The model was {verb} for {count_of(card.steps_trained, 'step')} on {data}."
    if record:
        yield from _describe_optimisation(record, card.steps_trained)
    if domain.acquisition:
        yield "The low-resolution training inputs were randomly simulated acquisitions."
    if get_method_spec(card).trains_on_lpips(card):
        yield "The training loss included LPIPS."
    if card.feature_network:
        yield f"The feature loss used {card.feature_network}."
    software = [f"srdbm {card.code_version}"]
    if record and "torch" in record.libraries:
        software.append(f"PyTorch {record.libraries['torch']}")
    hardware = f" on {join_words(record.hardware)}" if record and record.hardware else ""
    precision = f", in {record.precision}" if record and record.precision else ""
    subject = "The second stage" if record and record.first_stage else "Training"
    yield f"{subject} ran with {join_words(software)}{hardware}{precision}."


def _describe_optimisation(record: TrainingRecord, steps_trained: int) -> Iterator[str]:
    """Yield the sentences on a run's stages, its optimiser, and the choice of its weights."""
    settings, ending, subject = record.settings, record.ending, "Training"
    if record.first_stage:
        steps = record.first_stage.steps
        share = "Some" if steps is None else f"{steps:,}"
        yield f"{share} of these steps trained a first stage, which was then frozen."
        subject = "The second stage"
    optimiser = _OPTIMISERS.get(settings["train.optimiser"], settings["train.optimiser"])
    yield (
        f"{subject} used {optimiser}, batches of {settings['train.global_batch']}, a base "
        f"learning rate of {settings['train.lr']:g} and the seed {settings['seed']}."
    )
    if record.left_schedule:
        yield "The run was extended, which changed its learning-rate schedule."
    if ending and ending.reason == "patience":
        yield f"It stopped at step {ending.step:,}, as the validation score no longer improved."
    elif ending and ending.reason == "finish":
        steps = ending.cooldown_steps
        cooldown = f", after a cooldown of {count_of(steps, 'step')}" if steps else ""
        yield f"It was ended early by hand, at step {ending.step:,}{cooldown}."
    own_steps = record.own_steps(steps_trained)
    if record.is_checkpoint(steps_trained):
        yield f"The weights are those of the checkpoint at step {own_steps:,}."
    elif ending and own_steps and own_steps < ending.step:
        yield (
            f"Of the run's {ending.step:,} steps, step {own_steps:,} had the best validation "
            "score, and its weights were kept."
        )
    if settings["train.ema_decay"]:
        yield "The model holds an exponential moving average of the weights."
