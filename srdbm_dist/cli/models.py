"""`srdbm models`: the registry."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from srdbm_dist.cli import options as o
from srdbm_dist.cli.output import off_standard_output, print_json, print_table
from srdbm_dist.config import Config
from srdbm_dist.config.loading import as_override
from srdbm_dist.errors import UserError
from srdbm_dist.metrics.definitions import METRICS, PAPER_METRICS

if TYPE_CHECKING:
    from srdbm_dist.tracking.registry.versions import Score

app = typer.Typer(help="Find, rank, name and export registered models.", no_args_is_help=True)

Reference = Annotated[
    str, Argument(metavar="MODEL", help="NAME/3, NAME@ALIAS, or NAME for its latest version.")
]
Name = Annotated[str | None, Argument(help="Only this model.")]
Method = Annotated[str | None, Option(help="Only this method, such as swinir or '3D*'.")]
Spacing = Annotated[
    str | None, Option(metavar="MM", help="Only models that give it: one number, or three.")
]
InputSpacing = Annotated[
    str | None, Option(metavar="MM", help="Only models that take it, through-plane last.")
]
Cohort = Annotated[str | None, Option(help="Only scores on this cohort: its id, or its store.")]
Split = Annotated[str | None, Option(help="Only scores on val, test or train subjects.")]

_SHOWN = {
    "psnr": "{:.2f} dB",
    "ssim": "SSIM {:.4f}",
    "gmsd": "GMSD {:.2%}",
    "lpips": "LPIPS {:.2%}",
    "psnr_mask": "{:.2f} dB in the mask",
}
_FACTS = ("method", "factor", "spacing", "steps")


def _figures(score: "Score", *metrics: str) -> str:
    shown = [_SHOWN[name].format(score.metrics[name]) for name in metrics if name in score.metrics]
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
        str, Option(help="name, created, method, spacing, steps, cohort, or a metric.")
    ] = "name",
    as_json: o.Json = False,
) -> None:
    """List versions, with their aliases and each score's cohort."""
    with off_standard_output():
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
    metric = sort.lower() if sort.lower() in METRICS else "psnr"
    rows = [["MODEL", "ALIASES", "CREATED", *map(str.upper, (*_FACTS, metric)), "COHORT"]]
    for version in versions:
        about = [version.uri, ",".join(version.aliases), f"{version.created:%Y-%m-%d %H:%M}"]
        about += [version.facts.get(key, "") for key in _FACTS]
        scores = [[_figures(score, metric), str(score.cohort)] for score in version.scores]
        for number, cells in enumerate(scores or [["", ""]]):
            rows.append([*([""] * len(about) if number else about), *cells])
    print_table(rows)


@app.command()
def best(
    name: Name = None,
    metric: Annotated[str, Option(help=f"One of {', '.join(METRICS)}.")] = "psnr",
    method: Method = None,
    spacing: Spacing = None,
    input_spacing: InputSpacing = None,
    cohort: Cohort = None,
    split: Split = None,
    quiet: Annotated[bool, Option("--quiet", "-q", help="Print the URI alone.")] = False,
    as_json: o.Json = False,
) -> None:
    """Name the best of the versions that were scored on the same subjects."""
    with off_standard_output():
        from srdbm_dist.tracking.registry.api import best_model

        found = best_model(
            name,
            metric,
            method=method,
            spacing=spacing,
            input_spacing=input_spacing,
            cohort=cohort,
            split=split,
        )
    if as_json:
        print_json(found.as_json())
    elif quiet:
        print(found.uri)
    else:
        subjects, figure = found.score.cohort.subjects, _figures(found.score, found.metric)
        print(f"{found.uri}  {figure}, the best of {found.compared}")
        print(f"  on {subjects} subject{'s' * (subjects != 1)}: {found.score.cohort}")


@app.command()
def show(model: Reference, as_json: o.Json = False) -> None:
    """Show a version's origin, scores and settings."""
    with off_standard_output():
        from srdbm_dist.tracking.registry.api import find_model

        version = find_model(model)
    if as_json:
        print_json(version.as_json())
        return
    print(version.uri)
    about = {"aliases": ", ".join(version.aliases) or "none", "mlflow_run": version.run_id}
    for key, value in (about | {"parent": "none"} | version.facts).items():
        if key != "method_name":
            print(f"  {key.removeprefix('srdbm.')}: {value}")
    for score in version.scores:
        figures = _figures(score, *PAPER_METRICS)
        print(f"  evaluation on {score.cohort}, {score.cohort.subjects} subjects: {figures}")
    usual = Config().flat()
    if changed := {k: v for k, v in version.settings.items() if v != usual.get(k)}:
        print("  settings, where they are not the defaults:")
        for key, value in changed.items():
            print(f"    {as_override(key, value)}")


@app.command()
def promote(
    model: Reference,
    rest: Annotated[list[str] | None, Argument(metavar="[VERSION] [ALIAS]")] = None,
    alias: Annotated[
        str, Option(help="The alias, if it is not given as an argument.")
    ] = "champion",
    as_json: o.Json = False,
) -> None:
    """Point an alias at a version, so that models:/NAME@ALIAS finds it."""
    words = list(rest or [])
    if words and words[0].isdecimal():
        model = f"{model}/{words.pop(0)}"
    if len(words) > 1:
        raise UserError("Too many arguments. Write: srdbm models promote NAME VERSION ALIAS")
    alias = words[0] if words else alias
    with off_standard_output():
        from srdbm_dist.tracking.registry.api import promote_model

        version = promote_model(model, alias)
    if as_json:
        print_json(version.as_json() | {"alias": alias})
    else:
        print(f"models:/{version.name}@{alias} is now {version.uri}")


@app.command()
def unalias(
    name: Annotated[str, Argument(metavar="NAME[@ALIAS]")],
    alias: Annotated[str | None, Argument(metavar="[ALIAS]")] = None,
    as_json: o.Json = False,
) -> None:
    """Remove an alias. The version stays."""
    name, _, attached = name.partition("@")
    if bool(alias) == bool(attached):
        raise UserError("Name one alias. Write: srdbm models unalias NAME ALIAS")
    alias = alias or attached
    with off_standard_output():
        from srdbm_dist.tracking.registry.api import remove_alias

        version = remove_alias(name, alias)
    if as_json:
        print_json(version.as_json() | {"alias": alias})
    else:
        print(f"{version.uri} is no longer models:/{version.name}@{alias}")


@app.command()
def export(
    model: Reference,
    out: Annotated[Path, Option("--out", "-o", help="A new or empty folder.")],
    as_json: o.Json = False,
) -> None:
    """Copy a version into a folder that predicts without MLflow."""
    with off_standard_output():
        from srdbm_dist.tracking.registry.api import export_model

        version = export_model(model, out)
    if as_json:
        print_json(version.as_json() | {"out": out.absolute()})
    else:
        print(f"{version.uri} is in {out}")
