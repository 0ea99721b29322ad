"""Independent calls of one compiled program, side by side on a CPU's cores."""

import concurrent.futures
import os
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from smcjax._core.trees import default_float

Result = TypeVar("Result")

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def num_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def num_workers() -> int:
    """How many calls `on_all_cores` makes at a time."""
    # Programs that span devices must be started in the same order on all of them.
    alone = jax.default_backend() == "cpu" and jax.device_count() == 1
    # Another thread could not take part in a trace, even one that has given it no tracer yet.
    plain = get_opaque_trace_state() == _UNTRACED and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    return num_cores() if alone and plain else 1


def on_all_cores(call: Callable[[int], Result], count: int) -> list[Result]:
    """`call(i)` for each i below `count`. It must wait for its result.

    A filter's steps are too small for XLA to share among cores, but it releases Python's lock.
    """
    if (workers := min(num_workers(), count)) < 2:
        return list(map(call, range(count)))
    wide, device = default_float() == np.float64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def as_the_caller(number: int) -> Result:
        with jax.enable_x64(wide), jax.default_device(device):
            return call(number)

    pool = concurrent.futures.ThreadPoolExecutor(workers)
    try:
        return list(pool.map(as_the_caller, range(count)))
    finally:
        pool.shutdown(cancel_futures=True)
