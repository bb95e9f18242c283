"""The guide to plugins works as it is written, with a shorter training."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.figures import skip_figures
from tests.messages import warnings_in
from tests.plugins.files import SMALL
from tests.support import ROOT, phantom, read_csv, save

GUIDE = (ROOT / "docs/how-to/plugins.md").read_text().partition("## Examples")[0]


def blocks(language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", GUIDE)


@pytest.mark.slow
@pytest.mark.lpips
@pytest.mark.usefixtures("client")
@skip_figures()
def test_the_guide_leads_from_an_empty_file_to_a_comparison(cli, store, trained):
    Path("store").symlink_to(store), Path("fast-run").symlink_to(trained)
    save(Path("scan.nii.gz"), phantom(5, (9, 7, 5)), np.diag([4, 4, 4, 1]))
    Path("mine.py").write_text("\n\n".join(blocks("python")))
    Path("mine.yaml").write_text(*blocks("yaml"))
    shorter = {
        "train": [each for each in SMALL if "tracking" not in each] + ["train.crop_depth=12"],
        "evaluate": ["eval.slice_stride=5", "--jobs", 1],
    }
    for line in "".join(blocks("sh")).splitlines():
        _, command, *words = shlex.split(line)
        output = cli(command, *words, *shorter.get(command, ()))
        assert command != "train" or not warnings_in(output)
    assert Path("result.nii.gz").is_file() and "mae" in read_csv(Path("eval/patients.csv"))[0]
    assert "mae" in Path("comparison/report.html").read_text()

    Path("mine.py").write_text(
        Path("mine.py").read_text().replace(".flatten(1).mean(1)", ".mean()")
    )
    shown = " ".join(blocks("text")[0].replace("/home/me", str(Path.cwd())).split())
    assert shown in cli("train", "store", "--out", "other", "-c", "mine.yaml", code=2)
