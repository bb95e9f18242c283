"""Tracking that can neither stop nor stall the work it records."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

from srdbm_dist.config.sections import TrackingConfig
from srdbm_dist.tracking.receipts import PROGRESS, read_receipt, sending, write_receipt
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.tracking.uris import reason_for
from srdbm_dist.utils.console import log

if TYPE_CHECKING:
    from srdbm_dist.tracking.training_runs import RunMirror

SECONDS_BETWEEN_UPDATES = 5

T = TypeVar("T")


def best_effort(send: Callable[[], T], patience: float, replay: str) -> T | None:
    """Gives `send` `patience` seconds. On failure, warns with the command that replays it."""
    results: list[T] = []
    reason = f"no answer in {patience:g} s"

    def attempt() -> None:
        nonlocal reason
        try:
            results.append(send())
        except Exception as error:
            reason = reason_for(error)

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(patience)
    if not results:
        log.warning("MLflow is not up to date (%s). Nothing is lost: run `%s`.", reason, replay)
    return results[0] if results else None


class Tracker:
    """Follows a run's files from a thread, and catches up after an outage."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._mirror: RunMirror | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self, status: str, patience: float) -> None:
        def finish() -> None:
            if self._thread.is_alive():
                self._thread.join()
            self.send(status)

        self._closing.set()
        best_effort(finish, patience, f"srdbm sync {self._run.path}")

    def send(self, status: str) -> None:
        progress = self._run.path / PROGRESS
        step = (self._run.latest_metrics() or {}).get("step", 0)
        try:
            if status == "FINISHED":
                self._finish()
                progress.unlink(missing_ok=True)
            else:
                self._update(status)
                write_receipt(progress, status=status, step=step)
        except Exception as error:
            with suppress(OSError):
                write_receipt(progress, **read_receipt(progress) | {"failure": reason_for(error)})
            raise

    def _update(self, status: str) -> str | None:
        from srdbm_dist.tracking.training_runs import RunMirror  # importing MLflow takes seconds

        mirror, self._mirror = self._mirror or RunMirror(self._run), None
        model_uri = mirror.update(status)
        self._mirror = mirror
        return model_uri

    def _finish(self) -> None:
        with sending(self._run.path):
            model_uri = self._update("FINISHED")
            write_receipt(self._run.receipt, model_uri=model_uri)
        if model_uri:
            log.info("Registered as %s", model_uri)

    def _follow(self) -> None:
        is_failing = False
        while not self._closing.wait(SECONDS_BETWEEN_UPDATES):
            try:
                self.send("RUNNING")
                if is_failing:
                    log.info("MLflow is back, and has caught up.")
                is_failing = False
            except Exception as error:
                if not is_failing:
                    reason = reason_for(error)
                    log.warning("MLflow failed (%s). Training goes on; it will catch up.", reason)
                is_failing = True


def catch_up(run: Run, config: TrackingConfig, register: str | None) -> None:
    """For a complete run: sends whatever an outage, a new name or a new MLflow has left to send."""
    if register and register != run.facts().get("register"):
        run.record(register=register)
        run.receipt.unlink(missing_ok=True)
    if config.enabled and (register or not run.receipt.exists()):
        Tracker(run).close("FINISHED", config.patience_seconds)
