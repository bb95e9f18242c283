"""Benchmarks of the time and memory of prediction with the main presets and with `builtin`.

Most time `srdbm predict` as a whole process, and two time the models alone.
"""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.bench import FACTOR, SRDBM, Bench, run
from benchmarks.timing import BenchmarkRow, time_interleaved
from srdbm_dist import load_config, load_model
from srdbm_dist.config.sections import InputConfig
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.io.reader import read_scan
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.runtime.devices import choose_device

HEAD_SIDE = 256

# A child's peak memory includes its parent's size at the fork, so a small process starts the child.
_PEAK_MEMORY_SCRIPT = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stderr=-3);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def _peak_gigabytes(*command: object) -> float:
    """Run a command, and return its peak resident memory in GB."""
    output = subprocess.check_output(
        [sys.executable, "-c", _PEAK_MEMORY_SCRIPT, *map(str, command)]
    )
    return int(output) * 1024 / 1e9


def measure_process(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time `srdbm predict` with `fast` against cubic interpolation, and measure its memory."""
    files = (bench.low_scan, "--out", bench.folder / "high.nii.gz")
    predict = (*SRDBM, "predict", bench.model, *files)
    peak = _peak_gigabytes(*predict)
    times = time_interleaved(
        {
            "ours": lambda: run(*predict),
            "cubic": lambda: run(sys.executable, bench.cubic, "cubic", *files[::2]),
        },
        bench.rounds,
    )
    yield BenchmarkRow(
        "`srdbm predict`, `fast`, one volume, whole process",
        "SciPy's tricubic zoom, as a script",
        f"{times['ours'] / times['cubic']:.2f}× its time",
        f"{times['ours']:.1f} s against {times['cubic']:.1f}; {peak:.2f} GB",
    )


def measure_bridge(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time `srdbm predict` with `bridge`: one step against interpolation, and ten against one."""
    files = (bench.low_scan, "--out", bench.folder / "high.nii.gz")
    predict = (*SRDBM, "predict", bench.barely_trained("bridge"), *files)
    candidates = {
        "one": lambda: run(*predict, "sample.steps=1"),
        "ten": lambda: run(*predict, "sample.steps=10"),
        "cubic": lambda: run(sys.executable, bench.cubic, "cubic", *files[::2]),
    }
    times = time_interleaved(candidates, bench.rounds)
    for work, timed, against, baseline in (
        (
            "`srdbm predict`, `bridge` in one step",
            "one",
            "SciPy's tricubic zoom, as a script",
            "cubic",
        ),
        ("The same in ten steps", "ten", "one step", "one"),
    ):
        ratio = times[timed] / times[baseline]
        detail = f"{times[timed]:.1f} s against {times[baseline]:.1f}"
        yield BenchmarkRow(f"{work}, whole process", against, f"{ratio:.2f}× its time", detail)


def measure_builtin(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time `srdbm predict builtin` against cubic interpolation, and measure its memory on a head.

    The memory is measured on a head-sized volume of noise, which has no background to skip.
    """
    thick, out = bench.block_means("thick", (1, 1, FACTOR)), bench.folder / "fine.nii.gz"
    script = Path(__file__).with_name("resample.py")
    candidates = {
        "ours": lambda: run(*SRDBM, "predict", "builtin", thick, "--out", out),
        "cubic": lambda: run(sys.executable, script, thick, out),
    }
    times = time_interleaved(candidates, bench.rounds)
    yield BenchmarkRow(
        "`srdbm predict builtin`, a stripped brain in 4 mm slices, whole process",
        "SciPy's cubic zoom to 1 mm, as a script",
        f"{times['ours'] / times['cubic']:.2f}× its time",
        f"{times['ours']:.1f} s against {times['cubic']:.1f}",
    )
    noise = np.random.default_rng(0).random((HEAD_SIDE, HEAD_SIDE, HEAD_SIDE // 3), np.float32)
    nib.save(nib.Nifti1Image(noise, np.diag([1, 1, HEAD_SIDE / noise.shape[2], 1])), thick)
    outputs = ("--out", out, "--uncertainty", bench.folder / "interval.nii.gz")
    peak = _peak_gigabytes(*SRDBM, "predict", "builtin", thick, *outputs)
    yield BenchmarkRow(
        f"The same, 3 mm slices to {HEAD_SIDE}³ with intervals, no background",
        "its memory",
        f"{peak:.2f} GB",
        "at its peak",
    )


def measure_slice(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time the `fast` model on a volume against the paper's 2D U-Net at ten sampling steps.

    The U-Net restores only a few slices, and its time is scaled up to the whole volume.
    """
    lr = read_scan(bench.low_scan, InputConfig()).volume.voxels
    fast, config, device = load_model(bench.model), load_config("srdbm"), choose_device("auto")
    method = build_method(config)
    weights = method.build_generator(fast.degradation).state_dict()
    paper = TrainedModel.from_weights(method, weights, fast.degradation, config.sample, device)
    # A GPU needs a full batch to be busy. A CPU takes seconds over one slice.
    count = config.sample.batch if device.type == "cuda" else 1
    slices = [FACTOR * number for number in range(count)]
    candidates = {"fast": lambda: fast.upsample(lr), "paper": lambda: paper.upsample(lr, slices)}
    times = time_interleaved(candidates, bench.rounds)
    share = paper.share_of_volume(slices, Geometry.of_lr(lr.shape, fast.degradation))
    fast_seconds, paper_seconds = times["fast"], times["paper"] / share
    yield BenchmarkRow(
        "Prediction with `fast`, a volume",
        "the paper's far larger U-Net at ten steps, scaled up from some slices",
        f"{paper_seconds / fast_seconds:,.0f}× as fast",
        f"{fast_seconds:.3g} s against {paper_seconds:,.0f}",
    )


def measure_context(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time `srdbm-context-small` on a volume against `srdbm-small`, both in ten sampling steps.

    `srdbm-small` computes one result for all HR slices within an LR slice. It restores a few slices
    from all over the anatomy, and its time is scaled up to one result for each HR slice.
    """
    lr = read_scan(bench.low_scan, InputConfig()).volume.voxels
    ours, paper = (
        load_model(bench.barely_trained(f"{n}-small")) for n in ("srdbm-context", "srdbm")
    )
    filled = np.flatnonzero(lr.any((0, 1)))
    slices = (FACTOR * filled[2::5]).tolist()
    candidates = {"ours": lambda: ours.upsample(lr), "paper": lambda: paper.upsample(lr, slices)}
    times = time_interleaved(candidates, bench.rounds)
    paper_seconds = times["paper"] * FACTOR * len(filled) / len(slices)
    yield BenchmarkRow(
        "Prediction with `srdbm-context-small` in ten steps, a volume",
        "`srdbm-small` in ten steps, scaled up to as many distinct slices",
        f"{times['ours'] / paper_seconds:.3f}× its time",
        f"{times['ours']:.3g} s against {paper_seconds:,.0f}",
    )
