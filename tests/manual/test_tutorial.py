"""The tutorial's commands run, and its model can be served as the manual says."""

import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil
import pytest

from tests.support import ROOT, read_csv, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.lpips]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"(?s)```{language}\n(.*?)```", text)


def serve_and_predict():
    """Start the registry guide's server, and return the array that its client receives."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    start, request = (
        next(text for text in blocks("how-to/registry.md", language) if "5001" in text)
        for language in ("sh", "python")
    )
    start = f"{start.rstrip()} --env-manager local"  # `make test-serving` builds an environment
    server = psutil.Popen(["bash", "-euc", start.replace("5001", str(port))])

    def is_listening():
        assert server.poll() is None
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_until(is_listening, interval=0.2)
        exec(request.replace("5001", str(port)), variables := {})
    finally:
        for process in (*server.children(recursive=True), server):
            process.kill()
    return variables["high"]


def test_the_tutorial_runs_and_its_model_is_served(client, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    script = "".join(blocks("getting-started/tutorial.md", "sh"))
    script = re.sub(r"train\.steps=\d+", "train.steps=2", script)
    script = script.replace("srdbm demo", "srdbm demo train.steps=2")
    script = re.sub(
        r"(srdbm (demo|(sweep|evaluate .*?) store))", r"\1 eval.slice_stride=31", script
    )
    output = subprocess.check_output(["bash", "-euxc", script], text=True)

    assert "MNI152" in output and "srdbm-demo/eval/report.html" in output
    assert (tmp_path / "srdbm-demo/super-resolved.nii.gz").exists()
    assert {version.name for version in client.search_model_versions()} == {"srdbm-demo", "brain"}
    best = max(read_csv(tmp_path / "sweep/trials.csv"), key=lambda row: float(row["psnr"]))
    champion = client.get_model_version_by_alias("brain", "champion")
    assert best["uri"] == f"models:/brain/{champion.version}"
    result = nib.load("result.nii.gz").get_fdata()
    assert result.shape == nib.load("srdbm-demo/scans/demo-08.nii.gz").shape
    np.testing.assert_array_equal(nib.load("result-again.nii.gz").get_fdata(), result)

    shutil.copy("srdbm-demo/low-resolution.nii.gz", "low.nii.gz")
    np.testing.assert_allclose(serve_and_predict(), result, atol=1e-3)
