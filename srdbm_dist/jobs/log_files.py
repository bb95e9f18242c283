"""Where logs are, and what they say of tasks that could not record their own end."""

import re
from pathlib import Path

_TAIL_BYTES = 65536
# A requeued job appends to its log, and only its last start counts. The second is format 1's.
_START = re.compile(r"(?:srdbm: starting job|Starting with JobEnv).*")
_SLURMS_OWN = re.compile(r"(\[.*\] )?(srun|slurmstepd\S*|srdbm|error: \*\*\*):? ")
# Most telling first.
_CLUES = {
    r"((?:^.*\n)?)srdbm: a setup line failed (.*)": "The profile's `setup` failed {1}\n{0}",
    r"srdbm: cannot requeue: (.*)": "It was stopped, and could not requeue: {0}",
    r"oom[-_]kill|Out Of Memory": "It ran out of memory. Raise `memory` in the profile.",
    r"^Timeout \(": "A rank made no progress for train.stall_seconds; the log shows where it hung.",
    r"DUE TO TIME LIMIT": "It hit its time limit. Raise the profile's `warning_seconds`.",
    r"DUE TO PREEMPTION": "It was preempted, and not requeued. Run the command again to continue.",
    r"DUE TO NODE FAILURE": "Its node failed.",
    r"(task \d+: (?:Killed|Segmentation fault|Aborted|Bus error))": "A task died ({0}).",
}


def slurm_logs(folder: Path, job_id: str | None) -> list[Path]:
    return sorted(folder.glob(f"{job_id}_*_log.out")) if job_id else []


def local_log(folder: Path, job: str) -> Path:
    return folder / f"{job}.log"


def clue(logs: list[Path]) -> tuple[str, Path] | None:
    texts = {log: _last_start(log) for log in logs}
    for pattern, cause in _CLUES.items():
        for log, text in texts.items():
            if found := re.search(pattern, text, re.MULTILINE):
                return cause.format(*found.groups()).strip(), log
    return None


def last_words(logs: list[Path]) -> tuple[str, Path] | None:
    """The tasks' last line if there is one, as Slurm's only say that they ended."""
    texts = {log: [line.strip() for line in _last_start(log).splitlines()] for log in logs}
    for log, lines in texts.items():
        if own := [line for line in lines if line and not _SLURMS_OWN.match(line)]:
            return own[-1], log
    said = ((line, log) for log, lines in texts.items() for line in lines if "error" in line)
    return next(said, None)


def _last_start(log: Path) -> str:
    if not log.exists():
        return ""
    with log.open("rb") as file:
        file.seek(max(0, log.stat().st_size - _TAIL_BYTES))
        return _START.split(file.read().decode(errors="replace"))[-1]
