"""The code that runs only on CUDA. Each test names a function in checks.py."""

import re
from pathlib import Path

import pytest

from srdbm_dist import load_config
from srdbm_dist.config import preset_names
from srdbm_dist.operations.doctor.training_check import prepare_phantom_store
from srdbm_dist.planning.plan import plan_run
from srdbm_dist.utils.files import write_json
from tests.messages import has_line, mentions
from tests.support import ANY, BRIDGE, SLAB

pytestmark = pytest.mark.slow

SMALL_SLABS = ["train.crop=16", "train.crop_depth=16"]
FIRST_ANY_SPACING_NET = [
    "network.version=1",
    "network.blocks=4",
    "network.fine_blocks=2",
    "train.muon_layers=hidden",
]


@pytest.mark.lpips
@pytest.mark.parametrize(("precision", "name"), [("bf16", "bfloat16"), ("fp16", "float16")])
def test_every_family_trains_resumes_and_predicts(gpu, store, precision, name):
    own = {"fast": SLAB, "bridge": BRIDGE, "any-spacing": ANY}
    Path("fast.yaml").write_text(f"extends: {SLAB}\nmethod: {{terminal_share: 1}}")
    Path("two-stage.yaml").write_text(
        f"extends: {ANY}\nnetwork: {{step_width: 4}}\nsample: {{steps: 2}}"
    )
    small = [preset for preset in preset_names() if preset.endswith("-small")]
    results = gpu(
        "families", store, [*own.values(), "fast.yaml", "two-stage.yaml", *small], precision
    )
    assert len(results) == 16, results
    for preset, result in results.items():
        assert (result["tags"]["device"], result["tags"]["precision"]) == ("cuda", name)
        assert result["loss"] < 0.05 and 0 < result["voxels"] < 0.05, (preset, result)
        assert result["flops"][0] == pytest.approx(result["flops"][1], rel=0.01), preset


@pytest.mark.lpips
@pytest.mark.parametrize(
    ("preset", "settings", "most"),
    [
        ("fast", SMALL_SLABS, 450),
        ("any-spacing", [*SMALL_SLABS, *FIRST_ANY_SPACING_NET], 1400),
        ("any-spacing", SMALL_SLABS, 1750),  # with more blocks, and normalised gates
        ("srdbm-context", ["train.crop=32", "train.global_batch=2", "network.width=16"], 2300),
        ("srdbm", ["train.crop=32", "train.global_batch=2", "network.width=16"], 3000),
    ],
)
def test_a_step_launches_few_kernels_and_never_waits(gpu, store, preset, settings, most):
    for launched, waits in gpu("one_step", store, preset, settings, ranks=2):
        assert most / 2 < launched <= most and not waits


def test_a_run_that_moves_to_float16_starts_to_scale_its_loss(gpu, store):
    assert gpu("scale_after_moving_to_fp16", store) == [1, 2**14]


def test_a_plan_times_the_gpu_that_is_here(gpu, store):
    plan = gpu("plan_here", store)
    assert plan["is_gpu"] and plan["basis"]["hours"] == "measured" and plan["memory_gb"] > 0


def test_ranks_on_different_gpus_agree_on_a_format(gpu, store):
    assert gpu("on_mixed_gpus", store, ranks=2) == ["float16"] * 2


@pytest.mark.parametrize(
    ("driver", "capability", "cure"),
    [("580.65.06", (7, 0), "TORCH=cu126"), ("550.54", (12, 0), "580")],
)
def test_a_gpu_that_runs_no_kernel_is_explained(pretend_gpu, store, driver, capability, cure):
    said = pretend_gpu("on_a_gpu_without_kernels", store, driver, capability)
    assert mentions(said, f"{capability[0]}.0", driver, cure)


def test_the_micro_batch_is_tried_on_the_gpu(pretend_gpu, store, tmp_path):
    assert re.match(
        "(?s)OutOfMemory: .*activation_checkpointing", pretend_gpu("with_room_for", store, 0)
    )
    assert pretend_gpu("with_room_for", store, 3) == 3


@pytest.mark.parametrize("error", [0, 0.01])
def test_mamba_ssm_is_used_only_if_it_is_right(pretend_gpu, store, error):
    calls, (on_gpu, on_cpu) = pretend_gpu("scan_by_mamba_ssm", store, error)
    assert (calls == 1) == bool(error) and on_gpu == pytest.approx(on_cpu, rel=1e-3)
    assert has_line(Path("rank-0.log").read_text(), "Warning", "mamba_ssm") == bool(error)


@pytest.fixture(scope="module")
def phantoms(tmp_path_factory):
    """The store that the doctor's acceptance test trains on."""
    return prepare_phantom_store(tmp_path_factory.mktemp("doctor") / "phantoms")


def verdicts(found):
    """Return the verdict of each check in a report, by topic."""
    return {check["topic"]: check["verdict"] for check in found["checks"]}


@pytest.mark.lpips
def test_the_acceptance_job_passes_on_sound_gpus(gpu, phantoms):
    found, _ = gpu("acceptance", phantoms, [*SMALL_SLABS, "network.width=8"], False, ranks=2)
    assert "PROBLEM" not in verdicts(found).values(), found["checks"]
    assert all(verdicts(found)[topic] == "ok" for topic in ("U-Net", "ddp", "zero1", "zero3"))
    assert [rank["device"] for rank in found["ranks"]] == ["cuda:0", "cuda:1"]
    assert found["samples_per_second"] > 0 and 0 <= found["data_wait_share"] < 1
    write_json(Path("doctor.json"), found)
    config = load_config("fast", [*SMALL_SLABS, "network.width=8"])
    plan = plan_run(phantoms, config, measured=".", ranks_per_node=2)
    assert plan.is_gpu and plan.basis["hours"] == "measured"
    assert plan.step_seconds == pytest.approx(4 / found["samples_per_second"])


@pytest.mark.lpips
def test_the_acceptance_job_finds_a_wrong_convolution(pretend_gpu, phantoms):
    settings = [*SMALL_SLABS, "network.width=8", "train.precision=fp16"]
    found = verdicts(pretend_gpu("acceptance", phantoms, settings, True))
    assert (
        found["network"] == "ok" and found["U-Net"] == found["ddp"] == found["zero3"] == "PROBLEM"
    )
