"""Runs a user's sub-step function: once abstractly to learn its draws, then in a loop."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Float

from smcjax._core.context import setting
from smcjax._core.trees import default_float, describe, is_float, is_traced
from smcjax._core.types import Data, Index, Key, PyTree, Scalar, State
from smcjax._numerics import prng
from smcjax.dist._base import (
    Distribution,
    has_density,
    has_sampler,
    is_failed_draw,
    is_singular,
    pathwise_sample,
    support_bounds,
)
from smcjax.dist._compose import Independent, NotADistribution, as_distribution
from smcjax.dist._continuous import Gamma
from smcjax.dist._custom import Deterministic
from smcjax.dist._normal import GAUSSIAN, colour, count_normals
from smcjax.dist._rates import QuickGamma

Step: TypeAlias = Callable[[Callable[[PyTree], PyTree], State, Array], State]
# (a draw's number within its sub-step, its distribution) -> its value
_Drawer: TypeAlias = Callable[[int, Distribution], PyTree]

# Up to this many normals in an interval are drawn before its loop, which is quicker.
_MOST_IN_BULK = 256
_NESTED = (
    "The step of a dist.Steps calls draw inside jax.vmap, jax.jit, a lax.cond or a loop of JAX, "
    "where it cannot be given fresh random numbers. Draw an array at once, as in "
    "draw(dist.Binomial(counts, probs)); use a Python loop; or draw first and choose by jnp.where."
)


_drawing_plainly = contextvars.ContextVar("drawing_plainly", default=False)


def drawing_plainly() -> contextlib.AbstractContextManager[None]:
    """Within this, sub-step i draws from `fold_in(key, i)` and nothing is drawn in bulk."""
    return setting(_drawing_plainly, True)


class Layout(NamedTuple):
    """What one abstract sub-step shows.

    Attributes:
        state: The shapes and types that the state keeps from one sub-step to the next.
        draws: The shapes and types of each draw.
        width: The number of standard normals behind its Gaussian draws.
        gaussian: Whether it has no other draws.
        length: The number of sub-steps, or None if that is traced.
    """

    state: PyTree
    draws: tuple[PyTree, ...]
    width: int
    gaussian: bool
    length: int | None


def take_step(step: Step, x: State, i: Array, drawer: _Drawer) -> State:
    """`step(draw, x, i)`, where `draw` asks `drawer` for each innermost part that is random."""
    numbers, own_trace = itertools.count(), get_opaque_trace_state()

    def value_of(part: Distribution) -> PyTree:
        if isinstance(part, Independent):
            return part.structure.unflatten(map(value_of, part.parts))
        if type(part) is Gamma:
            part = QuickGamma(part.concentration, part.rate)
        if not has_sampler(part):
            raise TypeError(f"The step of a dist.Steps cannot draw from a {type(part).__name__}.")
        return part.value if isinstance(part, Deterministic) else drawer(next(numbers), part)

    def draw(distribution: PyTree) -> PyTree:
        if get_opaque_trace_state() != own_trace:
            raise TypeError(_NESTED)
        try:
            return value_of(as_distribution(distribution))
        except NotADistribution as error:
            raise TypeError(
                f"draw takes a distribution, as in draw(dist.Normal(0.0, 1.0)), not {error}."
            ) from None

    return step(draw, x, i)


def lay_out(step: Step, x: State, num_steps: Index) -> Layout:
    draws: list[tuple[PyTree, int | None]] = []

    def note(number: int, part: Distribution) -> PyTree:
        if isinstance(part, GAUSSIAN):
            size = count_normals(part)
            value = colour(part, jnp.zeros(size, default_float()))
        else:
            size, value = None, part.sample(jax.random.key(0))
        draws.append((_shapes(value), size))
        return value

    def widened(old: Array, new: Data) -> Array:
        if old.ndim and jnp.shape(new) != old.shape:
            raise ValueError
        # An accumulator's plain 0 may become a float, whatever the rules of promotion are.
        dtype = jnp.result_type(old if is_float(old) and not is_float(new) else new)
        return jnp.zeros(jnp.shape(new), dtype)

    x = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf)), x)
    # One leaf's new type can change another's, once for each leaf at the most.
    for _ in range(len(jax.tree.leaves(x)) + 1):
        draws.clear()
        before, after = x, take_step(step, x, jnp.int32(0), note)
        try:
            x = jax.tree.map(widened, before, after)
        except (TypeError, ValueError):
            raise TypeError(
                f"The step of a dist.Steps turns a state like {describe(before)} into one like "
                f"{describe(after)}. It must return the whole state, with the same shapes."
            ) from None
        if _shapes(x) == _shapes(before):
            break
    sizes = [size for _, size in draws]
    return Layout(
        _shapes(x),
        tuple(value for value, _ in draws),
        sum(filter(None, sizes)),
        None not in sizes,
        None if is_traced(num_steps) else int(num_steps),
    )


def walk(
    step: Step,
    x: State,
    num_steps: Index,
    layout: Layout,
    key: Key,
    noise: Float[Array, " k"] | None,
    held: frozenset[int] | None,
) -> tuple[State, Scalar]:
    length, plain = layout.length, _drawing_plainly.get() and noise is None
    width, stride = layout.width * (not plain), len(layout.draws) + 1
    if noise is None and length is not None and 0 < length * width <= _MOST_IN_BULK:
        noise = prng.normal(key, (length * width,))
    base = prng.fold_in(key, 0)

    def advance(carry: PyTree, row: tuple[Array, Array | None]) -> tuple[PyTree, None]:
        (x, score, failed), (i, normals), used = carry, row, 0
        first = prng.fold_in(key, i) if plain else prng.nth_key(base, i * stride)
        if normals is None and width:
            normals = prng.normal(prng.nth_key(first, stride - 1), (width,))

        def drawn(number: int, part: Distribution) -> PyTree:
            nonlocal used, score, failed
            own_key, own_score = prng.nth_key(first, number), jnp.zeros(())
            if normals is not None and isinstance(part, GAUSSIAN):
                start, used = used, used + count_normals(part)
                value = colour(part, normals[start:used])
            elif held is None:
                value = part.sample(own_key)
                failed |= is_failed_draw(part, value)
            else:
                value, found = pathwise_sample(part, own_key)
                own_score, failed = jnp.asarray(found), failed | is_failed_draw(part, value)
            if held and number in held and can_be_held(part):
                value = jax.lax.stop_gradient(value)
                # Noise that is zero only at these parameters has no density to stand in.
                own_score = part.log_prob(value) * jnp.where(is_singular(part, value), jnp.nan, 1)
            score += jnp.asarray(own_score, score.dtype)
            return value

        x = conformed(layout.state, take_step(step, x, i, drawn))
        return (x, score, failed), None

    start = conformed(layout.state, x), jnp.zeros((), default_float()), jnp.asarray(num_steps < 0)
    if length is None:
        limits = jnp.int32(0), jnp.asarray(num_steps, jnp.int32)
        x, score, failed = jax.lax.fori_loop(*limits, lambda i, c: advance(c, (i, None))[0], start)
    else:
        rows = None if noise is None else noise.reshape(length, width)
        x, score, failed = jax.lax.scan(
            advance, start, (jnp.arange(length, dtype=jnp.int32), rows)
        )[0]
    if length is None or not layout.gaussian:
        x = jax.tree.map(lambda leaf: jnp.where(failed, failure(leaf), leaf), x)
    return x, score


def can_be_held(part: Distribution) -> bool:
    """Whether the derivative of its log-density can stand in for that of its draws."""
    return has_density(part) and support_bounds(part) is None


def failure(leaf: Array) -> Array:
    """What a leaf holds after a failed draw: NaN, or an integer that no count reaches."""
    if not jnp.issubdtype(leaf.dtype, jnp.integer):
        return jnp.asarray(jnp.nan if is_float(leaf) else False, leaf.dtype)
    limits = jnp.iinfo(leaf.dtype)
    return jnp.asarray(max(limits.min, -(2**31)) or limits.max, leaf.dtype)


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), tree)


def conformed(shapes: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda like, a: jnp.broadcast_to(jnp.asarray(a, like.dtype), like.shape), shapes, tree
    )
