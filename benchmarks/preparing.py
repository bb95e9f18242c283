"""A benchmark of `srdbm prepare` with one worker, against only reading the same scans."""

import shutil
import sys
from collections.abc import Iterator

from benchmarks.bench import Bench, run
from benchmarks.timing import BenchmarkRow, time_interleaved

_READ_SCRIPT = """
import sys, nibabel
for path in sys.argv[1:]:
    nibabel.load(path).get_fdata(dtype="float32")
"""


def measure(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time `srdbm prepare` against a script that only reads the scans, both as whole processes."""
    scans, out = bench.scans, bench.folder / "prepared"

    def prepare() -> None:
        bench.prepare(scans, out)
        shutil.rmtree(out)

    candidates = {"read": lambda: run(sys.executable, "-c", _READ_SCRIPT, *scans), "ours": prepare}
    times = time_interleaved(candidates, bench.rounds)
    yield BenchmarkRow(
        f"`srdbm prepare`, one worker, {len(scans)} scans",
        "reading them with nibabel",
        f"{times['ours'] / times['read']:.2f}× its time",
        f"{times['ours']:.1f} s against {times['read']:.1f}",
    )
