"""MkDocs hooks that bring the repository's files outside docs/ into the website.

Every link in the manual is written so that it works in the repository. For the website, the README
becomes the home page, each other linked file outside docs/ becomes a page under repository/, and
the links are adjusted. A link to a missing file stays broken, so that a strict build fails.
"""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
OUTSIDE = "repository/"
# The path in a link's target, unless the target is only an anchor or has a scheme such as https.
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README, and every file outside docs/ that a page links to, to the website."""
    pending = ["README.md", *(f"docs/{file.src_uri}" for file in files.documentation_pages())]
    seen = set(pending)
    while pending:
        path = pending.pop()
        text = (ROOT / path).read_text(encoding="utf-8")
        if path.endswith(".md"):
            targets = {_resolve(path, link) for link in _LINK.findall(text)} - seen
            seen |= targets
            pending += [t for t in targets if not t.startswith("docs/") and (ROOT / t).is_file()]
            text = _adjust_links(text, path)
        else:
            text = f"# {path}\n\n````{Path(path).suffix[1:]}\n{text}````\n"
        if not path.startswith("docs/"):
            files.append(File.generated(config, _site_path(path), content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Adjust the links of a page from docs/. `on_files` has adjusted those of the added pages."""
    if page.file.generated_by:
        page.meta["search"] = {"exclude": page.file.src_uri.endswith(".source.md")}
        return markdown
    return _adjust_links(markdown, f"docs/{page.file.src_uri}")


def _resolve(source: str, link: str) -> str:
    """Return the repository path that a relative link in the file `source` points to."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def _site_path(path: str) -> str:
    """Return the path within the website's sources of a file with the given repository path."""
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    # Web servers often hide folders whose names start with a dot.
    return OUTSIDE + path.removeprefix(".") + ("" if path.endswith(".md") else ".source.md")


def _adjust_links(markdown: str, source: str) -> str:
    """Rewrite the relative links of the file `source` so that they work on the website."""
    folder = posixpath.dirname(_site_path(source)) or "."
    return _LINK.sub(
        lambda link: posixpath.relpath(_site_path(_resolve(source, link[0])), folder), markdown
    )
