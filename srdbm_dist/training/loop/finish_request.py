"""The file `finish.json`, through which `srdbm finish` asks a run's job to end early.

A file reaches a job on any host and in any state, even one that is still queued.
"""

from typing import Self

from pydantic import BaseModel

from srdbm_dist.config.records import read_record, write_record
from srdbm_dist.config.sections import Count, FinalModel
from srdbm_dist.tracking.run_folder import RunFolder


class FinishRequest(BaseModel):
    """A request to end a run early.

    Attributes:
        run_id: The run's id. An extension changes the id, which withdraws the request.
        not_before: The step that the job had reached when the request was made. A job that is
            killed before it sees the request trains that far again.
        cooldown_steps: The steps over which to decay the learning rate to zero first.
        final_model: Which checkpoint becomes the model, or None to follow `train.final_model`.
        model_name: The name to register the model under, or None to keep the run's.
    """

    run_id: str
    not_before: Count = 0
    cooldown_steps: Count = 0
    final_model: FinalModel | None = None
    model_name: str | None = None

    @classmethod
    def read(cls, run: RunFolder) -> Self | None:
        """Return the request that applies to a run, or None if there is none."""
        if not run.finish_request.exists():
            return None
        request, _ = read_record(run.finish_request, cls, "Delete it, and run `srdbm finish`.")
        return request if request.run_id == run.read_metadata()["id"] else None

    def write(self, run: RunFolder) -> None:
        """Write the request into a run's folder, under the id that the run has now."""
        write_record(run.finish_request, self.model_dump() | {"run_id": run.read_metadata()["id"]})
