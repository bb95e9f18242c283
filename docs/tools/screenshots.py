"""The command that takes the manual's screenshots: `python -m docs.tools.screenshots [FOLDER]`.

It runs the tutorial's commands, opens the reports and MLflow in Chromium, and saves the pictures in
docs/images/. The work is done in FOLDER, where a later call can reuse it, or in a temporary folder.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
from mlflow import MlflowClient
from PIL import Image
from playwright.sync_api import Page, sync_playwright

DOCS = Path(__file__).parents[1]
IMAGES = DOCS / "images"
WIDTH, HEIGHT = 1240, 760
# The reports that the how-to guides show, besides those of the tutorial.
FURTHER_COMMANDS = """
srdbm prepare srdbm-demo/scans/cohort.csv --out thick data.factor=1,1,4
srdbm evaluate tricubic store --out tricubic
srdbm evaluate bicubic store --out bicubic
srdbm compare fast=test Tricubic=tricubic Bicubic=bicubic --out comparison
"""
# Each picture's folder, the heading at which it starts, and the element before which it ends.
REPORTS = {
    "store-report": ("store", "h1", ".scans tr:nth-child(4)"),
    "store-report-thick": ("thick", ".scans", ".scans tr:nth-child(3)"),
    "sweep-report": ("sweep", "h1", "h2:text('Effect of each key')"),
    "evaluation-report": ("test", "h1", "h2:text('Continuity')"),
    "evaluation-pictures": ("test", "h2:text('Pictures')", "h3 >> nth=1"),
    "comparison-report": ("comparison", "h1", "h2:text('Error against texture')"),
}


def run_tutorial(folder: Path) -> None:
    """Run the tutorial's shell commands in a folder, and those for the further reports."""
    tutorial = (DOCS / "getting-started" / "tutorial.md").read_text(encoding="utf-8")
    script = "".join(re.findall(r"(?s)```sh\n(.*?)```", tutorial)) + FURTHER_COMMANDS
    shutil.rmtree(folder / "brain-model", ignore_errors=True)  # an export needs a new folder
    subprocess.run(["bash", "-euc", script], cwd=folder, check=True)


@contextmanager
def mlflow_ui(folder: Path) -> Iterator[str]:
    """Run MLflow's web interface for a folder's database on loopback, and yield its address."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = ["mlflow", "ui", "--backend-store-uri", "sqlite:///mlflow.db", "--workers", "1"]
    command += ["--host", "127.0.0.1", "--port", str(port)]
    server = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    try:
        while server.poll() is None:
            with socket.socket() as client:
                if client.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.5)
        yield f"http://127.0.0.1:{port}"
    finally:
        for process in (*server.children(recursive=True), server):
            process.kill()


def save(page: Page, name: str, top: float = 0, bottom: float = HEIGHT) -> None:
    """Save a horizontal band of a page as docs/images/NAME.png, in 256 colours to keep it small."""
    path = IMAGES / f"{name}.png"
    page.screenshot(path=path, full_page=True, animations="disabled")
    band = Image.open(path).convert("RGB").crop((0, top, WIDTH, bottom))
    band.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(path, optimize=True)


def capture_reports(page: Page, folder: Path) -> None:
    """Take the screenshots of the HTML reports in the tutorial's folder."""
    for name, (report, *limits) in REPORTS.items():
        page.goto((folder / report / "report.html").as_uri())
        top, bottom = (
            page.locator(selector).evaluate("element => element.getBoundingClientRect().top")
            for selector in limits
        )
        save(page, name, top - 8, bottom)


def capture_mlflow(page: Page, folder: Path) -> None:
    """Take the screenshots of the best model's training run and of the registry in MLflow."""
    client = MlflowClient(f"sqlite:///{folder / 'mlflow.db'}")
    run = client.get_run(str(client.get_model_version_by_alias("brain", "champion").run_id)).info
    with mlflow_ui(folder) as address:
        page.goto(f"{address}/#/experiments/{run.experiment_id}")
        page.get_by_text("Model training").click()
        page.get_by_role("button", name="Close").last.click()  # the panel of MLflow's assistant
        page.goto(f"{address}/#/experiments/{run.experiment_id}/runs/{run.run_id}/model-metrics")
        page.locator(".scatterlayer .trace").first.wait_for(state="attached")
        page.wait_for_timeout(3000)  # the charts are drawn one after another
        save(page, "mlflow-run")
        page.goto(f"{address}/#/models")
        page.get_by_role("dialog").get_by_role("button", name="Close").click()  # an announcement
        page.get_by_role("dialog").wait_for(state="hidden")
        page.get_by_text("champion").first.wait_for()
        save(page, "mlflow-registry", bottom=340)


def main() -> None:
    """Run the tutorial, and replace the screenshots in docs/images/."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        sys.exit("The screenshots need Chromium. Install it, and put `chromium` on the PATH.")
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    for name in ("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI"):  # keep out of a shared registry
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory() as temporary, sync_playwright() as playwright:
        folder = Path(sys.argv[1]).absolute() if sys.argv[1:] else Path(temporary, "tutorial")
        folder.mkdir(parents=True, exist_ok=True)
        run_tutorial(folder)
        shutil.copy(folder / "srdbm-demo" / "before-after.png", IMAGES / "demo.png")
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": WIDTH, "height": HEIGHT})
        page.route(re.compile(r"https?://(?!127\.0\.0\.1:)"), lambda request: request.abort())
        capture_reports(page, folder)
        capture_mlflow(page, folder)


if __name__ == "__main__":
    main()
