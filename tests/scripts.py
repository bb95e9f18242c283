"""Run the scripts in launch/ and data_prep/ without starting a process for each command."""

import runpy
import sys

import pytest
from srdbm_dist.experiments.runner import Runner

from srdbm_dist.cli import main
from tests.support import ROOT


def run_in_process(capfd, script, *arguments, code=0):
    """Run a script and the `srdbm` commands that it starts in this process. Return the output.

    This saves importing torch for each command. It does not suit `--parallel`, whose commands
    run at the same time.
    """
    capfd.readouterr()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Runner, "run", _run_command)
        patch.setattr(sys, "argv", [script, *map(str, arguments)])
        exit_code = _exit_code(runpy.run_path, str(ROOT / script), run_name="__main__")
    output = "".join(capfd.readouterr())
    assert exit_code == code, output
    return output


def _run_command(_runner, *words, quiet=False):
    if words[0] == "evaluate":
        words += ("--jobs", 1)
    return _exit_code(main, [str(word) for word in words])


def _exit_code(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except SystemExit as ended:
        return ended.code or 0
    return 0
