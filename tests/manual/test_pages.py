"""The manual's pages agree with the code."""

import re
import shlex

import pytest
import typer
import yaml

import srdbm_dist
from docs.tools import reference
from srdbm_dist.cli import app
from srdbm_dist.config import Config
from srdbm_dist.config.parsing import setting_keys
from srdbm_dist.jobs.slurm.profile import Profile, Resources
from tests.support import ROOT

IN_DOCS = sorted(str(path.relative_to(ROOT)) for path in (ROOT / "docs").rglob("*.md"))
PAGES = ["README.md", "CONTRIBUTING.md", "srdbm_dist/builtin/README.md", *IN_DOCS]
KEYS = set(setting_keys(Config))


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", reference.PAGES)
def test_a_generated_page_is_up_to_date(name):
    assert read(f"docs/reference/{name}") == reference.render_page(name), "Run `make docs`."


def test_every_setting_has_a_row_with_its_default():
    page, profile = read("docs/reference/settings.md"), read("docs/reference/site-profile.md")
    assert [key for key in KEYS if f"\n| `{key}`" not in page] == []
    assert "| `train.lr` | `0.0002` | The peak" in page and "| `train.engine` ↻ | `ddp` |" in page
    profile_keys = (*Resources.model_fields, *Profile.model_fields)
    assert [key for key in profile_keys if f"\n| `{key}`" not in profile] == []


def test_every_option_in_the_help_has_a_row(cli):
    sections = re.findall(r"(?ms)^## srdbm (.*?)$(.*?)(?=^## )", read("docs/reference/commands.md"))
    listed = re.findall(r"(?m)^  ([\w-]+)  ", cli("--help").partition("Commands:")[2])
    assert {name.split()[0] for name, _ in sections} == set(listed)
    for name, text in sections:
        listing = cli(*name.split(), "--help").partition("\nOptions:")[2]
        options = re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", listing)
        assert [*re.findall(r"(?m)^\| `(--[\w-]+)", text), "--help"] == options


def test_every_public_name_has_a_section():
    page = read("docs/reference/python-api.md")
    assert [name for name in srdbm_dist.__all__ if f"\n### {name}\n" not in page] == []


def test_every_example_command_parses(monkeypatch):
    # The models that the examples give to -c do not exist.
    monkeypatch.setattr("srdbm_dist.training.repeating.read_model_source", lambda name, **_: name)
    blocks = (block for page in PAGES for block in re.findall(r"(?s)```sh\n(.*?)```", read(page)))
    lines = "".join(blocks).replace("\\\n", " ").splitlines()
    examples = [shlex.split(line, comments=True) for line in lines if line.startswith("srdbm ")]
    assert len(examples) > 50
    program = typer.main.get_command(app)
    for words in (words[1:] for words in examples if "--help" not in words):
        command = program
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        command.make_context(command.name, words)  # raises on an unknown or missing argument


def test_every_setting_that_a_page_names_exists():
    sections = "|".join({key.partition(".")[0] for key in KEYS if "." in key})
    pattern = rf"(?<![\w/.-])(?:{sections})\.(?!(?:md|py|json|png|sbatch)\b)[a-z_][a-z0-9_]*"
    named = {key for page in PAGES for key in re.findall(pattern, read(page))}
    assert named - {"train.array_limit"} == {key for key in KEYS if "." in key}


def test_the_readme_links_to_every_page():
    assert [page for page in IN_DOCS if f"]({page})" not in read("README.md")] == []


def test_the_citation_has_the_current_version():
    assert yaml.safe_load(read("CITATION.cff"))["version"] == srdbm_dist.__version__
