"""Independent calls of one compiled program, side by side on a CPU's cores."""

import concurrent.futures
import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax.extend.core import Jaxpr, Primitive, get_opaque_trace_state, jaxprs_in_params

from smcjax._core.context import setting
from smcjax._core.disk import REPORTING
from smcjax._core.platform import on_accelerator

Result = TypeVar("Result")

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()

_LAPACK = {"geqrf", "geqp3"} | {
    p.name for p in vars(jax.lax.linalg).values() if isinstance(p, Primitive)
}
_turn = threading.Lock()
# JAX's context managers, such as `jax.enable_x64`. What they set holds in one thread only.
_SWITCHES = [each for each in vars(jax).values() if isinstance(each, type(jax.enable_x64))]
_DECISIVE = [switch for switch in _SWITCHES if not REPORTING.search(switch.name)]
_share = contextvars.ContextVar[int | None]("share", default=None)


def num_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_one_cpu() -> bool:
    """Whether JAX has a single device, which is a CPU."""
    return not on_accelerator() and jax.device_count() == 1


def num_workers() -> int:
    """How many calls `on_all_cores` makes at a time."""
    # Another thread could not take part in a trace, even one that has given it no tracer yet.
    plain = is_untraced() and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    # Programs that span devices must be started in the same order on all of them.
    return (_share.get() or num_cores()) if on_one_cpu() and plain else 1


def as_one_of(threads: int) -> Callable[[], contextlib.AbstractContextManager[None]]:
    """A context for each of so many new threads, which hands on the caller's JAX settings.

    It also gives each its share of the caller's cores, lest threads within threads multiply.
    """
    settings = {switch: switch.value for switch in _SWITCHES}
    cores = max(num_workers() // threads, 1)

    @contextlib.contextmanager
    def context() -> Iterator[None]:
        with setting(_share, cores), contextlib.ExitStack() as stack:
            for switch, value in settings.items():
                if switch.value != value:
                    stack.enter_context(switch(value))
            yield

    return context


def is_untraced() -> bool:
    return bool(get_opaque_trace_state() == _UNTRACED)


def jax_settings() -> tuple[object, ...]:
    """Those of this thread that may change what a program computes."""
    return tuple([switch.value for switch in _DECISIVE])


def in_turn(call: Callable[[], Result], factorises: Callable[[], bool]) -> Result:
    """`call()`. Threads take turns at a program that `factorises` batches of matrices.

    On a CPU, jaxlib shares such a batch among XLA's threads, and blocks one of them until it is
    done. With as many batches under way as there are cores, none is left to do the work.
    """
    beside_others = threading.current_thread() is not threading.main_thread() and is_untraced()
    if beside_others and jax.default_backend() == "cpu" and factorises():
        with _turn:
            return jax.block_until_ready(call())
    return call()


def factorises_batches(jaxpr: Jaxpr) -> bool:
    return any(
        (each.primitive.name in _LAPACK and getattr(each.invars[0].aval, "ndim", 0) > 2)
        or any(map(factorises_batches, jaxprs_in_params(each.params)))
        for each in jaxpr.eqns
    )


def on_all_cores(call: Callable[[int], Result], count: int) -> list[Result]:
    """`call(i)` for each i below `count`. It must wait for its result.

    A filter's steps are too small for XLA to share among cores, but it releases Python's lock.
    """
    if (workers := min(num_workers(), count)) < 2:
        return list(map(call, range(count)))
    context = as_one_of(workers)

    def as_the_caller(number: int) -> Result:
        with context():
            return call(number)

    pool = concurrent.futures.ThreadPoolExecutor(workers)
    try:
        return list(pool.map(as_the_caller, range(count)))
    finally:
        pool.shutdown(cancel_futures=True)
