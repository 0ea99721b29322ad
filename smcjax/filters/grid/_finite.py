"""Lists the states of a model that has only a few, so that a `Grid` can sum over them."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from smcjax._core.jit import Unserved, partition
from smcjax._core.trees import flatten, is_float, is_traced
from smcjax._core.types import Particles, PyTree, State
from smcjax._model.reading import is_rebuilt
from smcjax._model.step import StepModel
from smcjax._model.whitened import parts
from smcjax._numerics.dependence import reads
from smcjax.dist._categories import Bernoulli, Categorical
from smcjax.dist._custom import Deterministic

# Up to this many, the sum over all pairs is cheaper than the many noisy runs that it replaces.
_MOST_STATES = 128


class _Outcomes(NamedTuple):
    """How many values each element of a state can be drawn as. 1 marks one that is not drawn."""

    initial: tuple[int, ...]
    transition: tuple[int, ...]


def _outcomes_of(step: StepModel, x: State) -> _Outcomes | None:
    """None unless all that is drawn is categories, and all else follows from the last state alone.

    The same states then serve for any parameters and data. `x` is any one state.
    """
    if any(map(is_float, jax.tree.leaves(x))):
        return None
    arrays, skeleton = partition((step.params, step.data))
    found = []
    for x_prev in (None, x):

        def carried(arrays: list[Array], x_prev: State = x_prev) -> Array:
            return _carried(StepModel(step.model, *skeleton.fill(arrays)), x_prev, x)

        counts = [(_count(part), len(flatten(own))) for part, own in parts(step.prior(x_prev), x)]
        found.append(tuple(count for count, size in counts for _ in range(size)))
        if not 0 < math.prod(found[-1]) <= _MOST_STATES or reads(carried, arrays):
            return None
    return _Outcomes(*found)


def _count(part: object) -> int:
    if type(part) is Categorical:
        return jax.tree.leaves(part)[0].shape[-1]
    return {Bernoulli: 2, Deterministic: 1}.get(type(part), 0)


def _carried(step: StepModel, x_prev: State, like: State) -> Int[Array, " D"]:
    """The elements of the next state, with zero for those that are drawn."""
    pieces = [
        flatten(part.value) if type(part) is Deterministic else jnp.zeros(len(flatten(own)), bool)
        for part, own in parts(step.prior(x_prev), like)
    ]
    return jnp.concatenate([piece.astype(jnp.int32) for piece in pieces])


def _as_states(rows: Int[PyTree, "M D"], like: State) -> Particles:
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    columns = [
        rows[:, end - leaf.size : end].reshape(-1, *leaf.shape).astype(leaf.dtype)
        for leaf, end in zip(leaves, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, columns)


def finite_states(step: StepModel, x: State) -> Particles | None:
    """All the states that can be reached, or None if they are too many. `x` is any one state.

    They are worked out at once, even from a `step` that is being traced.
    """
    if (outcomes := _outcomes_of(step, x)) is None:
        return None

    def successors(rows: Int[Array, "M D"]) -> tuple[Array, Array]:
        """`_carried` at the start, and from each of `rows`."""
        later = jax.vmap(lambda x_prev: _carried(step, x_prev, x))(_as_states(rows, x))
        return _carried(step, None, x), later

    first, later = (np.array(list(itertools.product(*map(range, own)))) for own in outcomes)
    if 1 not in outcomes.initial + outcomes.transition:
        return _as_states(np.unique(np.concatenate([first, later]), axis=0).astype(np.int32), x)
    if is_rebuilt(step.model):
        raise Unserved  # What is carried may depend on the model's own numbers.
    states, padded = first[:0], np.zeros((_MOST_STATES, first.shape[1]), np.int32)
    closed = jax.make_jaxpr(successors)(padded)
    with jax.core.eval_context():
        # The results do not read the parameters or the data, so any values will do for those.
        consts = [jnp.zeros(c.shape, c.dtype) if is_traced(c) else c for c in closed.consts]
        run = jax.jit(lambda rows: jax.core.eval_jaxpr(closed.jaxpr, consts, rows))
        while len(states) <= _MOST_STATES:
            padded[: len(states)] = states
            start, carried = jax.device_get(run(padded))
            reached = (carried[: len(states), None] + later).reshape(-1, first.shape[1])
            before, states = states, np.unique(np.concatenate([start + first, reached]), axis=0)
            if len(states) == len(before):
                return _as_states(states, x)
    return None
