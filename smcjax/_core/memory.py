"""Refuses, while tracing, a request that is sure not to fit in memory."""

import contextlib
import contextvars
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import jax

from smcjax._core.context import setting
from smcjax._core.trees import PyTree

_VARIABLE = "SMCJAX_MEMORY_LIMIT"
_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")


def check_fits(nbytes: float, what: str, mend: str) -> None:
    """Raises `MemoryError` if one device cannot hold `nbytes`.

    Args:
        nbytes: A lower bound on the need, so that nothing is refused which could have run.
        what: The request, as the subject of a sentence.
        mend: A sentence that names the option which avoids it.
    """
    if nbytes > (limit := available()):
        raise MemoryError(
            f"{what} needs at least {readable(nbytes)}, but only {readable(limit)} is available. "
            f"{mend} (If that limit is wrong, set the environment variable {_VARIABLE}.)"
        )


def size_of(tree: PyTree) -> int:
    """The bytes in the arrays of `tree`, which may be traced or mere shapes."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def available() -> float:
    """The bytes that one device can hold. Not what is free now: all processes must agree."""
    chosen = os.environ.get(_VARIABLE)
    return as_bytes(_VARIABLE, chosen) if chosen else _capacity()


def as_bytes(name: str, size: object) -> float:
    """A positive number of bytes, from a number or from text such as "16GB" or "512 MiB"."""
    found = re.fullmatch(r"(.+?)\s*(?:([kmgtp])(i)?)?b?", str(size).strip().lower())
    with contextlib.suppress(ValueError):
        if found and (number := float(found[1])) > 0:
            return number * (1024 if found[3] else 1000) ** " kmgtp".index(found[2] or " ")
    raise ValueError(f"{name} must be a size such as 8e9 (bytes) or '8GB', but it is {size!r}.")


def readable(nbytes: float) -> str:
    power = min(int(math.log10(max(nbytes * 1.001, 1)) // 3), len(_UNITS) - 1)
    return f"{nbytes / 1000**power:.3g} {_UNITS[power]}"


@functools.cache
def _capacity() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if statistics.get("bytes_limit"):
        return statistics["bytes_limit"]
    limits = [math.inf, *_cgroup_limits()]
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def _cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """The limits that a container or a Slurm job sets, on this process's group or any above it."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
                yield int((root / controllers / folder / name).read_text())


_keeps_states = contextvars.ContextVar("keeps_states", default=False)


def keeping_states() -> contextlib.AbstractContextManager[None]:
    """Tells the scans traced inside that a backward pass will need the state of every step."""
    return setting(_keeps_states, True)


def is_keeping_states() -> bool:
    """Whether what is being traced is sure to be differentiated in reverse mode."""
    return _keeps_states.get()


def check_kept_states(state_bytes: int, num_steps: int) -> None:
    """Inside `keeping_states`, raises unless that many states fit."""
    if is_keeping_states():
        check_fits(
            state_bytes * num_steps,
            f"A gradient in many parameters keeps the particles of all {num_steps:,} steps, which",
            "Differentiate at most 32 numbers at a time (hold the others with fixed=), which keeps "
            "none; or lower num_particles, or cut the series into a panel of shorter ones.",
        )
