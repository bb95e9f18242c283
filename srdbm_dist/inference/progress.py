"""The record of which results a prediction job will write, from which its progress is read."""

import os
from collections.abc import Iterable
from pathlib import Path

from srdbm_dist.jobs.job import JOBS_FOLDER, FolderProgress
from srdbm_dist.utils.files import read_json, write_json

_RESULT_LIST = Path(JOBS_FOLDER, "predictions.json")


def job_folder_beside(result: Path) -> Path:
    """Return the folder for the logs and records of a job that writes one result file."""
    return result.with_name(f"{result.name}.srdbm")


def record_expected_results(folder: Path, results: Iterable[Path]) -> None:
    """Write the list of the files that the prediction job in `folder` will make."""
    names = [os.path.relpath(result, folder) for result in results]
    write_json(folder / _RESULT_LIST, {"results": names})


def holds_prediction(folder: Path) -> bool:
    """Return whether a prediction job has been started in a folder."""
    return (folder / _RESULT_LIST).exists()


def prediction_progress(folder: Path) -> FolderProgress:
    """Count how many of a prediction job's scans have a result so far."""
    results = read_json(folder / _RESULT_LIST)["results"]
    done = sum((folder / name).exists() for name in results)
    return FolderProgress(done / len(results), f"{done} of {len(results)} scans have a result")
