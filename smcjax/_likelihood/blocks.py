"""The scores of a panel's series, a block of them at a time on each core.

A block's program sees the parameters and their slopes in the `Columns`, and not the free vector. So
its time does not grow with the panel, and a search can leave out the series that have settled.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from smcjax._core.cores import num_cores, on_all_cores, on_one_cpu
from smcjax._core.jit import brief_jit, jit, large_jit
from smcjax._core.records import Settings
from smcjax._core.trees import default_float, index, take
from smcjax._core.types import Integer, Key, Params
from smcjax._likelihood.likelihood import Likelihood, Scores, step_scores
from smcjax._likelihood.members import Group
from smcjax._likelihood.natural import with_slopes
from smcjax._likelihood.spread import Layout, spread, state_bytes
from smcjax._likelihood.varying import Varying
from smcjax._model.data import Series, first_row
from smcjax._model.model import Model
from smcjax._model.panel import lengths_of
from smcjax._numerics import prng
from smcjax._numerics.derivatives import maybe_unguarded
from smcjax._numerics.linalg import matvec
from smcjax._optimize.evaluation import Vector
from smcjax.filters._method import Method, tuning_of

# On a CPU, the states of a block take at most so many bytes, and stay in a core's cache.
_BLOCK_BYTES = 2**15
# Less work than this, in bytes of state times steps times derivatives, is not worth a second core.
_LEAST_SHARED = 2**19


class Block(NamedTuple):
    """The `Scores` of some series in their own columns, on the host, with a value for each."""

    numbers: Int[np.ndarray, " n"]
    scores: Any


class Blocks:
    """Evaluates the `likelihood` of a panel from Python."""

    def __init__(self, likelihood: Likelihood) -> None:
        assert likelihood.members is not None
        self._likelihood, self._members = likelihood, likelihood.members
        self._groups = jax.device_get(self._members.groups)
        self.columns = likelihood.columns()
        self._state_bytes = functools.cache(
            functools.partial(run_bytes, likelihood, likelihood.transform.params)
        )

    def scores(
        self,
        method: Method,
        key: Key,
        free: Vector,
        stream: int,
        chosen: Bool[np.ndarray, " S"] | None = None,
        rough: bool = False,
    ) -> list[Block]:
        """Those of the `chosen` series, by default all. See `Compiled.derivatives`."""
        transform, members = self._likelihood.transform, self._members
        leaves, slopes = jax.device_get(
            with_slopes(transform, free, self.columns.of, width=self.columns.places.shape[1])
        )
        params, estimated = transform.with_leaves(leaves), [slot.leaf for slot in transform.slots]
        own = tuple(k for k, leaf in enumerate(estimated) if leaf in members.per_series)
        given = Varying(params, members.per_series), Varying(slopes, own)
        program = _of_small_steps if tuning_of(method).small_steps else _of_large_steps
        jobs = []
        for group in self._groups:
            places = np.arange(len(group.numbers))
            places, width = (
                places if chosen is None else places[chosen[group.numbers]],
                self._width(method, group),
            )
            jobs += [(group, places[at : at + width], width) for at in range(0, len(places), width)]

        def run(job: int) -> Block:
            group, places, width = jobs[job]
            # Spare places repeat the first, and are dropped.
            block = (
                group
                if len(places) == len(group.numbers)
                else index(group, np.resize(places, width))
            )
            rows = [each._replace(params=each.row(block.numbers)) for each in given]
            call: Any = self._likelihood.model, method, key, stream, *rows, block, members.layout
            found = program(*call, estimated=tuple(estimated), rough=rough)
            return Block(group.numbers[places], index(jax.device_get(found), slice(len(places))))

        return on_all_cores(run, len(jobs))

    def dense(self, blocks: list[Block]) -> Scores:
        """Those of all series, with a row for each step of each, in the whole free vector."""
        lengths, size = lengths_of(self._members.panel), self._likelihood.transform.size
        starts, rows = np.cumsum(lengths) - lengths, np.zeros((lengths.sum(), size + 1))
        for numbers, found in blocks:
            place, t = np.nonzero(np.arange(found.rows.shape[1]) < lengths[numbers, None])
            at = (starts[numbers[place]] + t)[:, None], self.columns.places[numbers[place]]
            rows[at] = found.rows[place, t]
        whole = in_order([Block(numbers, found._replace(rows=None)) for numbers, found in blocks])
        return whole._replace(value=whole.value.sum(dtype=float), rows=rows[:, :size])

    def _width(self, method: Method, group: Group) -> int:
        count, state = len(group.numbers), self._state_bytes(method)
        if not on_one_cpu():  # The program then shares the group among the devices.
            return count
        work = state * group.lengths.sum(dtype=float) * self.columns.places.shape[1]
        cores = num_cores() if work > _LEAST_SHARED else 1
        return math.ceil(count / (cores * math.ceil(count / cores / max(_BLOCK_BYTES // state, 1))))


def in_order(blocks: list[Block]) -> Any:
    """The blocks' `scores`, joined, in the order of their series."""
    order = np.argsort(np.concatenate([block.numbers for block in blocks]))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *(b.scores for b in blocks))


def run_bytes(likelihood: Likelihood, params: Params, method: Method) -> int:
    """The size of the states that a run on one series holds."""
    params, series = likelihood.member(params, 0)
    return _size(likelihood.model, params, first_row(series), method).nbytes


class _Size(Settings):
    nbytes: int


@jit
def _size(model: Model, params: Params, series: Series, method: Method) -> _Size:
    return _Size(state_bytes(jax.random.key(0), model, params, series, method))


def _scores(
    model: Model,
    method: Method,
    key: Key,
    stream: int,
    params: Varying,
    slopes: Varying,
    block: Group,
    layout: Layout,
    *,
    estimated: tuple[int, ...],
    rough: bool,
) -> Scores:
    key, origin = prng.fold_in(key, stream), jnp.zeros(slopes.params[0].shape[-1], default_float())

    def one(place: Integer, params: Varying, slopes: Varying, block: Group) -> Scores:
        def params_at(offset: jax.Array) -> Params:
            leaves, structure = jax.tree.flatten(params.row(place))
            for at, slope in zip(estimated, slopes.row(place), strict=True):
                leaves[at] += matvec(slope.reshape(-1, len(offset)), offset).reshape(
                    slope.shape[:-1]
                )
            return jax.tree.unflatten(structure, leaves)

        own_key, series = prng.fold_in(key, take(block.numbers, place)), block.member(place, True)
        return step_scores(own_key, model, params_at, origin, series, method)

    like = key, model, params.row(0), block.member(jnp.int32(0)), method
    with maybe_unguarded(rough):
        return spread(one, len(block.numbers), layout, like, params, slopes, block)


_of_large_steps, _of_small_steps = large_jit(_scores), brief_jit(_scores)
