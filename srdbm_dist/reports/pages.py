"""Writing of HTML reports from the package's Jinja templates, with every value escaped."""

from pathlib import Path
from typing import Any

import jinja2

from srdbm_dist.utils.files import atomic_write
from srdbm_dist.version import code_version

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("srdbm_dist.reports"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def write_page(path: Path, template: str, **values: Any) -> None:
    """Render an HTML report from a Jinja template, and write it to a file atomically.

    Args:
        path: The file to write.
        template: The name of a file in the templates/ folder, such as "evaluation.html".
        **values: The template's variables. `code_version` is added to them.
    """
    with atomic_write(path) as partial, partial.open("w", encoding="utf-8") as file:
        page = _TEMPLATES.get_template(template)
        file.writelines(page.generate(code_version=code_version(), **values))
