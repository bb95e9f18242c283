"""Recording in a run's `run.json` what was asked for, and which code and jobs did the work."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.version import code_digest, code_version

if TYPE_CHECKING:  # a job is planned without importing torch
    from srdbm_dist.training.engine.distributed import Ranks


def record_request(run: RunFolder, config: Config, register: str | None) -> None:
    """Save the settings and the name to register under, in a run that will start or continue.

    The command that plans a job calls this function, and the job calls it again.
    """
    run.claim(config)
    if register:
        run.update_metadata(register=register)


def record_job(
    run: RunFolder, store: Store, config: Config, ranks: "Ranks", job_tags: Mapping[str, str]
) -> None:
    """Record the code version and the job's tags in the run folder.

    This is done before training starts, so that even a failed start can be traced to its code and
    its job. The tag `code_digests` lists every version of the code that has worked on the run.
    Every rank must call this function.
    """
    if not ranks.is_main:
        return
    earlier_tags = run.read_metadata().get("tags", {})
    digests = [*filter(None, earlier_tags.get("code_digests", "").split(",")), code_digest()]
    code_tags = {
        "code_version": code_version(),
        "code_digest": code_digest(),
        "code_digests": ",".join(dict.fromkeys(digests)),
    }
    run.update_metadata(tags=earlier_tags | code_tags | dict(job_tags))
