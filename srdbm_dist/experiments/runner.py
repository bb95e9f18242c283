"""Running `srdbm` commands from a script, each in a process of its own."""

import os
import subprocess
import sys
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from srdbm_dist.utils.system import safe_path, usable_cores


@dataclass(frozen=True)
class Runner:
    """`parallel` commands at once share the cores, unless OMP_NUM_THREADS says otherwise."""

    parallel: int = 1

    def run(self, *words: object, quiet: bool = False) -> int:
        """Returns the exit code. A signal gives 1, as any other failure does."""
        share = {"OMP_NUM_THREADS": str(max(1, usable_cores() // self.parallel))}
        code = subprocess.call(
            [sys.executable, "-m", "srdbm_dist", *map(str, words)],
            stdout=subprocess.DEVNULL if quiet else None,
            env=(share if self.parallel > 1 else {}) | safe_path() | dict(os.environ),
        )
        return code if code >= 0 else 1

    def require(self, *words: object) -> None:
        """Ends the script if the command fails, which has then said why."""
        if code := self.run(*words):
            sys.exit(code)

    def each(self, work: Callable[[str], int], names: Collection[str]) -> dict[str, int]:
        """Returns the exit codes of those that failed. One failure stops no other."""
        with ThreadPoolExecutor(self.parallel) as pool:
            return {n: code for n, code in zip(names, pool.map(work, names), strict=True) if code}
