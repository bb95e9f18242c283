"""Deciding where a run ends, which checkpoints it keeps, and which one becomes its model.

A run ends at its planned length, on a plateau of the validation score, or on request.
"""

import time

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.tracking.validation_history import ValidationHistory
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.loop.finish_request import FinishRequest
from srdbm_dist.training.loop.schedule import EarlyEnd, TrainingCounters, TrainingSchedule
from srdbm_dist.utils.console import log

# The time between two looks for a request to finish, which spares a shared file system.
POLL_SECONDS = 1


class RunEnding:
    """The decisions about the end of one run, which are the same on every rank.

    Every rank must create this object, and must call `accept_request` and `conclude`.

    Args:
        run: The training folder.
        config: The training settings.
        ranks: The processes that train together.
        progress: The run's counters, which the training loop updates.
        samples: The number of training samples in an epoch.

    Attributes:
        schedule: The run's schedule, with any early end and any warm-ups after extensions.
        history: The validation scores so far, to which the training loop adds.
    """

    def __init__(
        self,
        run: RunFolder,
        config: TrainConfig,
        ranks: Ranks,
        progress: TrainingCounters,
        samples: int,
    ) -> None:
        self._run, self._config, self._ranks, self._progress = run, config, ranks, progress
        self._next_poll = 0.0
        metadata = ranks.run_on_main(run.read_metadata)
        rewarms = {
            extension["from_step"]: extension["rewarm_steps"]
            for extension in metadata.get("extensions", ())
            if extension["rewarm_steps"]
        }
        self.schedule = TrainingSchedule(config, samples, rewarms)
        self.schedule.resume(progress)
        if early_end := metadata.get("early_end"):
            self.schedule.early_end = EarlyEnd(**early_end)
        self.history = ranks.run_on_main(lambda: ValidationHistory.read(run, config))

    @property
    def is_reached(self) -> bool:
        """Whether the run takes no further step. A plateau does not cut a cooldown short."""
        if self.schedule.fraction_done(self._progress) == 1:
            return True
        return not self.schedule.early_end and self.history.has_plateaued

    def sees_request(self) -> bool:
        """Return whether a new request to finish has arrived. Only rank 0 looks, once a second."""
        if not self._ranks.is_main or self.schedule.early_end or time.monotonic() < self._next_poll:
            return False
        self._next_poll = time.monotonic() + POLL_SECONDS
        request = FinishRequest.read(self._run)
        return request is not None and self._progress.step >= max(1, request.not_before)

    def accept_request(self) -> None:
        """End the run at the present step, or after a cooldown from it, as the request asks."""
        if self.schedule.fraction_done(self._progress) < 1:
            self.schedule.early_end = self._ranks.run_on_main(self._record_early_end)

    def _record_early_end(self) -> EarlyEnd | None:
        """Write the early end to `run.json`, so that a job that resumes ends at the same step."""
        if not (request := FinishRequest.read(self._run)):
            return None
        step, cooldown = self._progress.step, request.cooldown_steps
        if self.schedule.steps and step + cooldown > self.schedule.steps:
            cooldown = self.schedule.steps - step
            log.warning("--cooldown is cut to the %d steps that the run had left.", cooldown)
        end = EarlyEnd(step, cooldown, self.schedule.learning_rate(self._progress))
        self._run.update_metadata(early_end=end._asdict())
        how = f"with a cooldown from step {step} to {end.last_step}"
        log.info("Finishing on request, %s.", how if cooldown else f"at step {step}")
        return end

    def return_steps(self) -> set[int]:
        """Return the steps that an extension may go back to: where a decay or a cooldown began."""
        end = self.schedule.early_end
        return set(filter(None, (self._progress.decay_step, end and end.from_step)))

    def protected_steps(self) -> set[int]:
        """Return the steps whose checkpoints must be kept, however old they become.

        An extension that goes back also needs the checkpoint that was the best at that time.
        """
        steps = self.return_steps()
        best = (self.history.until(step).best_step for step in (*steps, self._progress.step))
        return steps | set(filter(None, best))

    def conclude(self) -> int:
        """Record in `run.json` how the run ended, and return the step that becomes its model."""
        return self._ranks.run_on_main(self._record_ending)

    def _record_ending(self) -> int:
        """Do the work of `conclude` on rank 0."""
        step, end, history = self._progress.step, self.schedule.early_end, self.history
        reason = "finish" if end else "schedule"
        if self.schedule.fraction_done(self._progress) < 1:
            reason = "patience"
            log.info(
                "Stopping early at step %d, after train.patience=%s validations without "
                "improvement. The best was %s.",
                *(step, self._config.patience, history.describe_best()),
            )
        request, model_step = FinishRequest.read(self._run), step
        if ((request and request.final_model) or self._config.final_model) == "best":
            if history.best_step is None:
                log.warning("No validation succeeded, so train.final_model=best takes the last.")
            else:
                model_step = history.best_step
                log.info("The model is the best checkpoint: %s.", history.describe_best())
        if request and request.model_name:
            self._run.update_metadata(register=request.model_name)
        cooldown = end.cooldown_steps if end else 0
        self._run.update_metadata(
            ending={
                "reason": reason,
                "step": step,
                "cooldown_steps": cooldown,
                "model_step": model_step,
            }
        )
        return model_step
