"""Where commands keep their compiled programs."""

import contextlib
import os
from collections.abc import Iterator

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from smcjax._core import disk


def compilation_cache(enabled: bool) -> contextlib.AbstractContextManager[None]:
    """Within this, programs are kept nowhere, or where the user has said, or in their cache."""
    if not enabled:
        return _nowhere()
    if not (os.environ.get(disk.VARIABLE) or jax.config.values["jax_compilation_cache_dir"]):
        with contextlib.suppress(OSError, RuntimeError):
            return disk.using(str(platformdirs.user_cache_path("smcjax", appauthor=False)))
    return contextlib.nullcontext()


@contextlib.contextmanager
def _nowhere() -> Iterator[None]:
    def switch(value: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", value)
        reset_cache()

    before = jax.config.values["jax_enable_compilation_cache"]
    switch(False)
    try:
        with disk.using(None):
            yield
    finally:
        switch(before)
