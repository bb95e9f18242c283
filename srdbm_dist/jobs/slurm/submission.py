"""Queueing a chain of jobs on Slurm: all of it, or none."""

import re
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from submitit.core.utils import DelayedSubmission

from srdbm_dist.errors import SrdbmError, UserError, describe
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.ledger import Launched, record_launch
from srdbm_dist.jobs.slurm.allocation import Allocation, clusters_of
from srdbm_dist.jobs.slurm.batch_script import Script
from srdbm_dist.jobs.slurm.cluster_info import Site
from srdbm_dist.jobs.slurm.commands import (
    RETRY_SECONDS,
    Controller,
    SlurmError,
    Unanswered,
    ask,
    require_slurm,
)
from srdbm_dist.jobs.slurm.job_env import Carried, for_sbatch
from srdbm_dist.jobs.slurm.profile import Profile
from srdbm_dist.jobs.slurm.snapshot import take_snapshot
from srdbm_dist.jobs.slurm.task import work
from srdbm_dist.jobs.states import JobState
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import published, write_bytes

IDLE_GPUS = (
    "The partition has GPUs, but this torch is built without CUDA, so training uses the CPU. "
    "Install a CUDA build, or set train.gpus to 0 in the profile."
)
_TOO_MANY_JOBS = re.compile("MaxSubmit|SubmitJobs")
_NO_NODES_NOW = re.compile("node.* not available")
_MOST_TRIES = 3


class _Refused(UserError):
    pass


@dataclass(frozen=True)
class Slurm:
    profile: Profile
    carried: Carried
    is_dry_run: bool = False
    sites: dict[str | None, Site] = field(default_factory=dict)

    def script(self, job: Job, launch: str = "") -> Script:
        wanted = self.profile.resources(job.kind)
        site = self._site(clusters_of(wanted))
        job = replace(job, array_size=site.fitting_array(job.array_size))
        allocation = Allocation.of(job, wanted, site, self.carried)
        name = "-".join(filter(None, ("srdbm", job.name, launch)))
        return Script(job, self.profile, allocation, self.carried, name)

    def _controller(self, cluster: str | None) -> Controller:
        return Controller(cluster, 0 if self.is_dry_run else self.profile.controller_seconds)

    def _site(self, clusters: str | None) -> Site:
        """Of several clusters, Slurm picks one only when it gets the job."""
        if clusters not in self.sites:
            try:
                is_one = clusters != "all" and "," not in (clusters or "")
                self.sites[clusters] = Site.of(self._controller(clusters)) if is_one else Site()
            except SlurmError as error:
                if not self.is_dry_run:
                    raise SlurmError(f"Nothing is queued: Slurm cannot be asked. {error}") from None
                log.warning("The scripts are not fitted to the site's partitions. %s", error)
                self.sites[clusters] = Site()
        return self.sites[clusters]

    def accepted(self, jobs: Sequence[Job], after: Sequence[JobState]) -> list[Job]:
        """Asks about every job before any is queued, as an impossible one can wait for ever.

        Returns them with arrays of a size that the site allows.
        """
        require_slurm()
        named = {clusters_of(self.profile.resources(job.kind)) for job in jobs}
        choices = {each for name in named for each in (name or "").split(",")}
        is_elsewhere = any((job.cluster or "") not in choices for job in after)
        if len(named) > 1 or (is_elsewhere and "all" not in choices):
            raise UserError(
                "A Slurm job cannot wait for one on another cluster. Give `clusters` once, in the "
                "profile's defaults.options, or run each stage when the one before has ended."
            )
        if any(map(self.leaves_gpus_idle, jobs)):
            log.warning("%s", IDLE_GPUS)
        return [self._accepted(job) for job in jobs]

    def leaves_gpus_idle(self, job: Job) -> bool:
        return self.script(job).allocation.leaves_gpus_idle(job, self.profile.resources(job.kind))

    def _accepted(self, job: Job) -> Job:
        script = self.script(job)
        job, options = script.job, script.allocation.options
        try:
            self._controller(None).ask(
                "sbatch", "--test-only", stdin=script.text(), variables=for_sbatch(options)
            )
        except Unanswered as error:
            raise SlurmError(f"Nothing is queued: Slurm cannot be asked. {error}") from None
        except SlurmError as error:
            if _TOO_MANY_JOBS.search(str(error)) and job.array_size > 1:
                return self._accepted(_halved(job))
            # The test, unlike a submission, leaves out nodes that are drained or down.
            if not (_NO_NODES_NOW.search(str(error)) and script.allocation.waits_for_nodes(job)):
                raise _Refused(
                    f"Slurm would not run {job.describe()}. {_why(job, error)}"
                ) from None
            log.warning("The %s job may wait for nodes that are out of service.", job.name)
        return job

    def submit(
        self, jobs: Sequence[Job], after: Sequence[JobState], behind: Sequence[JobState] = ()
    ) -> JobState:
        """Queue a chain of jobs, each waiting for the one before, and return the last.

        The first job waits for those in `after` to succeed, and for those in `behind` to end.
        """
        for folder in {job.code_folder for job in jobs}:
            take_snapshot(folder)
        while True:
            try:
                return self._submit_chain(jobs, after, behind)
            except _Refused as error:
                if not _TOO_MANY_JOBS.search(str(error)) or all(j.array_size == 1 for j in jobs):
                    raise
                log.info("That many tasks exceed your limit on jobs. Trying smaller arrays.")
                jobs = [_halved(job) for job in jobs]

    def _submit_chain(
        self, jobs: Sequence[Job], after: Sequence[JobState], behind: Sequence[JobState]
    ) -> JobState:
        launch = uuid.uuid4().hex[:8]
        scripts = [self.script(job, launch) for job in jobs]
        awaited = [*after, *behind]
        cluster = awaited[0].cluster if awaited else scripts[0].allocation.options.get("clusters")
        home = self._site(cluster).settings.get("ClusterName")
        entries = [
            Launched.of(s.job, slurm_name=s.name, cluster=cluster, home=home) for s in scripts
        ]
        # Before any is submitted: `status` and `cancel` find a job by name, even if its id is lost.
        for script, entry in zip(scripts, entries, strict=True):
            record_launch(script.job.folder, entry)
        after_ids, behind_ids = ([str(job.slurm_id) for job in each] for each in (after, behind))
        try:
            for script, entry in zip(scripts, entries, strict=True):
                text = script.text(after_ids, behind_ids)
                job_id, _, chosen = self._queue(script, text, cluster).partition(";")
                cluster = chosen or cluster
                entry.slurm_id, entry.cluster = job_id, cluster
                after_ids, behind_ids = [job_id], []
                record_launch(script.job.folder, entry)
        except Unanswered as error:
            raise SlurmError(
                f"Slurm stopped answering, and may have queued only some of the jobs. {error}\n"
                "Run the command again to queue the rest, or end them with `srdbm cancel`."
            ) from None
        except BaseException as error:
            self._withdraw([script.name for script in scripts], cluster, error)
            raise
        for script, entry in zip(scripts, entries, strict=True):
            log.info("Queued job %s, %s", entry.slurm_id, script.job.describe())
        return JobState(entry.name, "queued", entry.slurm_id, cluster=entry.cluster)

    def _queue(self, script: Script, text: str, cluster: str | None) -> str:
        """Returns the job's id, and after a semicolon its cluster, if Slurm names one."""
        path, controller = script.call_file.with_suffix(".sh"), self._controller(cluster)
        with published(script.call_file) as partial:
            DelayedSubmission(work, script.job, self.profile.port).dump(partial)
        write_bytes(path, text.encode(errors="surrogateescape"))
        command = [
            "sbatch",
            "--parsable",
            *([f"--clusters={cluster}"] if cluster else []),
            str(path),
        ]
        for tries in range(_MOST_TRIES):
            try:
                said = ask(*command, variables=for_sbatch(script.allocation.options))
            except Unanswered as error:
                unanswered = error
            except SlurmError as error:
                why = _why(script.job, error)
                raise _Refused(f"Slurm refused the {script.job.name} job. {why}") from None
            else:
                if found := re.search(r"(?m)^\d+(;\S+)?$", said):  # a site may print more
                    if tries:  # the lost one may have arrived after all
                        ids = {entry.id for entry in controller.queue([script.name])}
                        for twin in ids - {found[0].partition(";")[0]}:
                            controller.ask("scancel", twin)
                    return found[0]
                unanswered = Unanswered(f"sbatch gave no job id: {said.strip()}")
            # A busy controller works off its backlog in any order, so its first no is not final.
            for pause in (0, RETRY_SECONDS, RETRY_SECONDS):
                time.sleep(pause)
                if arrived := controller.queue([script.name]):
                    return arrived[0].id
        raise unanswered

    def _withdraw(self, names: list[str], cluster: str | None, cause: BaseException) -> None:
        """Returns when the jobs are gone, so that they neither count nor write any more."""
        controller = self._controller(cluster)
        deadline = time.monotonic() + controller.patience
        try:
            while ids := {entry.id for entry in controller.queue(names) if entry.is_active}:
                if time.monotonic() > deadline:
                    raise SlurmError(f"{', '.join(ids)} did not end.")
                controller.ask("scancel", *sorted(ids, key=int, reverse=True))
                time.sleep(0.5)
        except SlurmError as error:
            raise (UserError if isinstance(cause, UserError) else SrdbmError)(
                f"{describe(cause)}\nThe jobs before it could not be taken back: {error}\n"
                "End them with `srdbm cancel`."
            ) from None


def _halved(job: Job) -> Job:
    return replace(job, array_size=max(1, job.array_size // 2))


def _why(job: Job, error: SlurmError) -> str:
    if _TOO_MANY_JOBS.search(str(error)):
        return f"{error}\nYou are at your limit on submitted jobs. Run this when others have ended."
    return (
        f"{error}\nCheck --nodes, --ranks-per-node and the profile's `{job.kind}` section; "
        "--dry-run shows the scripts."
    )
