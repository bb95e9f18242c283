"""Helpers that query this process's CPU cores, memory and GPUs, and tune how it uses them.

They also cover garbage collection, Python's import path and network file systems.
"""

import atexit
import ctypes
import gc
import os
import platform
import sys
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
# The mount point and the name of the memory limit's file, for cgroup v2 and for cgroup v1.
_CGROUP_LIMIT_FILES = (
    ("/sys/fs/cgroup", "memory.max"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
)


def usable_cores() -> int:
    """Return the number of CPU cores that this process may run on, as limited by its affinity."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def pin_to_cores(index: int, count: int, threads: int) -> None:
    """Pin this rank to its own share of the CPU cores, if the ranks together use every core.

    One rank's data loader then cannot delay another rank's training step. Nothing is pinned if
    there is one rank, or if the ranks' threads do not add up to exactly the usable cores.

    Args:
        index: This rank's number on the machine, from 0.
        count: The number of ranks on the machine.
        threads: The number of threads per rank.
    """
    if count > 1 and count * threads == usable_cores() and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[index * threads :][:threads])


def keep_freed_memory() -> None:
    """Make glibc's allocator keep freed memory for reuse instead of returning it to the kernel.

    Otherwise each large tensor's pages would be returned, and then faulted in again for the next.
    With any other C library this does nothing.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(mmap_threshold, 2**30)
        mallopt(trim_threshold, 2**31 - 1)


def request_huge_pages() -> None:
    """Make torch ask Linux for huge pages for large tensors, which saves most page faults.

    Call this before importing torch. It does nothing on a system without transparent huge pages.
    """
    if Path("/sys/kernel/mm/transparent_hugepage").exists():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def shorten_blas_waiting() -> None:
    """Make the threads of NumPy's OpenBLAS sleep soon after a matrix product.

    By default they spin for about a tenth of a second, on the cores that torch needs next. Call
    this before importing NumPy.
    """
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # as a power of two, in clock cycles


@contextmanager
def gc_frozen() -> Iterator[None]:
    """Pause garbage collection in a `with` block, then exempt all live objects from collection.

    Use this around heavy imports. Searching torch's objects for garbage, during the import and
    again at exit, takes a second.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def import_nibabel_quickly() -> None:
    """Import nibabel without pydicom, which takes most of the time of that import.

    nibabel then leaves DICOM extensions of NIfTI headers as bytes, and srdbm reads none. Only a
    command may call this, since a user's program may need them.
    """
    if "pydicom" not in sys.modules:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            import nibabel  # noqa: F401
        finally:
            del sys.modules["pydicom"]


def reduce_garbage_collection() -> None:
    """Make Python search all objects for garbage less often, and not at all when it exits.

    Those full collections take a fifth of the time of importing torch and MLflow, and another
    second or two at exit. Short-lived garbage is collected as often as usual.
    """
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 200)  # the imports cause about 100 middle collections
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)


def free_host_memory() -> int:
    """Return how many more bytes of RAM this process can use.

    This is the machine's available memory, or less if one of the process's control groups, such
    as a Slurm job's, sets a tighter limit.
    """
    import psutil

    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder, (root, name) in product((group, *group.parents), _CGROUP_LIMIT_FILES):
                with suppress(OSError, ValueError):  # an unlimited group's file holds "max"
                    limits.append(int(Path(root, folder, name).read_text()))
    used = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(limit - used for limit in limits)])


def visible_gpus() -> list[str]:
    """Return the ids of the GPUs that this process can see, without importing torch.

    The ids come from CUDA_VISIBLE_DEVICES if it is set, and otherwise from counting the NVIDIA
    device files. They are in the form that CUDA_VISIBLE_DEVICES takes.
    """
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in listed.split(",") if name not in ("", "-1")]
    return [str(number) for number, _ in enumerate(Path("/dev").glob("nvidia[0-9]*"))]


def safe_path_variables() -> dict[str, str]:
    """Return environment variables that stop a child Python importing from the working folder.

    A user's `random.py` there would otherwise shadow the standard module. The result is empty when
    the working folder is the source checkout, from which srdbm itself has to be imported.
    """
    is_run_from_source = Path.cwd() == Path(__file__).resolve().parents[2]
    return {} if is_run_from_source else {"PYTHONSAFEPATH": "1"}


def find_mount(path: Path) -> tuple[str, list[str]]:
    """Return the type and the mount options of a path's file system, or empty ones if unknown."""
    import psutil

    path, mounts = path.resolve(), []
    with suppress(OSError):
        mounts = psutil.disk_partitions(all=True)
    above = (mount for mount in reversed(mounts) if path.is_relative_to(mount.mountpoint))
    nearest = max(above, key=lambda mount: len(mount.mountpoint), default=None)
    return (nearest.fstype, nearest.opts.split(",")) if nearest else ("", [])


def is_on_network_file_system(path: Path) -> bool:
    """Return whether a path is on a network file system, such as NFS, Lustre or GPFS."""
    kind, _ = find_mount(path)
    return kind.removeprefix("fuse.").startswith(_NETWORK_FILE_SYSTEMS)
