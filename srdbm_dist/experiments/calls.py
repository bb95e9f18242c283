"""What each job runs. Imports wait until the call, when threads and signals have been set up."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from srdbm_dist.config.schema import Config
from srdbm_dist.jobs.job import Task
from srdbm_dist.jobs.states import recorded_states
from srdbm_dist.tracking.receipts import RESULT_RECEIPT, is_received

if TYPE_CHECKING:
    from srdbm_dist.data.preparation.planning import Plan
    from srdbm_dist.evaluation.comparison.request import Comparison
    from srdbm_dist.evaluation.request import Request
    from srdbm_dist.experiments.scaling.study import Point, Study
    from srdbm_dist.inference.output_grid import Options
    from srdbm_dist.inference.output_paths import Item
    from srdbm_dist.training.fine_tuning import Parent


def prepare(plan: "Plan", task: Task) -> None:
    from srdbm_dist.data.preparation.prepare import prepare_share

    prepare_share(plan, task.index, task.count)


def finalise(plan: "Plan", task: Task) -> None:
    from srdbm_dist.data.preparation.prepare import finalise

    finalise(plan)


def train(
    store: Path,
    out: Path,
    config: Config,
    register: str | None,
    parent: "Parent | None",
    task: Task,
) -> None:
    from srdbm_dist.training.train import train_run

    train_run(store, out, config, register, task.should_stop, task.will_continue, task.tags, parent)


def train_and_score(train: Callable[[Task], None], request: "Request", task: Task) -> None:
    from srdbm_dist.evaluation.scoring import score_share

    train(task)
    if task.index == 0 and not request.is_complete:
        score_share(request, 0, 1, task.should_stop)
        gather(request, task)


def in_turn(*actions: Callable[[], None]) -> None:
    for action in actions:
        action()


def evaluate(request: "Request", task: Task) -> None:
    from srdbm_dist.evaluation.scoring import score_share

    if not request.is_complete:
        score_share(request, task.index, task.count)


def gather(request: "Request", task: Task) -> None:
    from srdbm_dist.evaluation.aggregation import gather

    if not request.is_complete:  # a job may be requeued just as it ends
        gather(request, task.tags)


def track(request: "Request") -> None:
    if request.config.tracking.enabled and not is_received(request.out / RESULT_RECEIPT):
        from srdbm_dist.evaluation.aggregation import track

        track(request)


def predict(
    model: Path | str, items: list["Item"], config: Config, options: "Options", task: Task
) -> None:
    from srdbm_dist.inference.batch_prediction import predict_items
    from srdbm_dist.inference.loading import open_model
    from srdbm_dist.inference.predict import Predictor

    predictor = Predictor(open_model(model, config), config, options)
    predict_items(predictor, items[task.index :: task.count])


def compare(comparison: "Comparison", task: Task) -> None:
    from srdbm_dist.evaluation.comparison.compare import write_comparison

    write_comparison(comparison)


def measure_point(study: "Study", point: "Point", task: Task) -> None:
    from srdbm_dist.experiments.scaling.throughput import measure_point

    measure_point(study, point)


def report_scaling(study: "Study", task: Task) -> None:
    from srdbm_dist.experiments.scaling.report import write_scaling_report

    causes = {job.name: job.detail or job.state for job in recorded_states(study.out)}
    write_scaling_report(study, causes, task.tags)


def report_sweep(out: Path, task: Task) -> None:
    from srdbm_dist.experiments.sweep.summary import conclude

    conclude(out)


def accept(result: Path, phantoms: Path, store: Path, config: Config, task: Task) -> None:
    from srdbm_dist.operations.doctor import acceptance_test

    acceptance_test.accept(acceptance_test.Acceptance(result, phantoms, store, config))
