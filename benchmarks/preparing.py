"""`srdbm prepare` with one worker, against only reading the scans. Both are whole processes."""

import shutil
import sys
from collections.abc import Iterator

from benchmarks.bench import Bench, run
from benchmarks.timing import Result, in_turns

_READ = """
import sys, nibabel
for path in sys.argv[1:]:
    nibabel.load(path).get_fdata(dtype="float32")
"""


def measure(bench: Bench) -> Iterator[Result]:
    scans, out = bench.scans, bench.folder / "prepared"

    def prepare() -> None:
        bench.prepare(scans, out)
        shutil.rmtree(out)

    rivals = {"read": lambda: run(sys.executable, "-c", _READ, *scans), "ours": prepare}
    times = in_turns(rivals, bench.rounds)
    yield Result(
        f"`srdbm prepare`, one worker, {len(scans)} scans",
        "reading them with nibabel",
        f"{times['ours'] / times['read']:.2f}× its time",
        f"{times['ours']:.1f} s against {times['read']:.1f}",
    )
