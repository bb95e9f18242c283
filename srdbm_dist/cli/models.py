"""`srdbm models`: the registry."""

from typing import Annotated

import typer
from typer import Argument, Option

from srdbm_dist.errors import UserError

app = typer.Typer(
    help="List registered models, show one, or give it an alias.", no_args_is_help=True
)

Reference = Annotated[
    str, Argument(metavar="MODEL", help="NAME/3, NAME@ALIAS, or NAME for its latest version.")
]

_SHOWN = {
    "psnr": "{:.2f} dB",
    "ssim": "SSIM {:.4f}",
    "gmsd": "GMSD {:.2%}",
    "lpips": "LPIPS {:.2%}",
}


@app.command("list")
def list_models(name: Annotated[str | None, Argument(help="Only this model.")] = None) -> None:
    """List every version, with its aliases and test PSNR."""
    from srdbm_dist.tracking.registry import list_versions

    rows = [("MODEL", "ALIASES", "CREATED", "METHOD", "FACTOR", "STEPS", "TEST PSNR")]
    for version in list_versions(name):
        tests = [
            e
            for label, e in version.evaluations.items()
            if label.startswith("test") and "psnr" in e
        ]
        rows.append(
            (
                version.uri,
                ",".join(version.aliases),
                f"{version.created:%Y-%m-%d %H:%M}",
                version.facts.get("method", ""),
                version.facts.get("factor", ""),
                version.facts.get("steps", ""),
                ", ".join(f"{float(scores['psnr']):.2f}" for scores in tests),
            )
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )


@app.command()
def show(model: Reference) -> None:
    """Show a version's training domain and its evaluations."""
    from srdbm_dist.tracking.registry import find_version

    version = find_version(model)
    print(version.uri)
    about = {"aliases": ", ".join(version.aliases) or "none", "mlflow_run": version.run_id}
    for key, value in (about | version.facts).items():
        print(f"  {key.removeprefix('srdbm.')}: {value}")
    for label, scores in version.evaluations.items():
        figures = ", ".join(
            form.format(float(scores[k])) for k, form in _SHOWN.items() if k in scores
        )
        print(f"  evaluation {label}, {scores.get('subjects')} subjects: {figures}")


@app.command()
def promote(
    model: Reference,
    rest: Annotated[list[str] | None, Argument(metavar="[VERSION] [ALIAS]")] = None,
    alias: Annotated[
        str, Option(help="The alias, if it is not given as an argument.")
    ] = "champion",
) -> None:
    """Point an alias at a version, so that models:/NAME@ALIAS finds it."""
    words = list(rest or [])
    if words and words[0].isdecimal():
        model = f"{model}/{words.pop(0)}"
    if len(words) > 1:
        raise UserError("Too many arguments. Write: srdbm models promote NAME VERSION ALIAS")
    alias = words[0] if words else alias

    from srdbm_dist.tracking.registry import set_alias

    version = set_alias(model, alias)
    print(f"models:/{version.name}@{alias} is now {version.uri}")
