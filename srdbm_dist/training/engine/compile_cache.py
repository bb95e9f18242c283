"""Keeping compiled code beside a run, where the next job finds it whichever node it gets."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from accelerate.utils import patch_environment

_VARIABLE = "TORCHINDUCTOR_CACHE_DIR"


@contextmanager
def compile_cache(folder: Path) -> Iterator[None]:
    """A folder that the user has named wins. torch sets the variable too, to its own default."""
    from torch._inductor.runtime.cache_dir_utils import default_cache_dir

    given = os.environ.get(_VARIABLE)
    is_chosen = given and given != default_cache_dir()
    with patch_environment(**{_VARIABLE: given if is_chosen else folder.absolute()}):
        yield
