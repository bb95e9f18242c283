"""The scaling study: measurements, projections and costs."""

import psutil
import pytest

from srdbm_dist import load_config
from srdbm_dist.experiments.scaling.study import (
    compute_rates,
    largest_efficient_placement,
    project_step_times,
)
from srdbm_dist.planning.plan import plan_run
from tests.forkserver import run_forked, run_script_forked
from tests.support import MICRO, read_csv, start, tracked_runs, wait_until

MEASURED = {
    "engine": "ddp",
    "ranks": 8,
    "global_batch": 32,
    "data_seconds": 0.0,
    "compute_seconds": 0.4,
    "communication_seconds": 0.05,
    "gradient_bytes": 125_000_000,
}


def test_the_projection_is_a_ring_at_the_links_speed():
    # One gigabit of gradients crosses a 10 Gbit/s link twice, less each rank's own 64th.
    weak = list(project_step_times([MEASURED], "weak", 10, micro_batch=2))
    assert [(row["ranks"], row["global_batch"]) for row in weak] == [(16, 64), (32, 128), (64, 256)]
    assert weak[-1]["step_seconds"] == pytest.approx(0.4 + 0.2 * 63 / 64)
    strong = list(project_step_times([MEASURED], "strong", 10, micro_batch=2))
    assert [(row["ranks"], row["compute_seconds"]) for row in strong] == [(16, 0.2), (32, 0.1)]
    assert (
        next(project_step_times([MEASURED], "weak", 1000, micro_batch=2))["communication_seconds"]
        == 0.05
    )
    zero3 = list(project_step_times([MEASURED | {"engine": "zero3"}], "weak", 10, micro_batch=2))
    assert zero3[-1]["communication_seconds"] == pytest.approx(0.6 * 63 / 64)


def test_the_cost_of_a_run_and_the_largest_placement_that_is_worth_it():
    seconds = {1: 4, 2: 2.6, 4: 1.25, 8: 1}
    rows = [
        {"source": "measured", "ranks": ranks, "global_batch": 8, "step_seconds": step}
        for ranks, step in seconds.items()
    ]
    rows[2]["repeated_step_seconds"] = [2, 1.25, 1]
    rows = [row | compute_rates(row, rows[0], 7200, None) for row in rows]
    assert [row["gpu_hours"] for row in rows] == pytest.approx([1, 1.3, 1.25, 2])
    assert (rows[2]["slices_per_second_low"], rows[2]["slices_per_second_high"]) == (4, 8)
    assert largest_efficient_placement(rows)["ranks"] == 4
    assert compute_rates(rows[3], rows[0], None, 30)["gpu_hours"] == 4


@pytest.mark.integration
@pytest.mark.slow
def test_a_failed_placement_stops_no_other_and_is_tried_again(store, tmp_path):
    command = ("scale", store, "--out", "study", "-c", MICRO, "--ranks-per-node", "1,2")
    command += ("--modes", "strong", "--steps", 2)
    process = start(*command, log=tmp_path / "log")
    wait_until(lambda: list(tmp_path.glob("study/jobs/ddp-1x1-batch6.0.json")))
    (rank,) = [
        c for c in psutil.Process(process.pid).children() if "spawn_main" in str(c.cmdline())
    ]
    rank.kill()
    assert process.wait(200) == 1
    failed, measured, *_ = read_csv(tmp_path / "study/scaling.csv")
    assert "SIGKILL" in failed["cause"] and measured["source"] == "measured"
    run_forked(*command)
    first, second, *_ = read_csv(tmp_path / "study/scaling.csv")
    assert first["source"] == "measured" and second["step_seconds"] == measured["step_seconds"]


@pytest.mark.integration
@pytest.mark.slow
def test_the_campaign_measures_plots_and_tracks(store, client, tmp_path):
    command = (store, "--out", "study", "--presets", MICRO, "--engines", "ddp")
    command += ("--ranks-per-node", "1,2", "--steps", 3, "tracking.enabled=true")
    run_script_forked("launch/scaling_study.py", *command)
    rows = read_csv(tmp_path / "study/micro/scaling.csv")
    measured = [row for row in rows if row["source"] == "measured"]
    assert [(r["mode"], r["ranks"], r["global_batch"]) for r in measured] == [
        ("strong", "1", "6"), ("strong", "2", "6"), ("weak", "1", "6"), ("weak", "2", "12"),
    ]  # fmt: skip
    for row in measured:
        parts = [float(row[f"{part}_seconds"]) for part in ("data", "compute", "communication")]
        assert min(parts) > -1e-12 and float(row["peak_memory_mb"]) > 100
        assert float(row["slices_per_second"]) == pytest.approx(
            int(row["global_batch"]) / sum(parts)
        )
        low, high = (float(row[f"slices_per_second_{end}"]) for end in ("low", "high"))
        assert low < float(row["slices_per_second"]) < high
    one, two = (float(row["slices_per_second"]) for row in measured[2:])
    assert float(measured[3]["efficiency"]) == pytest.approx(two / (2 * one))
    assert (rows[-1]["source"], rows[-1]["ranks"]) == ("projection", "64")
    plan = plan_run(store, load_config(MICRO), measured="study/micro", ranks_per_node=2)
    assert (plan.step_seconds, plan.basis["hours"]) == (
        float(measured[1]["step_seconds"]),
        "measured",
    )
    assert (tmp_path / "study/micro/scaling.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "study/scaling.md").read_text().count("| micro |") == 4
    (tracked,) = tracked_runs(client)
    history = client.get_metric_history(tracked.info.run_id, "ddp/weak/slices_per_second")
    assert {metric.step: metric.value for metric in history} == pytest.approx({1: one, 2: two})

    run_script_forked("launch/scaling_study.py", *command)
    assert read_csv(tmp_path / "study/micro/scaling.csv") == rows
