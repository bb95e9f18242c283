"""The `srdbm models` commands, which list, rank, alias, export and delete registered models."""

import textwrap
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from srdbm_dist.cli import options
from srdbm_dist.cli.output import print_json, print_table, redirect_stdout_to_stderr
from srdbm_dist.config import Config
from srdbm_dist.config.loading import format_override
from srdbm_dist.errors import UserError
from srdbm_dist.metrics.definitions import METRIC_NAMES, PAPER_METRICS
from srdbm_dist.utils.console import log

if TYPE_CHECKING:
    from srdbm_dist.tracking.registry.versions import Score

app = typer.Typer(
    help="List, rank, alias, export and delete registered models.\n\n"
    "These commands work on the MLflow model registry, to which `pipeline` and "
    "`train --register` add trained models.",
    no_args_is_help=True,
)

Reference = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="A version of a registered model: NAME/3, NAME@ALIAS, or NAME for the latest version.",
    ),
]
Name = Annotated[
    str | None,
    Argument(
        help="Consider only the versions of the registered model with this name. Default: "
        "all models."
    ),
]
Method = Annotated[
    str | None,
    Option(
        help="Consider only models with this method.name or method label, such as swinir or '3D*'."
    ),
]
Spacing = Annotated[
    str | None,
    Option(
        metavar="MM",
        help="Consider only models trained to output this voxel size in mm, within 5%: one "
        "number, or three with the through-plane size last.",
    ),
]
InputSpacing = Annotated[
    str | None,
    Option(
        metavar="MM",
        help="Consider only models trained on input of this voxel size in mm, within 5%: one "
        "number, or three with the through-plane size last.",
    ),
]
Cohort = Annotated[
    str | None,
    Option(
        help="Consider only scores on this cohort (a set of scored scans). Give the cohort's "
        "id, or the folder name of its prepared data set."
    ),
]
Split = Annotated[
    str | None,
    Option(help="Consider only scores on this split of the subjects: val, test or train."),
]

_SHOWN_TAGS = ("method", "factor", "spacing", "steps")


def _format_score(score: "Score", *metrics: str) -> str:
    """Format a score's metrics as one line, noting other sampling settings and training overlap."""
    shown = [
        score.definition(name).format_short(score.metrics[name])
        for name in metrics
        if name in score.metrics and (name in METRIC_NAMES or name in score.extra_metrics)
    ]
    sampling = f" with {' '.join(score.sampling)}" if score.sampling else ""
    seen = f" (trained on {score.seen_scans} of the scans)" if score.seen_scans else ""
    return ", ".join(shown) + sampling + seen


@app.command("list")
def list_models(
    name: Name = None,
    method: Method = None,
    spacing: Spacing = None,
    input_spacing: InputSpacing = None,
    cohort: Cohort = None,
    split: Split = None,
    sort: Annotated[
        str,
        Option(
            help="What to sort by: name, created, method, spacing, steps, cohort, or a metric "
            "such as psnr."
        ),
    ] = "name",
    as_json: options.Json = False,
) -> None:
    """List the registered model versions and their scores.

    This prints a table with each version's aliases, method, factor, spacing and training steps, and
    a row for each cohort (a set of scored scans) on which the version was evaluated.
    """
    with redirect_stdout_to_stderr():
        from srdbm_dist.tracking.registry import api

        versions = api.list_models(
            name,
            method=method,
            spacing=spacing,
            input_spacing=input_spacing,
            cohort=cohort,
            split=split,
            sort=sort,
        )
    if as_json:
        print_json([version.as_json() for version in versions])
        return
    metric = sort.lower() if sort.lower() in METRIC_NAMES else "psnr"
    if any(sort in score.extra_metrics for version in versions for score in version.scores):
        metric = sort
    rows = [["MODEL", "ALIASES", "CREATED", *map(str.upper, (*_SHOWN_TAGS, metric)), "COHORT"]]
    for version in versions:
        details = [version.uri, ",".join(version.aliases), f"{version.created:%Y-%m-%d %H:%M}"]
        details += [version.facts.get(key, "") for key in _SHOWN_TAGS]
        scores = [[_format_score(score, metric), str(score.cohort)] for score in version.scores]
        for number, cells in enumerate(scores or [["", ""]]):
            rows.append([*([""] * len(details) if number else details), *cells])
    print_table(rows)


@app.command()
def best(
    name: Name = None,
    metric: Annotated[
        str, Option(help=f"The metric to rank by: {', '.join(METRIC_NAMES)}, or a plugin's.")
    ] = "psnr",
    method: Method = None,
    spacing: Spacing = None,
    input_spacing: InputSpacing = None,
    cohort: Cohort = None,
    split: Split = None,
    quiet: Annotated[
        bool, Option("--quiet", "-q", help="Print only the best version's URI, for use in scripts.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Find the registered model version with the best score.

    Only scores on one cohort (the same slices of the same scans) are compared, and a validation
    cohort is preferred to a test cohort. This prints the best version's URI, its score and the
    cohort.
    """
    with redirect_stdout_to_stderr():
        from srdbm_dist.tracking.registry.api import best_model

        winner = best_model(
            name,
            metric,
            method=method,
            spacing=spacing,
            input_spacing=input_spacing,
            cohort=cohort,
            split=split,
        )
    if as_json:
        print_json(winner.as_json())
    elif quiet:
        print(winner.uri)
    else:
        subjects, figure = winner.score.cohort.subjects, _format_score(winner.score, winner.metric)
        print(f"{winner.uri}  {figure}, the best of {winner.compared}")
        noun = "subject" if subjects == 1 else "subjects"
        print(f"  on {subjects} {noun}: {winner.score.cohort}")


@app.command()
def show(model: Reference, as_json: options.Json = False) -> None:
    """Show a model version's origin, scores and settings.

    This prints the version's aliases, its MLflow run, the model that it was fine-tuned from, the
    scores of each evaluation, and the settings that differ from the defaults.
    """
    with redirect_stdout_to_stderr():
        from srdbm_dist.tracking.registry.api import find_model

        version = find_model(model)
    if as_json:
        print_json(version.as_json())
        return
    print(version.uri)
    if version.description:
        print(
            textwrap.fill(
                version.description,
                100,
                initial_indent="  ",
                subsequent_indent="  ",
                break_on_hyphens=False,
            )
        )
    details = {"aliases": ", ".join(version.aliases) or "none", "mlflow_run": version.run_id}
    for key, value in (details | {"parent": "none"} | version.facts).items():
        if key != "method_name":
            print(f"  {key.removeprefix('srdbm.')}: {value}")
    for score in version.scores:
        figures = _format_score(score, *PAPER_METRICS, *score.extra_metrics)
        print(f"  evaluation on {score.cohort}, {score.cohort.subjects} subjects: {figures}")
    defaults = Config().flat()
    if changed := {k: v for k, v in version.settings.items() if v != defaults.get(k)}:
        print("  settings, where they are not the defaults:")
        for key, value in changed.items():
            print(f"    {format_override(key, value)}")


@app.command()
def promote(
    model: Reference,
    rest: Annotated[
        list[str] | None,
        Argument(
            metavar="[VERSION] [ALIAS]",
            help="The version number, if MODEL is only a name, and the alias to set. Default: "
            "the value of --alias.",
        ),
    ] = None,
    alias: Annotated[
        str, Option(help="The alias to set, if ALIAS is not given as an argument.")
    ] = "champion",
    as_json: options.Json = False,
) -> None:
    """Give a model version an alias, such as champion.

    Afterwards, other commands accept models:/NAME@ALIAS for this version. If another version of the
    model has the alias, the alias is moved. Example: srdbm models promote brain 3 champion
    """
    words = list(rest or [])
    if words and words[0].isdecimal():
        model = f"{model}/{words.pop(0)}"
    if len(words) > 1:
        raise UserError("Too many arguments. Write: srdbm models promote NAME VERSION ALIAS")
    alias = words[0] if words else alias
    with redirect_stdout_to_stderr():
        from srdbm_dist.tracking.registry.api import promote_model

        version = promote_model(model, alias)
    if as_json:
        print_json(version.as_json() | {"alias": alias})
    else:
        print(f"models:/{version.name}@{alias} is now {version.uri}")


@app.command()
def unalias(
    name: Annotated[
        str,
        Argument(
            metavar="NAME[@ALIAS]", help="The registered model's name, with or without the alias."
        ),
    ],
    alias: Annotated[
        str | None,
        Argument(metavar="[ALIAS]", help="The alias to remove, unless it was given as NAME@ALIAS."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Remove an alias from a registered model.

    The version that had the alias stays in the registry. Example: srdbm models unalias brain
    champion
    """
    name, _, attached = name.partition("@")
    if bool(alias) == bool(attached):
        raise UserError("Name one alias. Write: srdbm models unalias NAME ALIAS")
    alias = alias or attached
    with redirect_stdout_to_stderr():
        from srdbm_dist.tracking.registry.api import remove_alias

        version = remove_alias(name, alias)
    if as_json:
        print_json(version.as_json() | {"alias": alias})
    else:
        print(f"{version.uri} is no longer models:/{version.name}@{alias}")


@app.command()
def delete(
    model: Annotated[
        str, Argument(metavar="NAME/VERSION", help="The version to delete, such as brain/3.")
    ],
    as_json: options.Json = False,
) -> None:
    """Delete a model version from the registry, unless it has an alias.

    The run folder and the MLflow run keep their files. Neither `sync` nor repeating the training
    brings the version back.
    """
    with redirect_stdout_to_stderr():
        from srdbm_dist.tracking.registry.api import delete_model

        version = delete_model(model)
    if as_json:
        print_json(version.as_json())
    else:
        print(f"{version.uri} is deleted. Its run keeps the model's files.")


@app.command()
def export(
    model: Annotated[
        str,
        Argument(
            metavar="MODEL",
            help="A registered version (NAME/3, NAME@ALIAS, or NAME for the latest), a folder "
            "written by `srdbm train`, or a checkpoint such as RUN@best.",
        ),
    ],
    out: Annotated[
        Path,
        Option("--out", "-o", help="The folder to copy the model into. It must be new or empty."),
    ],
    as_json: options.Json = False,
) -> None:
    """Copy a model into a folder, for use without MLflow or its run.

    The --out folder gets the weights and the model's settings, and names no subject. Give that
    folder to `predict` or `evaluate` as MODEL, or to -c to repeat the training.
    """
    with redirect_stdout_to_stderr():
        if _is_run(model):
            from srdbm_dist.inference.export import export_run

            export_run(model, out)
            label, details = model, {"model": model}
        else:
            from srdbm_dist.tracking.registry.api import export_model

            try:
                version = export_model(model, out)
            except UserError as error:
                raise _with_hint_of_run(model, error) from None
            label, details = version.uri, version.as_json()
    if as_json:
        print_json(details | {"out": out.absolute()})
    else:
        print(f"{label} is in {out}")


def _is_run(model: str) -> bool:
    """Return whether MODEL names a folder or its checkpoint, and not a registered model too."""
    if not any(name and Path(name).is_dir() for name in (model, model.rpartition("@")[0])):
        return model.startswith((".", "/"))  # a mistyped path gets the error for a path
    from srdbm_dist.tracking.registry.client import names_registered_model

    if not names_registered_model(model):
        return True
    log.warning("%s is taken from the registry. If you mean the folder, write ./%s.", model, model)
    return False


def _with_hint_of_run(model: str, error: UserError) -> UserError:
    """Add to the error for an unregistered name that the name is not a run's folder either."""
    from srdbm_dist.tracking.registry.client import names_registered_model

    with suppress(UserError):  # the registry cannot be reached, and the error says so
        if not (model.startswith("models:/") or names_registered_model(model)):
            folder = model.rpartition("@")[0] or model
            return UserError(f"{error} If you mean a run, there is no folder {folder} either.")
    return error
