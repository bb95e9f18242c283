"""Sending results to MLflow in the background, so that an outage cannot stop or stall work."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from srdbm_dist.config.sections import TrackingConfig
from srdbm_dist.tracking.failures import describe_mlflow_error
from srdbm_dist.tracking.receipts import PROGRESS, read_receipt, sending_lock, write_receipt
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.utils.console import log

if TYPE_CHECKING:
    from srdbm_dist.tracking.training_runs import RunUploader

SECONDS_BETWEEN_UPDATES = 5

T = TypeVar("T")


def send_or_warn(send: Callable[[], T], patience: float, replay: str) -> T | None:
    """Call a function that sends to MLflow, and only warn if the call fails or takes too long.

    Args:
        send: The function, which runs in a daemon thread and is left running after a timeout.
        patience: The seconds to wait for the function.
        replay: The command that the warning tells the user to run in order to send again.

    Returns:
        The function's result, or None after a failure or a timeout.
    """
    results: list[T] = []
    reason = f"no answer in {patience:g} s"

    def attempt() -> None:
        nonlocal reason
        try:
            results.append(send())
        except Exception as error:
            reason = describe_mlflow_error(error).rstrip(".")

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(patience)
    if not results:
        log.warning("MLflow is not up to date (%s). Nothing is lost: run `%s`.", reason, replay)
    return results[0] if results else None


class BackgroundTracker:
    """A background thread that copies a training run's files to MLflow every few seconds.

    After an MLflow outage, the tracker sends everything that was missed. `send` and `close` also
    work without `start`, to update MLflow once. Metrics never wait for files, because the artefact
    store may be out of reach while the tracking server is not.
    """

    def __init__(self, run: RunFolder) -> None:
        self._run = run
        self._uploader: RunUploader | None = None
        self._image_thread = threading.Thread()
        self._image_error: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._send_periodically, daemon=True)

    def start(self) -> None:
        """Start the thread that sends the run's progress to MLflow every few seconds."""
        self._thread.start()

    def close(self, status: str, patience: float) -> None:
        """Stop the background thread and send a last update to MLflow, only warning on failure.

        Args:
            status: The MLflow run status to set, such as `FINISHED` or `KILLED`.
            patience: The seconds to wait for MLflow.
        """

        def finish() -> None:
            if self._thread.is_alive():
                self._thread.join()
            self.send(status)

        self._closing.set()
        send_or_warn(finish, patience, f"srdbm sync {self._run.path}")

    def send(self, status: str) -> None:
        """Bring MLflow up to date with the run now, and record the outcome in a receipt file.

        A failure is recorded in the receipt too, and then raised.

        Args:
            status: The MLflow run status to set, such as `RUNNING` or `FINISHED`.
        """
        if status == "FINISHED":
            self._finish()
            return
        with self._recording_progress() as progress:
            uploader = self._send_metrics(status, progress)
            self._send_files(uploader)

    def _finish(self) -> None:
        """Send the finished run under the folder's lock, and write the run's final receipt."""
        with self._recording_progress() as progress, sending_lock(self._run.path):
            if self._uploader and self._uploader.holds_other_model():
                self._uploader = None
            uploader = self._send_metrics(None, progress)
            try:
                model_uri = self._send_files(uploader)
            finally:  # the status comes last, because a script may take it to mean "registered"
                uploader.set_status("FINISHED")
            write_receipt(self._run.receipt, model_uri=model_uri)
            progress.clear()
        (self._run.path / PROGRESS).unlink(missing_ok=True)
        if model_uri:
            log.info("Registered as %s", model_uri)

    @contextmanager
    def _recording_progress(self) -> Iterator[dict[str, Any]]:
        """Yield a dictionary for what reaches MLflow, and save it in a receipt with any failure."""
        receipt = self._run.path / PROGRESS
        progress: dict[str, Any] = {}
        try:
            yield progress
        except Exception as error:
            progress["failure"] = describe_mlflow_error(error)
            with suppress(OSError):
                write_receipt(receipt, **read_receipt(receipt) | progress)
            raise
        if progress:
            write_receipt(receipt, **progress)

    def _send_metrics(self, status: str | None, progress: dict[str, Any]) -> "RunUploader":
        """Send new metrics and any given status, note them in `progress`, and return the uploader.

        The uploader is kept only on success, so that the next try asks MLflow what arrived.
        """
        from srdbm_dist.tracking.training_runs import RunUploader  # importing MLflow takes seconds

        step = (self._run.latest_metrics() or {}).get("step", 0)
        uploader, self._uploader = self._uploader or RunUploader(self._run), None
        uploader.send_metrics()
        if status:
            uploader.set_status(status)
            progress["status"] = status
        self._uploader, progress["step"] = uploader, step
        return uploader

    def _send_files(self, uploader: "RunUploader") -> str | None:
        """Send the images and any finished model, and return the URI of a registered version."""
        if self._image_thread.is_alive():
            self._image_thread.join()
        uploader.send_images()
        return uploader.send_model() if self._run.is_complete else None

    def _send_during_training(self) -> None:
        """Send new metrics, and start sending new images without waiting for them."""

        def send_images() -> None:
            try:
                uploader.send_images()
                self._image_error = None
            except Exception as error:
                self._image_error = error

        with self._recording_progress() as progress:
            uploader = self._send_metrics("RUNNING", progress)
            if not self._image_thread.is_alive():
                self._image_thread = threading.Thread(target=send_images, daemon=True)
                self._image_thread.start()
            if error := self._image_error:
                raise error

    def _send_periodically(self) -> None:
        """Send updates until the tracker is closed, with one warning per outage."""
        is_failing = False
        while not self._closing.wait(SECONDS_BETWEEN_UPDATES):
            try:
                self._send_during_training()
                if is_failing:
                    log.info("MLflow is back, and has caught up.")
                is_failing = False
            except Exception as error:
                if not is_failing:
                    reason = describe_mlflow_error(error).rstrip(".")
                    log.warning(
                        "MLflow failed (%s). Training goes on, and MLflow will catch up.", reason
                    )
                is_failing = True


def send_finished_run(run: RunFolder, config: TrackingConfig, register: str | None) -> None:
    """Send the unsent parts of a finished training run to MLflow, and register the model.

    Something may be left to send after an outage, for a new model name, or for a different MLflow.
    A failure only gives a warning.

    Args:
        run: The finished run.
        config: The tracking settings. Nothing is sent if tracking is disabled.
        register: The name to register the model under. With None, the run is sent only if it has no
            final receipt.
    """
    if register and register != run.read_metadata().get("register"):
        run.update_metadata(register=register)
        run.receipt.unlink(missing_ok=True)
    if config.enabled and (register or not run.receipt.exists()):
        BackgroundTracker(run).close("FINISHED", config.patience_seconds)
