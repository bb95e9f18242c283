"""Filling HTML templates. Everything put into one is escaped."""

from pathlib import Path
from typing import Any

import jinja2

from srdbm_dist.utils.files import published
from srdbm_dist.version import code_version

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("srdbm_dist.reports"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def write_page(path: Path, template: str, **values: Any) -> None:
    with published(path) as partial, partial.open("w", encoding="utf-8") as file:
        page = _TEMPLATES.get_template(template)
        file.writelines(page.generate(code_version=code_version(), **values))
