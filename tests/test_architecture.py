"""The import contracts, the public API's docstrings, the site profiles and the wheel."""

import inspect
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import srdbm_dist
from srdbm_dist.jobs.slurm.profile import load_profile
from tests.support import ROOT


@pytest.mark.integration
def test_imports_point_down():
    lint = Path(sys.executable).with_name("lint-imports")
    result = subprocess.run([lint, "--no-cache"], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_no_test_module_imports_another():
    importing = re.compile(r"^\s*(from|import) tests\b.*\btest_", re.MULTILINE)
    assert [p.name for p in (ROOT / "tests").rglob("*.py") if importing.search(p.read_text())] == []


def test_the_public_api_loads():
    assert all(callable(getattr(srdbm_dist, name)) for name in srdbm_dist.__all__)


@pytest.mark.parametrize("name", sorted(set(srdbm_dist.__all__) - {"Config"}))
def test_a_public_function_documents_its_arguments_result_and_errors(name):
    # ruff checks the sections that a docstring has, but does not require an Args section.
    function = getattr(srdbm_dist, name)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    assert re.findall(
        r"^    \*?(\w+): ", text.partition("Args:")[2].split("\n\n")[0], re.M
    ) == list(signature.parameters)
    assert ("\nReturns:\n" in text) == (signature.return_annotation is not None)
    assert "\nRaises:\n" in text


def test_no_two_classes_share_a_name():
    sources = "".join(path.read_text() for path in (ROOT / "srdbm_dist").rglob("*.py"))
    counts = Counter(re.findall(r"^class (\w+)", sources, re.MULTILINE))
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize(
    "path", sorted((ROOT / "slurm").glob("*.yaml")), ids=lambda path: path.name
)
def test_shipped_profiles_name_a_training_partition(path):
    assert load_profile(path).resources("train").partition


@pytest.mark.slow
@pytest.mark.integration
def test_a_wheel_carries_its_presets_templates_and_model(manifest, tmp_path):
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run([*command, "--outdir", tmp_path, ROOT], check=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), "site", "zip")
    assert [path.name for path in Path("site").iterdir() if "dist-info" not in path.name] == [
        "srdbm_dist"
    ]
    script = (
        "import srdbm_dist as s; assert s.__file__.endswith('site/srdbm_dist/__init__.py');"
        f"s.prepare_store({str(manifest)!r}, 'store', s.load_config('paper-brain'));"
        f"s.predict_scan('builtin', {str(manifest.with_name('s0.nii.gz'))!r}, 'fine.nii')"
    )
    subprocess.run([sys.executable, "-c", script], cwd="site", check=True)
    assert "linear kernel" in Path("site/store/report.html").read_text()
    assert Path("site/fine.nii").exists() and Path("site/srdbm_dist/builtin/README.md").exists()
