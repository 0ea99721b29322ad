"""The posterior's log-density at many points, from Python, with all cores.

A sampler is a deterministic function of its evaluations. So a checkpoint holds only those, and
resuming replays them.
"""

import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from smcjax._core.cores import num_cores, on_all_cores, on_one_cpu
from smcjax._core.jit import large_jit
from smcjax._core.memory import available, size_of
from smcjax._core.progress import Progress
from smcjax._core.trees import flatten, index
from smcjax._core.types import Key, Params
from smcjax._likelihood.blocks import run_bytes
from smcjax._likelihood.compiled import TRACKER, reference_for
from smcjax._likelihood.padding import padded
from smcjax._numerics import prng
from smcjax._optimize.clock import OutOfTime
from smcjax._optimize.evaluation import Vector, as_point
from smcjax._storage.journal import Journal
from smcjax.estimation._bayes.target import Target
from smcjax.estimation._posterior.flow import Points, Values
from smcjax.estimation._posterior.priors import params_at, params_of
from smcjax.filters._method import Method
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import guided, is_vetted

# Most batches of points are a multiple of this.
BATCH = 32
# On a CPU, the states of the runs in one call take at most so many bytes.
_CACHE_BYTES = 2**16
# A run needs about this many times the memory of its states and its data.
_WORKING_COPIES = 64
# The most points in one call on an accelerator.
_WIDEST = 256
# On other hardware a replay can drift by more than this share of a point. It then goes on afresh.
_DRIFT = 1e-6


class Found(NamedTuple):
    """The evaluations at N points. The log-likelihood is -inf wherever the run failed.

    Attributes:
        natural: The estimated parameters in the user's units, (N, K).
        gradient: That of the sum of both logarithms, (N, P), or (N, 0) if it was not asked for.
    """

    log_prior: Values
    log_likelihood: Values
    status: Int[np.ndarray, " N"]
    natural: Points
    gradient: Points

    @property
    def total(self) -> Values:
        return self.log_prior + self.log_likelihood


class Density:
    """Each evaluation has fresh random numbers.

    Attributes:
        method: The filter, which a sampler may change between two calls.
        runs: The number of points so far.
        stage: What the progress bar shows.
        is_limited: Whether the deadline holds. It does not until there is a result to return.
    """

    def __init__(
        self,
        key: Key,
        target: Target,
        method: Method,
        journal: Journal,
        bar: Progress,
        deadline: float,
    ) -> None:
        self.method, self.runs, self.stage = method, 0, dict[str, Any]()
        self.prior = target.prior
        self._key, self._journal, self._bar, self._deadline = key, journal, bar, deadline
        self._target = self._padded = target._replace(method=None)
        if target.members is None:
            self._padded = self._target._replace(
                series=jax.device_put(padded(target.likelihood.series))
            )
        self._records, self._calls = _split(journal.restore(np.zeros(0))), 0
        self._widths: dict[Method, int] = {}
        self._shared: Reference | None = None
        self.is_limited = False

    def __call__(
        self, points: Points, gradient: bool = False, near: Bool[np.ndarray, " N"] | None = None
    ) -> Found:
        """Points that are `near` take the shared reference. It may raise `OutOfTime`."""
        rounded, count = as_point(points), len(points)
        near = np.zeros(count, bool) if near is None else near
        stamp = np.arcsinh(np.nan_to_num(rounded.astype(float))).sum(1) + gradient + 2 * near
        known = self._records[self._calls] if self._calls < len(self._records) else np.zeros(1)
        if known.size % count or not np.allclose(
            known.reshape(count, -1)[:, 0], stamp, _DRIFT, _DRIFT
        ):
            known = np.column_stack([stamp, self._computed(rounded, gradient, near)]).ravel()
            self._records[self._calls :] = [known]
            if self._journal.is_due():
                self.save()
        self._calls, self.runs, table = self._calls + 1, self.runs + count, known.reshape(count, -1)
        self._bar.update(count, **self.stage)
        rest = np.split(table[:, 4:], [table.shape[1] - 4 - gradient * points.shape[1]], axis=1)
        return Found(table[:, 1], table[:, 2], table[:, 3].astype(int), *rest)

    @property
    def may_share(self) -> bool:
        """Whether the twisted filter's references are found apart from its runs."""
        return is_vetted(self.method) and self._target.likelihood.is_plain and on_one_cpu()

    def share_reference(self, point: Vector) -> None:
        """Keeps that at `point`. Any reference leaves the likelihood unbiased."""
        self._shared = self._reference(params_at(self.prior, point), 0)

    def save(self) -> None:
        if type(self._journal) is not Journal and self._records:
            whole = np.concatenate([np.append(len(each), each) for each in self._records])
            self._journal.save(whole, force=True)

    def _reference(self, params: Params, number: int) -> Reference:
        target, stream = self._padded, -2 - self.runs - number
        call = self._key, stream, target.model, params, target.series
        return jax.device_get(reference_for(*call, TRACKER)[0])  # type: ignore[arg-type]

    def _computed(self, points: np.ndarray, gradient: bool, near: np.ndarray) -> np.ndarray:
        target = (self._target if gradient else self._padded)._replace(method=self.method)
        width = self._width()
        if gradient:  # Chains are few.
            width = min(width, math.ceil(len(points) / (num_cores() if on_one_cpu() else 1)))

        def run(number: int) -> np.ndarray:
            if self.is_limited and time.monotonic() > self._deadline:
                raise OutOfTime
            places, references = np.arange(number * width, len(points))[:width], None
            block = points[np.resize(places, width)]
            if self.may_share and not gradient:
                own = zip(places, params_of(target.prior, block), strict=False)
                each = [self._shared if near[i] else self._reference(p, i) for i, p in own]
                references = jax.tree.map(lambda *a: np.stack(a)[np.arange(width) % len(a)], *each)
            call: Any = target, self._key, self._calls, number * width, block, references, gradient
            return np.asarray(_evaluate(*call))

        return np.concatenate(on_all_cores(run, math.ceil(len(points) / width)))[: len(points)]

    def _width(self) -> int:
        """The number of points in one call."""
        if self.method not in self._widths:
            likelihood, members = self._target.likelihood, self._target.members
            state = run_bytes(likelihood, self.prior.middle(), self.method)
            state *= 1 if members is None else len(members.panel)
            most = available() / _WORKING_COPIES / (state + size_of(likelihood.series))
            most = min(most, *((BATCH, _CACHE_BYTES / state) if on_one_cpu() else (_WIDEST,)))
            self._widths[self.method] = 2 ** int(math.log2(max(most, 1)))
        return self._widths[self.method]


def _split(saved: np.ndarray | None) -> list[np.ndarray]:
    records, at = [], 0
    while saved is not None and at < len(saved):
        records.append(saved[at + 1 : (at := at + 1 + int(saved[at]))])
    return records


@large_jit
def _evaluate(
    target: Target,
    key: Key,
    call: int,
    first: int,
    points: Array,
    references: Reference | None,
    gradient: bool,
) -> Array:
    def row(free: Array, key: Key, reference: Reference | None) -> Array:
        assert target.method is not None
        likelihood, transform = target.likelihood, target.prior.transform
        method = guided(target.method, reference, likelihood.length)

        def total(free: Array) -> tuple[Array, tuple[Array, ...]]:
            found, log_prior = (
                likelihood.run(method, key, free, gradient),
                target.prior.log_density(free),
            )
            return log_prior + found.value, (log_prior, found.value, found.status.max())

        slope, found = (
            jax.grad(total, has_aux=True)(free) if gradient else (free[:0], total(free)[1])
        )
        log_prior, value, status = found
        possible = log_prior > -jnp.inf
        value = jnp.where(possible & jnp.isfinite(value), value, -jnp.inf)
        natural = transform.estimated(transform.from_free(free))
        return flatten([log_prior, value, (status * possible).astype(value.dtype), natural, slope])

    rows = (
        points,
        prng.fold_in(prng.fold_in(key, call), first + jnp.arange(len(points))),
        references,
    )
    # Without `vmap`, a run skips the branches that it does not take.
    return row(*index(rows, 0))[None] if len(points) == 1 else jax.vmap(row)(*rows)
