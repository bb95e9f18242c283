"""What this process may use of the machine."""

import atexit
import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path

LOOPBACK = "127.0.0.1"
_NETWORK_FILE_SYSTEMS = (
    "nfs",
    "lustre",
    "gpfs",
    "beegfs",
    "ceph",
    "cifs",
    "panfs",
    "weka",
    "gluster",
)
_MEMORY_LIMITS = (
    ("/sys/fs/cgroup", "memory.max"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
)


def usable_cores() -> int:
    """The cores that the scheduler left to this process."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def keep_to_own_cores(index: int, count: int, threads: int) -> None:
    """Where CPU ranks fill the machine, one's loader then cannot hold up another's step."""
    if count > 1 and count * threads == usable_cores() and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[index * threads :][:threads])


def keep_freed_memory() -> None:
    """Stops glibc from returning each large tensor to the kernel, only to fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(mmap_threshold, 2**30)
        mallopt(trim_threshold, 2**31 - 1)


@contextmanager
def kept_for_good() -> Iterator[None]:
    """For imports. Searching torch's objects for garbage, now and at exit, takes a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def skip_collection_at_exit() -> None:
    """With torch and MLflow loaded, Python's last search for garbage takes a second or two."""
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)


def free_host_memory() -> int:
    """In bytes, within the limits of this process's control groups, such as a Slurm job's."""
    import psutil

    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder, (root, name) in product((group, *group.parents), _MEMORY_LIMITS):
                with suppress(OSError, ValueError):  # no limit is written "max"
                    limits.append(int(Path(root, folder, name).read_text()))
    used = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(limit - used for limit in limits)])


def visible_gpus() -> list[str]:
    """The GPUs' names for CUDA_VISIBLE_DEVICES, found without importing torch."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in listed.split(",") if name not in ("", "-1")]
    return [str(number) for number, _ in enumerate(Path("/dev").glob("nvidia[0-9]*"))]


def safe_path() -> dict[str, str]:
    """Variables that keep a new Python from importing, say, a random.py in the working folder."""
    is_run_from_source = Path.cwd() == Path(__file__).resolve().parents[2]
    return {} if is_run_from_source else {"PYTHONSAFEPATH": "1"}


def is_on_a_network(path: Path) -> bool:
    import psutil

    mounts = [
        m for m in psutil.disk_partitions(all=True) if path.resolve().is_relative_to(m.mountpoint)
    ]
    nearest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return bool(nearest and nearest.fstype.removeprefix("fuse.").startswith(_NETWORK_FILE_SYSTEMS))
