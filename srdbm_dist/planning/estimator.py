"""Combining a training's work with the hardware's speed, to give its time, memory and disk."""

import math
from dataclasses import dataclass
from functools import partial

from srdbm_dist.config.schema import Config
from srdbm_dist.data.store import slice_cache
from srdbm_dist.jobs.slurm.profile import Profile
from srdbm_dist.planning import memory
from srdbm_dist.planning.cohort import PlannedCohort
from srdbm_dist.planning.prediction_work import PredictionWork
from srdbm_dist.planning.results import PlacementPlan
from srdbm_dist.planning.scoring_cost import ScoringCost
from srdbm_dist.planning.speeds import SpeedSource, TimedPlacement, project_step_seconds
from srdbm_dist.planning.trial import TrialMeasurements
from srdbm_dist.planning.workload import Workload
from srdbm_dist.training.loop.schedule import TrainingSchedule
from srdbm_dist.training.loop.validation import MAX_PICTURES

_DEFAULT_LINK_GBPS = 100
_METRICS_ROW_BYTES = 190  # the step, the time and five numbers at full precision, with their keys
_PICTURES_PER_PREVIEW_ROW = 4
_SCANS_IN_REPORT = 3  # the median, the worst and the best


@dataclass(frozen=True)
class Estimator:
    """All that is known about a training and its hardware, from which any placement is planned.

    Attributes:
        config: The settings.
        cohort: The subjects.
        work: The work of a training step.
        prediction: The work of predicting a scan.
        speeds: The timings of training steps.
        scoring: The cost of scoring a scan.
        trial: The trial on this machine, if the timings come from one.
        process_bytes: The memory of a process that has only imported its libraries.
        profile: The site profile, if there is one.
    """

    config: Config
    cohort: PlannedCohort
    work: Workload
    prediction: PredictionWork
    speeds: SpeedSource
    scoring: ScoringCost
    trial: TrialMeasurements | None
    process_bytes: float
    profile: Profile | None

    def plan_placement(self, nodes: int, ranks_per_node: int) -> PlacementPlan:
        """Work out the steps, the time and the memory of the training on one placement."""
        train, speeds, ranks = self.config.train, self.speeds, nodes * ranks_per_node
        nearest = speeds.nearest(nodes, ranks_per_node, train)
        micro_batch = self._micro_batch(nearest, ranks)
        wanted = nodes, ranks_per_node, train.engine, train.global_batch, micro_batch
        timed = nearest.nodes, nearest.ranks_per_node, nearest.engine, nearest.global_batch
        is_measured = speeds.is_exact and wanted == (*timed, nearest.samples_at_once)
        step_seconds = nearest.step_seconds
        if not is_measured:
            link = speeds.link_gbps or _DEFAULT_LINK_GBPS
            step_seconds = project_step_seconds(nearest, ranks, train, self.work, micro_batch, link)

        most_steps = TrainingSchedule(train, self.cohort.slices("train")).steps
        steps_in_time = 60 * train.minutes / step_seconds if train.minutes else None
        is_counted = steps_in_time is None and (self.cohort.is_stored or not train.epochs)
        steps = math.ceil(min(filter(None, (most_steps, steps_in_time))))

        validations = math.ceil(steps / train.validate_every)
        flops = validations * self.prediction.flops_per_validation(self.cohort, self.config, ranks)
        flops += self.prediction.flops_of_calibration(self.cohort, self.config, ranks)
        hours = (steps * step_seconds + flops / self._prediction_rate()) / 3600
        size, has_measured_memory = self._step_memory(nearest, ranks, micro_batch)
        if not speeds.is_gpu:
            size, has_measured_memory = self._host_memory(
                nearest, ranks, steps, size, has_measured_memory=has_measured_memory
            )
        return PlacementPlan(
            nodes=nodes,
            ranks_per_node=ranks_per_node,
            micro_batch=micro_batch,
            steps=steps,
            step_seconds=step_seconds,
            memory_gb=size / 1e9,
            hours=hours,
            gpu_hours=hours * ranks,
            jobs=self._count_jobs(hours),
            basis={
                "steps": "counted" if is_counted else "estimated",
                "memory_gb": "measured" if is_measured and has_measured_memory else "estimated",
                "hours": "measured" if is_measured else "estimated",
            },
        )

    def _micro_batch(self, timing: TimedPlacement, ranks: int) -> int:
        """Return the size of a rank's largest micro-batch, given the nearest timed placement."""
        train, speeds = self.config.train, self.speeds
        budget = 1e9 * train.memory_gb if train.memory_gb else speeds.rank_bytes
        if train.micro_batch == "auto" and speeds.is_exact and (self.trial or not train.memory_gb):
            # What training chose on these devices is better than an estimate of its choice.
            if timing.micro_batch and timing.micro_batch < timing.global_batch:
                train = train.model_copy(update={"micro_batch": timing.micro_batch})
            elif math.ceil(train.global_batch / ranks) <= timing.samples_at_once:
                budget = None
        return memory.samples_at_once(self.work, train, ranks, budget, is_gpu=speeds.is_gpu)

    def _prediction_rate(self) -> float:
        """Return a rank's operations per second in prediction: as measured, or as in training."""
        if self.trial and self.trial.prediction_flops_per_second:
            return self.trial.prediction_flops_per_second
        timing = self.speeds.nearest(1, 1, self.config.train)
        return max(1, self.work.sample_flops) / timing.sample_seconds

    def _step_memory(
        self, timing: TimedPlacement, ranks: int, micro_batch: int
    ) -> tuple[float, bool]:
        """Return a rank's peak bytes in a step, and whether they rest on a measurement.

        A measurement of another placement is corrected by the difference between the estimates.
        """
        tensors = memory.step_bytes(self.work, self.config.train, ranks, micro_batch)
        if not (self.speeds.is_exact and timing.peak_memory_mb):
            return tensors, False
        timed = self.config.train.model_copy(update={"engine": timing.engine})
        estimate = memory.step_bytes(self.work, timed, timing.ranks, timing.samples_at_once)
        measured_bytes = 2**20 * timing.peak_memory_mb
        # An estimate that was too high is scaled down, as subtracting could go below zero.
        return max(
            measured_bytes + tensors - estimate, tensors * min(1, measured_bytes / estimate)
        ), True

    def _host_memory(
        self,
        timing: TimedPlacement,
        ranks: int,
        steps: int,
        step_bytes: float,
        *,
        has_measured_memory: bool,
    ) -> tuple[float, bool]:
        """Return the peak bytes of the largest rank without a GPU, and whether they were measured.

        Besides a step's `step_bytes`, the rank holds its cache of slices and validation's volumes.
        """
        config, cohort, prediction, trial = self.config, self.cohort, self.prediction, self.trial
        share = slice_cache.SHARE_OF_FREE_MEMORY * (self.speeds.rank_bytes or math.inf)
        cached = partial(
            memory.cache_bytes, cohort, config, limit=min(slice_cache.MAX_BYTES, share)
        )
        cache = cached(steps * config.train.global_batch / ranks)
        is_calibrated = bool(prediction.calibration_flops)
        validates = cohort.scans("val") and (config.train.validation_slices or is_calibrated)
        predicts_volume = validates and (prediction.slice_flops is None or is_calibrated)
        volume = prediction.volume_bytes if predicts_volume else 0
        if trial and has_measured_memory:
            cache = max(0, cache - cached(trial.steps * timing.global_batch / timing.ranks))
            if validates and trial.prediction_bytes:
                volume = trial.prediction_bytes - trial.step_bytes
            has_measured_memory = cohort.is_stored and bool(
                trial.prediction_bytes or not predicts_volume
            )
            return step_bytes + volume + cache, has_measured_memory
        # Rank 0 holds a checkpoint twice while it writes the file.
        extra = volume + cache + 2 * memory.checkpoint_bytes(self.work)
        return step_bytes + extra + (0 if has_measured_memory else self.process_bytes), False

    def _count_jobs(self, hours: float) -> int | None:
        """Return the number of jobs that a training takes under the profile's time limit."""
        if not self.profile or not (minutes := self.profile.resources("train").time):
            return None
        usable_seconds = 60 * minutes - min(self.profile.warning_seconds, 30 * minutes)
        return math.ceil(3600 * hours / usable_seconds)

    def scan_seconds(self, *, has_gpu_scorer: bool) -> float:
        """Return the time to predict and score one scan.

        Args:
            has_gpu_scorer: Whether LPIPS was timed on a CPU, but will run on a GPU.
        """
        settings, prediction = self.config.eval, self.prediction
        flops = prediction.volume_flops * (2 if settings.lesions else 1)
        flops += prediction.interval_test_flops
        if not settings.whole_volume:
            flops = prediction.flops_for(len(prediction.scan.kept[:: settings.slice_stride]))
        scoring = self.scoring.seconds - (self.scoring.lpips_seconds if has_gpu_scorer else 0)
        return flops / self._prediction_rate() + scoring

    def evaluation_bytes(self) -> float:
        """Return the size of the evaluation's tables, example slices and report."""
        split = self.config.eval.split
        shown = min(_SCANS_IN_REPORT, self.cohort.subjects[split])
        return (
            self.cohort.scans(split) * self.scoring.table_bytes + shown * self.scoring.report_bytes
        )

    def run_bytes(self, plan: PlacementPlan) -> float:
        """Return the size of a finished run's checkpoints, model, metrics and preview images."""
        train, steps = self.config.train, plan.steps
        intervals = train.validate_every, train.checkpoint_every
        # A checkpoint is written at every multiple of either interval, at the end, and whenever
        # `checkpoint_minutes` pass without one.
        before_end = [(steps - 1) // interval for interval in (*intervals, math.lcm(*intervals))]
        written = before_end[0] + before_end[1] - before_end[2] + 1
        gap_minutes = min(steps, *intervals) * plan.step_seconds / 60
        written += int(gap_minutes / train.checkpoint_minutes) * max(1, steps // min(intervals))
        validated = min(train.validation_slices, self.cohort.scans("val"), MAX_PICTURES)
        # Besides the newest, a run keeps the best one, and the same from before a decay began.
        kinds = (2 if validated else 1) * (2 if train.decay_start or train.halve_at else 1)
        checkpoints = min(written, train.keep_checkpoints + kinds - 1)
        pictures = math.ceil(steps / train.validate_every) * validated * _PICTURES_PER_PREVIEW_ROW
        return (
            checkpoints * memory.checkpoint_bytes(self.work)
            + 4 * self.work.parameters
            + steps * _METRICS_ROW_BYTES
            + pictures * self.scoring.picture_bytes
        )
