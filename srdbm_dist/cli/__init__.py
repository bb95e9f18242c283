"""The `srdbm` command line: its entry point and the list of its commands.

Each command imports what it needs only when it is called, so that `--help` is quick. A command's
docstring is its help text.
"""

from collections.abc import Sequence
from typing import Annotated

import typer

from srdbm_dist.cli import experiments, models, operations, predict, selfcheck, stages
from srdbm_dist.utils.console import command_context
from srdbm_dist.version import code_version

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
app.add_typer(selfcheck.app)
app.add_typer(models.app, name="models")
app.add_typer(operations.app)


def _print_version(is_requested: bool) -> None:
    """Print the code's version and exit, if `--version` was given."""
    if is_requested:
        print(f"srdbm {code_version()}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version and exit."
        ),
    ] = False,
) -> None:
    """Declare the options that come before a command's name."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the `srdbm` command line, and exit the process with the command's exit code.

    The exit code is 0 on success, 2 for a mistake in the user's input, and 1 otherwise.

    Args:
        arguments: The words after `srdbm`. None takes them from `sys.argv`.
    """
    with command_context():
        app(arguments, prog_name="srdbm")
