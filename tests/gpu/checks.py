"""The halves of the GPU tests that run in a child process. Each returns JSON for the test."""

import importlib.machinery
import json
import os
import sys
import types
from collections import Counter
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from srdbm_dist import load_config, load_model, train_model
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import Interrupted, SrdbmError
from srdbm_dist.utils.console import show_log
from tests.gpu import pretend_cuda
from tests.support import MICRO, QUICK, checkpoints_of, metrics_of, phantom, read_json

RANK = int(os.environ.get("RANK", 0))


def stop_after_one_step(store, out, config):
    """Leave a run with a checkpoint of step 1."""
    with suppress(Interrupted):
        train_model(store, out, config, should_stop=lambda: True)


def families(store, presets, precision):
    """Return how far each preset's losses and prediction are from float32's on the CPU."""
    results = {}
    for number, preset in enumerate(presets):
        small = [] if preset.endswith(".yaml") else [*QUICK, "sample.steps=3"]
        extra = [] if small else ["train.validation_slices=1", "method.uncertainty=none"]

        def config(device, precision, preset=preset, settings=(*small, *extra)):
            where = [f"{s}.{k}" for s in ("train", "sample") for k in (device, precision)]
            return load_config(preset, [*settings, *where, "train.steps=3"])

        on_gpu = config("device=cuda", f"precision={precision}")
        on_cpu = config("device=cpu", "precision=fp32").changed("train", micro_batch=3)
        stop_after_one_step(store, f"gpu{number}", on_gpu)
        runs = [train_model(store, f"gpu{number}", on_gpu)]
        lr, slices = phantom(0, (9, 8, 4)), [1, 6, 7, 14]
        high = load_model(runs[0], on_gpu).upsample(lr, slices)
        with _disable_current_modes():  # the pretend GPU would slow every operation on the CPU too
            runs.append(train_model(store, f"cpu{number}", on_cpu))
            exact = load_model(runs[0], on_cpu).upsample(lr, slices)
        ours, theirs = (np.array([row["loss"] for row in metrics_of(run)], float) for run in runs)
        # float16 may skip a step while its loss scale settles, and the runs then part.
        skips = [n for n, row in enumerate(metrics_of(runs[0])) if "skipped_steps" in row]
        alike = slice(skips[0] + 1 if skips else None)
        last_rows = [metrics_of(run)[-1] for run in runs]
        results[preset] = {
            "tags": read_json(runs[0] / "run.json")["tags"],
            "loss": float(np.abs(ours / theirs - 1)[alike].max()),
            "skips": len(skips),
            "flops": [row["flops_per_second"] / row["slices_per_second"] for row in last_rows],
            "voxels": float(np.linalg.norm(high - exact) / np.linalg.norm(exact)),
        }
    return results


class KernelCounter(TorchDispatchMode):
    """Counts the operations other than views on a real GPU."""

    def __init__(self):
        super().__init__()
        self.kernels = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not func.is_view:
            self.kernels[str(func)] += 1
        return func(*args, **kwargs or {})


def one_step(store, preset, settings):
    """Return the kernel launches and host synchronisations of a step, once caches are warm."""
    from srdbm_dist.training.engine.distributed import init_process_group
    from srdbm_dist.training.engine.trainer import build_trainer

    store = Store.open(Path(store))
    config = store.apply_data_settings(load_config(preset, ["train.micro_batch=4", *settings]))
    with init_process_group(config.train) as ranks, build_trainer(store, config, ranks) as trainer:
        for _ in range(2):
            trainer.step(next(trainer.batches), 1e-3, 0.9)
        if pretend_cuda.is_installed():
            pretend_cuda.OPERATIONS.clear()
            pretend_cuda.SYNCS.clear()
            trainer.step(next(trainer.batches), 1e-3, 0.9)
            kernels = [count for op, count in pretend_cuda.OPERATIONS.items() if not op.is_view]
            return sum(kernels), dict(pretend_cuda.SYNCS)
        torch.cuda.set_sync_debug_mode("error")
        with KernelCounter() as counter:
            trainer.step(next(trainer.batches), 1e-3, 0.9)
        torch.cuda.set_sync_debug_mode("default")
        return counter.kernels.total(), {}


def plan_here(store):
    """Return the plan of a few steps that are timed on the GPU."""
    from srdbm_dist.planning import plan, trial

    trial.MOST_STEPS = 0
    # The pretend GPU would take fake tensors for its own, as both tell autograd that they are meta.
    plan.trace_workload = _disable_current_modes()(plan.trace_workload)
    return asdict(plan.plan_run(store, load_config(MICRO)))


def set_bf16_support(answer):
    """Make the GPU claim or deny that it supports bfloat16."""
    torch.cuda.is_bf16_supported = lambda **_: answer


def scale_after_moving_to_fp16(store):
    """Return the loss scale in each checkpoint of a run that resumes without bfloat16."""
    config = load_config(MICRO, ["train.precision=auto", "train.steps=2"])
    set_bf16_support(True)
    stop_after_one_step(store, "run", config)
    set_bf16_support(False)
    run = train_model(store, "run", config)
    return [load_file(each)["generator/counters/loss_scale"].item() for each in checkpoints_of(run)]


def on_mixed_gpus(store):
    """Return the precision that ranks choose when only rank 0 supports bfloat16."""
    set_bf16_support(RANK == 0)
    run = train_model(store, "run", load_config(MICRO, ["train.precision=auto", "train.steps=2"]))
    return read_json(run / "run.json")["tags"]["precision"]


def on_a_gpu_without_kernels(store, driver, capability):
    """Train on a GPU for which this build of torch has no kernels."""
    from srdbm_dist.models.runtime import devices

    def refuse(func, args, kwargs, is_on_gpu):
        if is_on_gpu:
            raise RuntimeError(
                "CUDA error: no kernel image is available for execution on the device"
            )

    devices.DRIVER_FILE = Path("driver")
    Path("driver").write_text(f"NVRM version: NVIDIA UNIX x86_64 Kernel Module  {driver}  Tue Jan")
    torch.cuda.get_device_capability = lambda *_: tuple(capability)
    pretend_cuda.HOOKS.append(refuse)
    train_model(store, "run", load_config(MICRO))


def with_room_for(store, samples):
    """Return the micro-batch chosen for a GPU that runs out of memory above `samples`."""

    def limit(func, args, kwargs, is_on_gpu):
        if is_on_gpu and "conv" in str(func) and len(args[0]) > samples:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    pretend_cuda.HOOKS.append(limit)
    config = load_config(MICRO, ["train.micro_batch=auto", "train.steps=2"])
    return read_json(train_model(store, "run", config) / "run.json")["tags"]["micro_batch"]


def scan_by_mamba_ssm(store, error):
    """Train on GPU and CPU with a stand-in for mamba_ssm that is off by the fraction `error`.

    Returns the number of calls to the stand-in, and the gradient norms of both runs.
    """
    calls = []

    def selective_scan_fn(u, delta, a, b, c):
        calls.append(u.shape)
        b, c = (each.repeat_interleave(u.shape[1] // each.shape[1], 1) for each in (b, c))
        state, outputs = 0, []
        for t in range(u.shape[2]):
            step = delta[:, :, t, None]
            state = (step * a).exp() * state + step * b[..., t] * u[:, :, t, None]
            outputs.append((state * c[..., t]).sum(2))
        return torch.stack(outputs, 2) * (1 + error)

    for name in ("mamba_ssm", "mamba_ssm.ops", "mamba_ssm.ops.selective_scan_interface"):
        module = sys.modules[name] = types.ModuleType(name)
        module.__spec__ = importlib.machinery.ModuleSpec(name, None)
        module.selective_scan_fn = selective_scan_fn
    settings = [*QUICK, "train.crop=8", "train.steps=2", "train.activation_checkpointing=true"]
    runs = [
        train_model(
            store, device, load_config("mambair-small", [*settings, f"train.device={device}"])
        )
        for device in ("cuda", "cpu")
    ]
    return len(calls), [[row["grad_norm"] for row in metrics_of(run)] for run in runs]


def acceptance(phantoms, settings, fault):
    """Return the report of the doctor's acceptance test. `fault` spoils convolution gradients."""
    from srdbm_dist.operations.doctor.acceptance_test import AcceptanceTest, run_acceptance_checks

    def miscompute(func, args, kwargs, is_on_gpu):
        if is_on_gpu and func is torch.ops.aten.convolution_backward.default:
            with torch._C._DisableTorchDispatch():
                pretend_cuda.host_view(args[0]).mul_(1.5)

    if fault:
        pretend_cuda.HOOKS.append(miscompute)
    compiles = f"train.compile={not pretend_cuda.is_installed()}"
    config = Store.open(Path(phantoms)).apply_data_settings(
        load_config("fast", [*settings, compiles])
    )
    run_acceptance_checks(
        AcceptanceTest(Path("found.json").absolute(), Path(phantoms), Path(phantoms), config)
    )
    return read_json(Path("found.json"))


def main(check, arguments, is_pretend):
    """Run the function named `check`, and write its result, or srdbm's error, to a file."""
    show_log()
    if is_pretend:
        pretend_cuda.install()
        if check == "acceptance":
            pretend_cuda.install_streams()
    try:
        result = globals()[check](*arguments)
    except SrdbmError as error:
        result = f"{type(error).__name__}: {error}"
    Path(f"result-{RANK}.json").write_text(json.dumps(result))
    sys.stderr.flush()
    os._exit(0)  # the pretend device does not survive torch's own clean-up
