"""Run the scripts in launch/ and data_prep/ in the test's own process."""

import runpy
import sys

import pytest

from tests.support import ROOT


def run_in_process(capfd, script, *arguments, code=0):
    """Run a script without importing torch anew, check its exit code, and return its output."""
    capfd.readouterr()
    exit_code = 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [script, *map(str, arguments)])
        try:
            runpy.run_path(str(ROOT / script), run_name="__main__")
        except SystemExit as ended:
            exit_code = ended.code or 0
    output = "".join(capfd.readouterr())
    assert exit_code == code, output
    return output
