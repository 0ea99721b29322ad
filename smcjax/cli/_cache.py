"""Where commands keep their compiled programs."""

import contextlib
import os

import platformdirs

from smcjax._core import disk


def compilation_cache(enabled: bool) -> contextlib.AbstractContextManager[None]:
    """Within this, the library's cache is off, or in the user's cache folder if it has no other."""
    if enabled and os.environ.get(disk.VARIABLE):
        return contextlib.nullcontext()
    with contextlib.suppress(OSError, RuntimeError):
        if enabled:
            return disk.using(str(platformdirs.user_cache_path("smcjax", appauthor=False)))
    return disk.using(None)
