"""Keeping compiled code beside a run, where the next job finds it whichever node it gets."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from accelerate.utils import patch_environment

from srdbm_dist.errors import brief
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import remove

_VARIABLE = "TORCHINDUCTOR_CACHE_DIR"


@contextmanager
def compile_cache(folder: Path, node: int) -> Iterator[None]:
    """Each node has a part of its own, since Triton's writers race on NFS.

    A folder that the user has named wins. torch sets the variable too, to its own default.
    """
    from torch._inductor.runtime.cache_dir_utils import default_cache_dir

    given = os.environ.get(_VARIABLE)
    is_chosen = given and given != default_cache_dir()
    with patch_environment(
        **{_VARIABLE: given if is_chosen else folder.absolute() / f"node-{node}"}
    ):
        yield


def discard(folder: Path) -> None:
    """It has hundreds of files. NFS cannot delete those that another node still has open."""
    try:
        remove(folder)
    except OSError as error:
        log.warning("Some compiled code is left in %s (%s).", folder.parent, brief(error))
