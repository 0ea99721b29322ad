"""Independent work on an accelerator, as vectorised calls.

A search is Python that calls a program and reads the result. So each piece of work has a thread,
and a call waits until every thread has come to one. Calls of the same program are then made as one,
under `vmap`. Which calls meet does not depend on timing, so a key still gives one result.
"""

import concurrent.futures
import contextlib
import contextvars
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from smcjax._core.context import setting
from smcjax._core.cores import as_one_of, is_untraced, num_workers, on_all_cores
from smcjax._core.memory import available
from smcjax._core.platform import on_accelerator
from smcjax._core.programs import Program
from smcjax._core.trees import PyTree, is_key

Result = TypeVar("Result")

# Each width is compiled, so there are few. The last is also the most threads.
_WIDTHS = (8, 64, 512)
# A vectorised call may take this share of the device's memory.
_MEMORY_SHARE = 0.25
# An argument up to this size is never shared, lest a chance equality cost a compilation.
_SMALL = 64
# After so many seconds without a new call, a thread is taken to be blocked, and is not waited for.
_PATIENCE = 10.0


class _Request(NamedTuple):
    place: tuple[int, ...]
    program: Program
    arrays: Sequence[Array]
    result: Future[PyTree]


class _Meeting:
    """The threads that share calls. The last to stop running makes the next."""

    def __init__(self) -> None:
        self._lock, self._running, self._last = threading.Lock(), 1, time.monotonic()
        self._waiting: dict[Program, list[_Request]] = {}
        self._turns: dict[Program, int] = {}

    def call(self, request: _Request) -> PyTree:
        with self._lock:
            self._waiting.setdefault(request.program, []).append(request)
        self.count(-1)
        while not concurrent.futures.wait([request.result], _PATIENCE).done:
            self.count(0)
        return request.result.result()

    def count(self, more: int) -> None:
        """Notes that so many `more` threads are running."""
        with self._lock:
            self._running += more
            self._last = max(self._last, time.monotonic()) if more else self._last
            if not self._waiting or (self._running and time.monotonic() < self._last + _PATIENCE):
                return
            group = sorted(self._waiting.pop(self._next()), key=lambda request: request.place)
            self._running, self._last = self._running + len(group), np.inf
        with setting(_member, None):
            results = _served(group[0].program, [request.arrays for request in group])
        self._last = time.monotonic()
        for request, (found, error) in zip(group, results, strict=True):
            request.result.set_exception(error) if error else request.result.set_result(found)

    def _next(self) -> Program:
        """The one that was first asked for earliest, so that threads which lag catch up."""
        for program in sorted(self._waiting, key=lambda p: min(r.place for r in self._waiting[p])):
            self._turns.setdefault(program, len(self._turns))
        return min(self._waiting, key=self._turns.__getitem__)


class _Member(NamedTuple):
    """A thread's meeting, its place in it, and the most threads that it may start."""

    meeting: _Meeting
    place: tuple[int, ...]
    threads: int


_member = contextvars.ContextVar[_Member | None]("member", default=None)
_keeping = contextvars.ContextVar("keeping", default=False)


def call(program: Program, arrays: Sequence[Array]) -> PyTree:
    """`program(arrays)`. Inside `in_lockstep` the results may be on the host, to be read there."""
    if (member := _member.get()) is None or not is_untraced():
        return program(arrays)
    found = member.meeting.call(_Request(member.place, program, arrays, Future()))
    return jax.device_put(found) if _keeping.get() else found


def keeping_results() -> contextlib.AbstractContextManager[None]:
    """Inside, calls return JAX arrays, as they must if a user is to get them."""
    return setting(_keeping, True)


def _vectorises() -> bool:
    plain = is_untraced() and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    # Between processes, the patience of one could change the order of programs that span them.
    return on_accelerator() and plain and (jax.process_count() == 1 or _member.get() is not None)


def at_a_time() -> int:
    """How many calls `side_by_side` makes at once."""
    if not _vectorises():
        return num_workers()
    return member.threads if (member := _member.get()) else _WIDTHS[-1]


def side_by_side(work: Callable[[int], Result], count: int) -> list[Result]:
    """`work(i)` for each i below `count`, on a CPU's cores or in an accelerator's batches."""
    return (in_lockstep if _vectorises() else on_all_cores)(work, count)


def in_lockstep(work: Callable[[int], Result], count: int, most: int = _WIDTHS[-1]) -> list[Result]:
    """`work(i)` for each i below `count`, of which at `most` so many share each call."""
    parent = _member.get() or _Member(_Meeting(), (), _WIDTHS[-1])
    if (threads := min(count, most, parent.threads)) < 2:
        return list(map(work, range(count)))
    found: dict[int, Result] = {}
    context, lock, left, stop = as_one_of(threads), threading.Lock(), threads, threading.Event()

    def run(thread: int) -> None:
        nonlocal left
        _member.set(_Member(parent.meeting, (*parent.place, thread), parent.threads // threads))
        with context():
            try:
                for number in range(thread, count, threads):
                    if not stop.is_set():
                        found[number] = work(number)
            except BaseException:
                stop.set()
                raise
            finally:
                with lock:
                    others = left = left - 1
                if others:  # The last thread hands its turn back to the caller.
                    parent.meeting.count(-1)

    parent.meeting.count(threads - 1)
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        try:
            jobs = [pool.submit(contextvars.copy_context().run, run, n) for n in range(threads)]
            for job in jobs:
                job.result()
        finally:
            stop.set()
    return [found[number] for number in range(count)]


def _served(
    program: Program, calls: list[Sequence[Array]]
) -> list[tuple[PyTree, BaseException | None]]:
    """Each call's result or its error."""
    if len(calls) > 1:
        # A program that cannot be vectorised, or that is at fault, says so when it is called alone.
        with contextlib.suppress(Exception):
            return [(found, None) for found in _vectorised(program, calls)]
    results: list[tuple[PyTree, BaseException | None]] = []
    for arrays in calls:
        try:
            results.append((program(arrays), None))
        except BaseException as error:
            results.append((None, error))
    return results


def _vectorised(program: Program, calls: list[Sequence[Array]]) -> list[PyTree]:
    """The results of `calls`, in as few parts as the device's memory allows."""
    first, columns = calls[0], list(zip(*calls, strict=True))
    tables = [None if _is_shared(each) else np.stack(list(map(_on_host, each))) for each in columns]

    def arguments(start: int, width: int) -> list[Any]:
        rows = np.resize(np.arange(start, len(calls))[:width], width)
        return [a if table is None else table[rows] for a, table in zip(first, tables, strict=True)]

    mapped = tuple(table is not None for table in tables)
    enough = int(np.searchsorted(_WIDTHS, len(calls)))
    for width in reversed(_WIDTHS[: enough + 1]):
        wide = program.vectorised(first, mapped, width)
        if wide.working_bytes(arguments(0, width)) <= _MEMORY_SHARE * available():
            break
    else:
        return list(map(program, calls))
    results = []
    for start in range(0, len(calls), width):
        leaves, structure = jax.tree.flatten(jax.device_get(wide(arguments(start, width))))
        for row in range(min(width, len(calls) - start)):
            results.append(jax.tree.unflatten(structure, [leaf[row, ...] for leaf in leaves]))
    return results


def _on_host(array: Array) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if is_key(array) else array)


def _is_shared(arrays: Sequence[Array]) -> bool:
    first = arrays[0]
    return first.size > _SMALL and all(
        each is first or _on_host(each).tobytes() == _on_host(first).tobytes() for each in arrays
    )
