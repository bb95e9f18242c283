"""Reading the plugins that a model carries, and asking for consent before their code runs."""

from pathlib import Path

from srdbm_dist.config.plugins.plugins import PLUGINS_FOLDER, Plugins
from srdbm_dist.config.plugins.record import PluginRecord
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.models.card import ModelCard


def read_model_plugins(
    folder: Path, card: ModelCard, *, trust_code: bool, label: str | None = None
) -> Plugins:
    """Read a model's copy of its plugins, without running them.

    Args:
        folder: The model's folder.
        card: The model's card.
        trust_code: Whether the user has agreed to run the code. If not, `Plugins.load` refuses.
        label: The model's name in that refusal, if its folder is only a temporary copy.
    """
    if not card.plugins:
        return Plugins()
    plugins = Plugins.read(folder / PLUGINS_FOLDER, card.plugins)
    return plugins if trust_code else plugins.without_consent(_refusal(folder, card, label))


def require_consent(folder: Path | str, label: str, *, trust_code: bool) -> None:
    """Refuse a model that cannot predict without its own code, unless the user trusts that code.

    Args:
        folder: The model's folder, or the name of a method that needs no training.
        label: The model's name in messages, as `locate_model` gives it.
        trust_code: Whether the user has agreed to run the code.
    """
    if isinstance(folder, Path) and not trust_code:
        card = ModelCard.read(folder)
        if card.needs_plugin_code:
            raise UserError(_refusal(folder, card, label))


def _refusal(folder: Path, card: ModelCard, label: str | None) -> str:
    """Return the message that lists the files which a model would run, and how to allow that."""
    assert card.plugins
    is_temporary = label and (label.startswith("models:/") or "@" in label)
    place = Path(PLUGINS_FOLDER) if is_temporary else folder / PLUGINS_FOLDER
    export = " `srdbm models export` copies them into a folder." if is_temporary else ""
    return describe_refusal(label or str(folder), card.plugins, place, export)


def describe_refusal(label: str, record: PluginRecord, place: Path, advice: str = "") -> str:
    """Return the refusal to run the plugins' files in `place`, with advice on reading them."""
    files = (f"{place / name} (SHA-256 {sha256[:12]})" for name, sha256 in record.files.items())
    return (
        f"{label} was trained with a plugin, and using it would run these Python files "
        f"with your permissions:{bullets(files)}\nRead them first.{advice} If you trust them, add "
        "--trust-code (in Python, trust_code=True)."
    )
