"""One particle's next state as a sequence of simple draws, each of which the caller makes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.trees import default_float, index
from smcjax._core.types import Index, PyTree, State
from smcjax.dist._base import Distribution, draw_shape
from smcjax.dist._compose import Independent
from smcjax.dist._custom import Deterministic
from smcjax.dist._normal import GAUSSIAN, colour, count_normals
from smcjax.dist._steps import Steps, taken_apart
from smcjax.dist._substeps import conformed, take_step
from smcjax.dist._tilts import NotTiltable, as_simple_draws, stand_in

# (carry, a Gaussian or simple draw's law, its rows, the number of its first) -> (carry, its value)
Drawer: TypeAlias = Callable[[Any, Any, Any, Index], tuple[Any, PyTree]]


class Order(NamedTuple):
    """The draws of a prior.

    Attributes:
        sizes: The number of random elements in each, in turn.
        gaussian: Whether each is Gaussian.
    """

    sizes: list[int]
    gaussian: list[bool]

    @property
    def firsts(self) -> np.ndarray:
        """For each element, the number of the first in its draw."""
        return np.repeat(np.cumsum([0, *self.sizes])[:-1], self.sizes)


def as_floats(x: State) -> State:
    """`x`, or its shapes, with floats for its integers."""

    def converted(leaf: Any) -> Any:
        if jnp.issubdtype(jnp.result_type(leaf), jnp.bool_):
            return leaf
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(leaf.shape, default_float())
        return jnp.asarray(leaf, default_float())

    return jax.tree.map(converted, x)


def _size(law: Any) -> int:
    return count_normals(law) if isinstance(law, GAUSSIAN) else math.prod(draw_shape(law))


def _simple(law: Distribution, draw: Callable[[Distribution], PyTree]) -> PyTree:
    return draw(law) if isinstance(law, GAUSSIAN) else as_simple_draws(law, draw)


def order_of(prior: Distribution) -> Order:
    """Raises `NotTiltable` unless every draw is Gaussian or can be tilted."""
    if isinstance(prior, Independent):
        each = list(map(order_of, prior.parts))
        return Order(*(sum(lists, []) for lists in zip(*each, strict=True)))  # noqa: RUF017
    found, length = Order([], []), 1

    def note(law: Distribution) -> PyTree:
        found.sizes.append(_size(law))
        found.gaussian.append(isinstance(law, GAUSSIAN))
        return smooth_draw(None, law, jnp.zeros(_size(law), default_float()), 0)[1]

    if isinstance(prior, Steps):
        step, x, _, layout = taken_apart(prior)
        if layout.length is None:
            raise NotTiltable("Steps whose length is traced")
        x, length = conformed(as_floats(layout.state), x), layout.length
        jax.eval_shape(lambda: take_step(step, x, jnp.int32(0), lambda _, law: _simple(law, note)))
    elif not isinstance(prior, Deterministic):
        jax.eval_shape(lambda: _simple(prior, note))
    return Order(found.sizes * length, found.gaussian * length)


def walk_draws(
    prior: Distribution, drawer: Drawer, carry: Any, rows: PyTree, *, whole: bool
) -> tuple[Any, State]:
    """The carry and the state after all draws. `rows` has one for each random element, or more.

    Unless the draws are `whole`, a `Steps` holds floats in the place of its integers.
    """

    def from_part(part: Distribution, carry: Any, start: int) -> tuple[Any, State]:
        if isinstance(part, Deterministic):
            return carry, part.value
        if isinstance(part, Independent):
            values = []
            for inner in part.parts:
                carry, value = from_part(inner, carry, start)
                values.append(value)
                start += sum(order_of(inner).sizes)
            return carry, part.structure.unflatten(values)
        size = sum(order_of(part).sizes)
        own = index(rows, slice(start, start + size))
        if not isinstance(part, Steps):
            return _in_turn(lambda draw: _simple(part, draw), drawer, carry, own, start)
        step, x, length, layout = taken_apart(part)
        shapes, width = layout.state if whole else as_floats(layout.state), size // max(length, 1)

        def advance(before: tuple[Any, State], row: tuple[jax.Array, PyTree]) -> tuple[Any, None]:
            (carry, x), (i, own) = before, row

            def take(draw: Callable[[Distribution], PyTree]) -> State:
                return take_step(step, x, i, lambda _, law: _simple(law, draw))

            carry, x = _in_turn(take, drawer, carry, own, start + i * width)
            return (carry, conformed(shapes, x)), None

        own = jax.tree.map(lambda leaf: leaf.reshape(length, width, *leaf.shape[1:]), own)
        numbers = jnp.arange(length, dtype=jnp.int32)
        return jax.lax.scan(advance, (carry, conformed(shapes, x)), (numbers, own))[0]

    return from_part(prior, carry, 0)


def _in_turn(
    run: Callable[[Callable[[Distribution], PyTree]], State],
    drawer: Drawer,
    carry: Any,
    rows: PyTree,
    start: Index,
) -> tuple[Any, State]:
    used = 0

    def draw(law: Distribution) -> PyTree:
        nonlocal carry, used
        first, used = used, used + _size(law)
        carry, value = drawer(carry, law, index(rows, slice(first, used)), start + first)
        return value

    x = run(draw)
    return carry, x


def smooth_draw(carry: None, law: Any, z: jax.Array, number: Index) -> tuple[None, PyTree]:
    """The `Drawer` of the smooth stand-in, whose rows are standard normal noise."""
    if isinstance(law, GAUSSIAN):
        return None, colour(law, z)
    return None, stand_in(law, z.reshape(draw_shape(law)))[0]
