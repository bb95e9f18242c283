"""The `torch.compile` cache, kept in the training folder so that a requeued job can reuse it.

The next job finds the compiled code there, whichever nodes it gets.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from accelerate.utils import patch_environment

from srdbm_dist.errors import brief
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import remove

_CACHE_VARIABLE = "TORCHINDUCTOR_CACHE_DIR"


@contextmanager
def use_compile_cache(folder: Path, node: int) -> Iterator[None]:
    """Point the `torch.compile` cache at this node's subfolder of `folder`, within a context.

    Each node has a separate subfolder, because Triton's writers race on NFS. A folder that the user
    has named in `TORCHINDUCTOR_CACHE_DIR` takes precedence. torch also sets that variable, to its
    default folder, which does not count as the user's choice.
    """
    from torch._inductor.runtime.cache_dir_utils import default_cache_dir

    given = os.environ.get(_CACHE_VARIABLE)
    is_set_by_user = given and given != default_cache_dir()
    with patch_environment(
        **{_CACHE_VARIABLE: given if is_set_by_user else folder.absolute() / f"node-{node}"}
    ):
        yield


def delete_compile_cache(folder: Path) -> None:
    """Delete a run's `torch.compile` cache folder, and only warn if the deletion fails.

    The cache has hundreds of files. NFS cannot delete a file that another node still has open.
    """
    try:
        remove(folder)
    except OSError as error:
        log.warning("Some compiled code is left in %s (%s).", folder.parent, brief(error))
