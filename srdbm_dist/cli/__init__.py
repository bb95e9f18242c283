"""The `srdbm` command. Commands import what they need when called, so that help is quick."""

from collections.abc import Sequence

import typer

from srdbm_dist.cli import experiments, models, operations, predict, stages
from srdbm_dist.utils.console import as_a_command

app = typer.Typer(
    help="Train, compare and use MRI super-resolution models. For research, not for clinical use.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # its tracebacks would print local variables
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.add_typer(stages.app)
app.add_typer(experiments.app)
app.add_typer(predict.app)
app.add_typer(models.app, name="models")
app.add_typer(operations.app)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 0 on success, 2 for a user's mistake and 1 otherwise."""
    with as_a_command():
        app(arguments, prog_name="srdbm")
