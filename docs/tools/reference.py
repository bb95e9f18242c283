"""The command that writes the manual's generated reference pages: `python -m docs.tools.reference`.

The pages are committed, so that they can be read in the repository as well as on the website.
"""

from pathlib import Path

from docs.tools import api_page, commands_page, settings_pages

FOLDER = Path(__file__).parents[1] / "reference"
PAGES = {
    "commands.md": commands_page.render,
    "settings.md": settings_pages.render_settings,
    "site-profile.md": settings_pages.render_site_profile,
    "python-api.md": api_page.render,
}
NOTICE = "<!-- `make docs` generates this page from the code, with docs/tools/reference.py. -->"


def render_page(name: str) -> str:
    """Return the Markdown that a generated page should have, given the page's file name."""
    return "\n\n".join([*PAGES[name](), NOTICE]) + "\n"


if __name__ == "__main__":
    for page in PAGES:
        (FOLDER / page).write_text(render_page(page), encoding="utf-8")
