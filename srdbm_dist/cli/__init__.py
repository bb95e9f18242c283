"""The `srdbm` command. Commands import what they need when called, so that help is quick."""

import io
import sys
from collections.abc import Sequence

import typer

from srdbm_dist.cli import models, operations, predict, stages
from srdbm_dist.console import show_log
from srdbm_dist.errors import Interrupted, SrdbmError

app = typer.Typer(
    help="Train, compare and use MRI super-resolution models. For research, not for clinical use.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # its tracebacks would print local variables
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.add_typer(stages.app)
app.add_typer(predict.app)
app.add_typer(models.app, name="models")
app.add_typer(operations.app)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 0 on success, 2 for a user's mistake and 1 otherwise."""
    show_log()
    if isinstance(sys.stdout, io.TextIOWrapper):  # clusters often run in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="srdbm")
    except SrdbmError as error:
        print(error if isinstance(error, Interrupted) else f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:
        if error.filename is None:
            raise
        print(f"Error: {error.filename}: {error.strerror}.", file=sys.stderr)
        sys.exit(2 if isinstance(error, PermissionError) else 1)
