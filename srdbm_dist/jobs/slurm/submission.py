"""Submitting a chain of dependent jobs to Slurm, so that either all are queued or none is.

This module calls sbatch itself, because submitit would lose a job whose answer timed out.
"""

import re
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from submitit.core.utils import DelayedSubmission

from srdbm_dist.errors import SrdbmError, UserError, describe
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.ledger import LaunchedJob, record_launch
from srdbm_dist.jobs.slurm.allocation import Allocation, clusters_option
from srdbm_dist.jobs.slurm.batch_script import BatchScript
from srdbm_dist.jobs.slurm.cluster_info import ClusterInfo
from srdbm_dist.jobs.slurm.commands import (
    RETRY_SECONDS,
    SlurmController,
    SlurmError,
    SlurmNoAnswerError,
    require_slurm,
    run_slurm_command,
)
from srdbm_dist.jobs.slurm.job_env import ExportedEnv, sbatch_environment
from srdbm_dist.jobs.slurm.profile import Profile
from srdbm_dist.jobs.slurm.snapshot import take_snapshot
from srdbm_dist.jobs.slurm.task import run_slurm_task
from srdbm_dist.jobs.states import JobState
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import atomic_write, write_bytes

IDLE_GPUS_WARNING = (
    "The partition has GPUs, but this torch is built without CUDA, so training uses the CPU. "
    "Install a CUDA build, or set train.gpus to 0 in the profile."
)
_TOO_MANY_JOBS = re.compile("MaxSubmit|SubmitJobs")
_NODES_UNAVAILABLE = re.compile("node.* not available")
_MAX_SUBMISSION_TRIES = 3


class _JobRefusedError(UserError):
    """The error raised when sbatch rejects a job, in a test or in a real submission."""


@dataclass(frozen=True)
class SlurmSubmitter:
    """The submitter that builds batch scripts for jobs, checks them with Slurm and queues them.

    Attributes:
        profile: The site profile, which says what resources each kind of job requests.
        exported_env: The environment variables that the jobs must receive.
        is_dry_run: Whether the scripts are only to be printed. Slurm then need not be reachable.
        cluster_infos: A cache of each cluster's partitions and limits, by the value of --clusters.
    """

    profile: Profile
    exported_env: ExportedEnv
    is_dry_run: bool = False
    clusters: dict[str | None, ClusterInfo] = field(default_factory=dict)

    def build_script(self, job: Job, launch_id: str = "") -> BatchScript:
        """Build the batch script of a job, with its resources and array size fitted to the cluster.

        Args:
            job: The job to run.
            launch_id: A suffix that makes the Slurm job name unique to one submission.
        """
        resources = self.profile.resources(job.kind)
        cluster_info = self._cluster_info(clusters_option(resources))
        job = replace(job, array_size=cluster_info.limit_array_size(job.array_size))
        allocation = Allocation.for_job(job, resources, cluster_info, self.exported_env)
        name = "-".join(filter(None, ("srdbm", job.name, launch_id)))
        script = BatchScript(job, self.profile, allocation, self.exported_env, name)
        if self.is_dry_run:  # which never gets as far as `check_jobs`
            self._check_limits(script)
        return script

    def _controller(self, cluster: str | None) -> SlurmController:
        """Return a client for a cluster's controller, which in a dry run does not retry."""
        return SlurmController(cluster, 0 if self.is_dry_run else self.profile.controller_seconds)

    def _cluster_info(self, clusters: str | None) -> ClusterInfo:
        """Return a cluster's partitions and limits, asking Slurm only the first time.

        If several clusters are named, the result is empty, because Slurm picks one of them only
        when it receives the job.
        """
        if clusters not in self.clusters:
            try:
                is_single = clusters != "all" and "," not in (clusters or "")
                self.clusters[clusters] = (
                    ClusterInfo.query(self._controller(clusters)) if is_single else ClusterInfo()
                )
            except SlurmError as error:
                if not self.is_dry_run:
                    raise SlurmError(f"Nothing is queued: Slurm cannot be asked. {error}") from None
                log.warning("The scripts are not fitted to the site's partitions. %s", error)
                self.clusters[clusters] = ClusterInfo()
        return self.clusters[clusters]

    def check_jobs(self, jobs: Sequence[Job], after: Sequence[JobState]) -> list[Job]:
        """Check each job against the user's limits and with `sbatch --test-only`, queueing none.

        All jobs are checked before any is queued, because an impossible job can wait for ever.

        Args:
            jobs: The jobs that are to be submitted.
            after: The queued jobs that they will wait for, which must be on the same cluster.

        Returns:
            The jobs, with their arrays reduced to a size that the cluster allows.

        Raises:
            UserError: If Slurm is not installed or would refuse a job, or if the jobs would be on
                different clusters.
            SlurmError: If Slurm cannot be asked.
        """
        require_slurm()
        cluster_options = {clusters_option(self.profile.resources(job.kind)) for job in jobs}
        choices = {cluster for name in cluster_options for cluster in (name or "").split(",")}
        is_elsewhere = any((job.cluster or "") not in choices for job in after)
        if len(cluster_options) > 1 or (is_elsewhere and "all" not in choices):
            raise UserError(
                "A Slurm job cannot wait for one on another cluster. Give `clusters` once, in the "
                "profile's defaults.options, or run each stage when the one before has ended."
            )
        if any(map(self.leaves_gpus_idle, jobs)):
            log.warning("%s", IDLE_GPUS_WARNING)
        return [self._check_job(job) for job in jobs]

    def leaves_gpus_idle(self, job: Job) -> bool:
        """Return whether a training job requests no GPUs only because torch has no CUDA."""
        return self.build_script(job).allocation.leaves_gpus_idle(
            job, self.profile.resources(job.kind)
        )

    def _check_job(self, job: Job) -> Job:
        """Test one job with sbatch, and return it with an array size that Slurm accepts."""
        script = self.build_script(job)
        job, options = script.job, script.allocation.options
        self._check_limits(script)
        try:
            self._controller(None).run(
                "sbatch",
                "--test-only",
                stdin=script.render(),
                variables=sbatch_environment(options),
            )
        except SlurmNoAnswerError as error:
            raise SlurmError(f"Nothing is queued: Slurm cannot be asked. {error}") from None
        except SlurmError as error:
            if _TOO_MANY_JOBS.search(str(error)) and job.array_size > 1:
                return self._check_job(_halve_array(job))
            # Unlike a real submission, --test-only ignores nodes that are drained or down.
            if not (
                _NODES_UNAVAILABLE.search(str(error)) and script.allocation.waits_for_nodes(job)
            ):
                raise _JobRefusedError(
                    f"Slurm would not run {job.describe()}. {_explain_refusal(job, error)}"
                ) from None
            log.warning("The %s job may wait for nodes that are out of service.", job.name)
        return job

    def _check_limits(self, script: BatchScript) -> None:
        """Refuse a job that a limit of its QOS or its account would keep waiting for ever."""
        job, options = script.job, script.allocation.options
        if not (reason := script.allocation.broken_limit(job)):
            return
        if self._cluster_info(options.get("clusters")).may_rewrite_jobs and "qos" not in options:
            condition = "Unless your site gives it another QOS, Slurm will never run"
            log.warning("%s %s. %s", condition, job.describe(), reason)
        else:
            raise UserError(f"Slurm would never run {job.describe()}. {reason}")

    def submit(
        self, jobs: Sequence[Job], after: Sequence[JobState], behind: Sequence[JobState] = ()
    ) -> JobState:
        """Queue a chain of jobs on Slurm, each waiting for the one before, and return the last.

        If Slurm refuses a job, the chain's earlier jobs are cancelled. If the reason is the user's
        limit on submitted jobs, the chain is tried again with arrays of half the size.

        Args:
            jobs: The jobs, in the order in which they must run.
            after: The queued jobs that must succeed before the first job starts.
            behind: The queued jobs that must have ended, in whatever way, before it starts.

        Raises:
            UserError: If Slurm refused a job.
            SlurmError: If Slurm stopped answering. Some of the jobs may then be queued.
        """
        for folder in {job.code_folder for job in jobs}:
            take_snapshot(folder)
        while True:
            try:
                return self._submit_chain(jobs, after, behind)
            except _JobRefusedError as error:
                if not _TOO_MANY_JOBS.search(str(error)) or all(j.array_size == 1 for j in jobs):
                    raise
                log.info("The job arrays exceed your limit on submitted jobs. Trying smaller ones.")
                jobs = [_halve_array(job) for job in jobs]

    def _submit_chain(
        self, jobs: Sequence[Job], after: Sequence[JobState], behind: Sequence[JobState]
    ) -> JobState:
        """Try once to record and queue a chain of jobs, and cancel them all if one is refused."""
        launch_id = uuid.uuid4().hex[:8]
        scripts = [self.build_script(job, launch_id) for job in jobs]
        awaited = [*after, *behind]
        cluster = awaited[0].cluster if awaited else scripts[0].allocation.options.get("clusters")
        cluster_name = self._cluster_info(cluster).settings.get("ClusterName")
        entries = [
            LaunchedJob.from_job(s.job, slurm_name=s.name, cluster=cluster, home=cluster_name)
            for s in scripts
        ]
        # Record the names first, so that `status` and `cancel` find a job even if its id is lost.
        for script, entry in zip(scripts, entries, strict=True):
            record_launch(script.job.folder, entry)
        after_ids = [str(job.slurm_id) for job in after]
        behind_ids = [str(job.slurm_id) for job in behind]
        try:
            for script, entry in zip(scripts, entries, strict=True):
                text = script.render(after_ids, behind_ids)
                job_id, _, chosen_cluster = self._submit_script(script, text, cluster).partition(
                    ";"
                )
                cluster = chosen_cluster or cluster
                entry.slurm_id, entry.cluster = job_id, cluster
                after_ids, behind_ids = [job_id], []
                record_launch(script.job.folder, entry)
        except SlurmNoAnswerError as error:
            raise SlurmError(
                f"Slurm stopped answering, and may have queued only some of the jobs. {error}\n"
                "Run the command again to queue the rest, or end them with `srdbm cancel`."
            ) from None
        except BaseException as error:
            self._cancel_and_wait([script.name for script in scripts], cluster, error)
            raise
        for script, entry in zip(scripts, entries, strict=True):
            log.info("Queued job %s, %s", entry.slurm_id, script.job.describe())
        return JobState(entry.name, "queued", entry.slurm_id, cluster=entry.cluster)

    def _submit_script(self, script: BatchScript, text: str, cluster: str | None) -> str:
        """Write a job's script and pickled call, and submit the script so that it is queued once.

        If sbatch gets no answer, the job is looked up by name before it is submitted again.

        Returns:
            The Slurm job id, followed by ";CLUSTER" if Slurm names a cluster.
        """
        path, controller = script.call_file.with_suffix(".sh"), self._controller(cluster)
        with atomic_write(script.call_file) as partial:
            DelayedSubmission(run_slurm_task, script.job, self.profile.port).dump(partial)
        write_bytes(path, text.encode(errors="surrogateescape"))
        command = [
            "sbatch",
            "--parsable",
            *([f"--clusters={cluster}"] if cluster else []),
            str(path),
        ]
        for attempt in range(_MAX_SUBMISSION_TRIES):
            try:
                output = run_slurm_command(
                    *command, variables=sbatch_environment(script.allocation.options)
                )
            except SlurmNoAnswerError as error:
                unanswered = error
            except SlurmError as error:
                why = _explain_refusal(script.job, error)
                raise _JobRefusedError(f"Slurm refused the {script.job.name} job. {why}") from None
            else:
                if match := re.search(r"(?m)^\d+(;\S+)?$", output):  # a site may print more
                    if attempt:  # an unanswered earlier try may have queued a duplicate
                        ids = {entry.id for entry in controller.queue([script.name])}
                        for duplicate in ids - {match[0].partition(";")[0]}:
                            controller.run("scancel", duplicate)
                    return match[0]
                unanswered = SlurmNoAnswerError(f"sbatch gave no job id: {output.strip()}")
            # A busy controller handles its backlog in any order, so the job may appear only later.
            for pause in (0, RETRY_SECONDS, RETRY_SECONDS):
                time.sleep(pause)
                if arrived := controller.queue([script.name]):
                    return arrived[0].id
        raise unanswered

    def _cancel_and_wait(self, names: list[str], cluster: str | None, cause: BaseException) -> None:
        """Cancel the named jobs after a failed submission, and wait until they have ended.

        Jobs that have ended neither count towards the user's limit nor write any more files.

        Args:
            names: The Slurm job names.
            cluster: The cluster that has the jobs, or None for this machine's own cluster.
            cause: The error that ended the submission, to be reported if cancelling fails too.
        """
        controller = self._controller(cluster)
        deadline = time.monotonic() + controller.patience
        try:
            while ids := {entry.id for entry in controller.queue(names) if entry.is_active}:
                if time.monotonic() > deadline:
                    raise SlurmError(f"{', '.join(ids)} did not end.")
                controller.run("scancel", *sorted(ids, key=int, reverse=True))
                time.sleep(0.5)
        except SlurmError as error:
            raise (UserError if isinstance(cause, UserError) else SrdbmError)(
                f"{describe(cause)}\nThe jobs already queued could not be cancelled: {error}\n"
                "End them with `srdbm cancel`."
            ) from None


def _halve_array(job: Job) -> Job:
    """Return a copy of a job with half as many array tasks, but at least one."""
    return replace(job, array_size=max(1, job.array_size // 2))


def _explain_refusal(job: Job, error: SlurmError) -> str:
    """Return sbatch's reason for refusing a job, followed by advice on what to change."""
    if _TOO_MANY_JOBS.search(str(error)):
        return f"{error}\nYou are at your limit on submitted jobs. Run this when others have ended."
    return (
        f"{error}\nCheck --nodes, --ranks-per-node and the profile's `{job.kind}` section; "
        "--dry-run shows the scripts."
    )
