"""`srdbm plan` agrees with real runs, with hand calculations and with given measurements."""

import json
import math
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from srdbm_dist import load_config, load_model, prepare_store, train_model
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.experiments.scaling.study import timed_settings
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.flops import FlopCounter
from srdbm_dist.models.runtime.memory import measure_peak_memory
from srdbm_dist.planning import local_speed, trial
from srdbm_dist.planning.cohort import PlannedCohort
from srdbm_dist.planning.plan import plan_run
from srdbm_dist.planning.prediction_work import PredictionWork
from srdbm_dist.planning.workload import trace_workload
from srdbm_dist.training.engine.trainer import build_dataset, build_training_networks
from srdbm_dist.training.engine.trial_pass import run_trial_pass
from srdbm_dist.utils.files import write_json
from tests.messages import lines_naming
from tests.support import (
    ANY,
    MICRO,
    QUICK,
    SLAB,
    SPLITS,
    make_cohort,
    metrics_of,
    weights_of,
)

pytestmark = pytest.mark.integration

CPU = torch.device("cpu")
NO_VALIDATION = "train.validation_slices=0"  # so that the hours are those of the steps


def folder_bytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def plan(store, *settings, **options):
    return plan_run(store, load_config(SLAB, ["method.uncertainty=none", *settings]), **options)


@pytest.fixture(autouse=True)
def short_trial(monkeypatch):
    monkeypatch.setattr(trial, "MOST_STEPS", 0)


def test_the_plan_matches_the_run_and_writes_nothing(cli, store, trained):
    before = sorted(store.rglob("*"))
    output = cli("plan", store, "-c", MICRO, "--json")
    planned, _ = json.JSONDecoder().raw_decode(output)
    assert not list(Path().iterdir()) and sorted(store.rglob("*")) == before

    last = metrics_of(trained)[-1]
    assert planned["steps"] == last["step"]
    assert planned["parameters"] == sum(weights.size for weights in weights_of(trained).values())
    assert planned["store_gb"] == pytest.approx(folder_bytes(store) / 1e9)
    flops = 6 * last["flops_per_second"] / last["slices_per_second"]
    assert planned["gflop_per_step"] == pytest.approx(flops / 1e9, rel=0.02)
    assert planned["hours"] > 0 and planned["memory_gb"] > 0.1
    assert {planned["basis"][key] for key in ("hours", "memory_gb", "store_gb")} == {"measured"}
    assert [each["basis"]["hours"] for each in planned["placements"][1:]] == ["estimated"] * 2


def test_the_disk_of_a_run_counts_its_checkpoints(store):
    settings = ["network.width=48", "train.steps=4", "train.checkpoint_every=1", NO_VALIDATION]
    config = load_config(SLAB, [*settings, "train.keep_checkpoints=3"])
    expected = folder_bytes(train_model(store, "run", config)) / 1e9
    assert plan_run(store, config, gpu_tflops=1).run_gb == pytest.approx(expected, rel=0.02)


def test_a_larger_cohort_has_the_disk_and_the_epochs_of_a_real_one(store, tmp_path):
    (tmp_path / "scans").mkdir()
    manifest = make_cohort(tmp_path / "scans", SPLITS * 2)
    larger = prepare_store(manifest, "larger", load_config(MICRO))
    slices = sum(len(scan.kept) for scan in Store.open(larger).scans("train"))
    planned = plan(store, "train.epochs=7", "train.global_batch=4", subjects=12, gpu_tflops=1)
    assert planned.subjects == {"train": 6, "val": 2, "test": 4}
    assert planned.steps == math.ceil(7 * slices / 4) and planned.basis["steps"] == "estimated"
    assert planned.store_gb == pytest.approx(folder_bytes(larger) / 1e9, rel=0.05)


@given(size=st.integers(3, 400))
def test_every_subject_of_a_cohort_is_in_one_split_in_the_stores_proportions(store, size):
    subjects = PlannedCohort.of(Store.open(store), None, size).subjects
    assert sum(subjects.values()) == size
    assert all(abs(n - size * SPLITS.count(split) / 6) <= 1 for split, n in subjects.items())


def test_a_stated_speed_gives_the_hours_and_a_time_limit_the_jobs(store):
    Path("site.yaml").write_text("train: {gpus: 2, time: '1:03:00'}")  # an hour, and the warning
    settings = "train.steps=1e6", "train.global_batch=8", "train.micro_batch=auto", NO_VALIDATION
    planned = plan(store, *settings, on="site.yaml", nodes=2, gpu_tflops=1e-4, link_gbps=1e6)
    gpu_hours = 1e6 * planned.gflop_per_step / 0.1 / 3600
    shapes = [(each.nodes, each.ranks_per_node, each.micro_batch) for each in planned.placements]
    assert shapes == [(1, 1, 8), (1, 2, 4), (2, 2, 2), (4, 2, 1)]
    assert [each.gpu_hours for each in planned.placements] == pytest.approx([gpu_hours] * 4)
    assert (planned.hours, planned.jobs) == (pytest.approx(gpu_hours / 4), math.ceil(gpu_hours / 4))
    assert planned.basis["hours"] == planned.basis["memory_gb"] == "estimated"

    by_time = plan(store, "train.minutes=90", NO_VALIDATION, gpu_tflops=1e-3)
    assert by_time.hours == pytest.approx(1.5, rel=1e-4)
    assert by_time.steps == pytest.approx(5400 / by_time.gflop_per_step, abs=1)


def test_a_large_network_is_not_run_and_zero_shares_its_optimiser(store, monkeypatch, caplog):
    monkeypatch.setattr(local_speed, "run_trial", None)
    settings = "network.width=8192", "train.global_batch=4", "train.optimiser=adam"
    here = plan(store, *settings)
    assert here.parameters > 3e9 and here.basis["hours"] == here.basis["memory_gb"] == "estimated"

    options = {"ranks_per_node": 4, "gpu_tflops": 50, "gpu_memory": 40}
    ddp, zero = (plan(store, *settings, f"train.engine={e}", **options) for e in ("ddp", "zero3"))
    # DDP holds five float32 copies of the weights. ZeRO-3 holds a quarter of six.
    assert ddp.memory_gb - zero.memory_gb == pytest.approx((5 - 6 / 4) * 4 * ddp.parameters / 1e9)
    assert lines_naming(caplog.text, "needs about", "40.0 GB")


@pytest.mark.parametrize(
    "preset",
    [
        SLAB,
        ANY,
        "cyclegan-small",
        "mambair-small",
        *(
            pytest.param(f"{name}-small", marks=[pytest.mark.slow, pytest.mark.lpips])
            for name in ("res_srdiff", "swinir")
        ),
    ],
    ids=lambda preset: Path(preset).stem,
)
def test_a_pass_without_values_has_the_operations_and_memory_of_a_real_one(store, preset):
    store = Store.open(store)
    config = store.apply_data_settings(load_config(preset, [] if "/" in preset else QUICK))
    work = trace_workload(store, config, torch.float32)
    assert PredictionWork.of(store, store.scans("test")[0], config).volume_flops > 0

    method = build_method(config)
    networks = build_training_networks(method, config, CPU, torch.float32) | method.build_frozen()
    batch = Batch.of([build_dataset(method, store, ShardReader(store), config)(0)] * 8).to(CPU)
    with FlopCounter() as counter:
        run_trial_pass(method, networks, batch)
    assert 8 * work.sample_flops == pytest.approx(counter.flops, rel=0.02)
    peak = measure_peak_memory(lambda: run_trial_pass(method, networks, batch), CPU)
    # The real peak also has the kernels' own buffers, which are large beside such small tensors.
    assert 0.5 * peak < work.pass_bytes + 8 * work.sample_bytes < 1.25 * peak


def test_the_test_of_the_intervals_is_counted_as_a_real_prediction_does_it(store, any_spacing):
    store = Store.open(store)
    scan, model = store.scans("test")[0], load_model(any_spacing)
    voxels = []
    model.generator.register_forward_pre_hook(lambda _, inputs: voxels.append(inputs[0].numel()))
    model.restore(read_array(store.path, scan, "lr"), store.geometry(scan))
    predicted, tested = voxels

    def planned(*settings):
        work = PredictionWork.of(store, scan, store.apply_data_settings(load_config(ANY, settings)))
        return work.interval_test_flops / work.volume_flops

    assert planned() == pytest.approx(tested / predicted, rel=0.25)
    assert planned("method.uncertainty=none") == 0


def test_a_method_that_branches_on_values_makes_a_real_pass(store, monkeypatch):
    store = Store.open(store)
    config = store.apply_data_settings(load_config(SLAB))
    expected, method = trace_workload(store, config, torch.float32), type(build_method(config))
    losses = method.losses
    monkeypatch.setattr(method, "losses", lambda *a: (terms := losses(*a))["loss"].item() and terms)
    assert trace_workload(store, config, torch.float32).sample_flops == expected.sample_flops


def write_study(store, sample_flops=None):
    """Write a study of 1 and 2 GPUs. Without `sample_flops`, it is as the releases wrote it."""
    config = Store.open(store).apply_data_settings(load_config(SLAB, ["method.uncertainty=none"]))
    write_json(Path("study/scale.json"), {"settings": timed_settings(config), "link_gbps": 1e6})
    for ranks, seconds, communication in ((1, 0.8, 0), (2, 0.5, 0.1)):
        timing = {"step_seconds": seconds, "communication_seconds": communication}
        timing |= {"peak_memory_mb": 1000 / ranks, "micro_batch": 8, "device": "NVIDIA A100"}
        timing |= {"sample_flops": sample_flops} if sample_flops else {}
        write_json(Path(f"study/points/ddp-1x{ranks}-batch8.json"), timing)


STUDIED = ("train.steps=3600", "train.global_batch=8", "train.micro_batch=auto", NO_VALIDATION)


def test_a_scaling_study_gives_measured_and_projected_placements(store, caplog):
    write_study(store)
    planned = plan(store, *STUDIED, measured="study", ranks_per_node=2)
    assert [each.hours for each in planned.placements] == pytest.approx([0.8, 0.5, 0.3, 0.2])
    bases = [each.basis["hours"] for each in planned.placements]
    assert bases == ["measured", "measured", "estimated", "estimated"]
    assert planned.memory_gb == pytest.approx(500 * 2**20 / 1e9) and planned.is_gpu
    assert "Another model" not in caplog.text


def test_a_study_of_another_model_is_scaled_or_refused(cli, store, caplog):
    write_study(store)
    command = "plan", store, "-c", SLAB, "network.width=24", "--measured", "study"
    output = cli(*command, code=2)
    assert lines_naming(output, "Warning", "study", "network.width") and "--gpu-tflops" in output

    write_study(store, sample_flops=1e6)
    planned = plan(store, *STUDIED, "network.width=24", measured="study")
    assert planned.hours == pytest.approx(0.8 * planned.gflop_per_step * 1e9 / 8e6)
    assert planned.basis["hours"] == planned.basis["memory_gb"] == "estimated"


def test_a_doctors_report_gives_the_speed_unless_it_names_no_model(cli, store):
    config = Store.open(store).apply_data_settings(load_config(MICRO))
    rank = {"device": "cpu", "name": "1 CPU thread", "free_gb": 8}
    report = {"ranks": [rank] * 2, "samples_per_second": 3, "micro_batch": 6, "link_gbps": 9}
    write_json(Path("doctor/doctor.json"), report | {"settings": timed_settings(config)})
    command = "plan", store, "-c", MICRO, "train.steps=3600", NO_VALIDATION, "--measured", "doctor"
    assert lines_naming(cli(*command, "--nodes", 2), "Training", "2.0 h on 2 × 1", "measured")

    write_json(Path("doctor/doctor.json"), report)  # as the releases wrote it
    output = cli(*command)
    assert lines_naming(output, "Warning", "doctor.json") and "steps on this machine" in output


@pytest.mark.parametrize(
    ("words", "names"),
    [
        ("--nodes 7", ["7 ranks", "train.global_batch"]),
        ("--gpu-tflops nan", ["--gpu-tflops"]),
        ("--gpu-memory 40", ["--measured", "--gpu-tflops"]),
        ("--gpu-tflops 9 train.device=cpu", ["--gpu-tflops", "train.device=cpu"]),
        ("--gpu-tflops 9 --measured study", ["--measured", "--gpu-tflops"]),
        ("--measured missing", ["missing", "scale.json"]),
        ("--measured study", ["ddp-1x1-batch8.json", "step_seconds"]),
        ("--subjects 2 folds=3 fold=0", ["--subjects", "folds"]),
    ],
)
def test_bad_requests_are_explained(cli, store, words, names):
    write_study(store)
    write_json(Path("study/points/ddp-1x1-batch8.json"), {"step_seconds": -1})
    assert lines_naming(cli("plan", store, "-c", MICRO, *words.split(), code=2), *names)
