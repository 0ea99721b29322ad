"""Turns what a model function returns into one distribution."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, Self, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef

from smcjax._core.checks import in_smcjax
from smcjax._core.memory import is_keeping_states
from smcjax._core.trees import PyTree, describe, evaluated
from smcjax._core.types import Flag, Key, Scalar
from smcjax._numerics import prng
from smcjax._numerics.dependence import lacks_forward_mode
from smcjax._numerics.forward_mode import evaluate_in_any_mode
from smcjax._numerics.roots import without_idle_roots
from smcjax.dist._base import (
    Distribution,
    ShapeMismatch,
    blend_derivative,
    check_value,
    has_density,
    has_sampler,
    is_failed_draw,
    is_singular,
    observed_log_prob,
    pathwise_sample,
    support_bounds,
)
from smcjax.dist._custom import LogDensity, Simulator, remade
from smcjax.dist._foreign import Foreign, UserDistribution, adopt


class NotADistribution(TypeError):
    """The model layer rewords this in the user's terms."""


class DistributionLike(Protocol):
    """What marks a distribution, of this library or of another."""

    sample: Callable[..., PyTree]
    log_prob: Callable[[PyTree], Array]


def looks_like_distribution(value: object) -> TypeGuard[DistributionLike]:
    return hasattr(value, "log_prob") and hasattr(value, "sample")


def as_distribution(value: object) -> Distribution:
    """One of ours, from one of ours, a user's, another library's, or a pytree of these."""
    if isinstance(value, Distribution):
        # The private hooks that a user's class inherits know nothing of its own two methods.
        ours = in_smcjax(type(value).sample) and in_smcjax(type(value).log_prob)
        return value if ours else UserDistribution(value)
    if isinstance(value, type):
        raise NotADistribution(f"the class {value.__name__}, without its arguments")
    if looks_like_distribution(value):
        return adopt(value)
    parts, structure = jax.tree.flatten(value, is_leaf=looks_like_distribution)
    if not parts or parts[0] is value:
        is_array = isinstance(value, jax.Array | float | int)
        raise NotADistribution("an array" if is_array else f"a {type(value).__name__}")
    return Independent(tuple(map(as_distribution, parts)), structure)


def in_any_mode(make: Callable[[], Distribution], params: PyTree, data: PyTree) -> Distribution:
    """`make()`, which reads `params` and `data`, with derivatives where JAX alone has none.

    It has forward-mode ones even if it calls a `custom_vjp` function, and zero for the root of a
    zero that comes from the data.
    """

    def is_opaque(node: object) -> bool:
        return isinstance(node, Simulator | LogDensity | Foreign)

    def contents(part: PyTree) -> list[jax.core.Tracer]:
        leaves = jax.tree.leaves(part.other if isinstance(part, Foreign) else part)
        return [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]

    made = []

    def arrays() -> list[list[jax.core.Tracer]]:
        made.append(make())
        return list(map(contents, jax.tree.leaves(made[0], is_opaque)))

    traced = jax.make_jaxpr(arrays)()
    closed = without_idle_roots(traced, jax.tree.leaves(params), jax.tree.leaves(data))
    if lacks_forward_mode(closed) and not is_keeping_states():
        values = iter(evaluate_in_any_mode(closed))
    elif closed is not traced:
        values = iter(evaluated(closed.jaxpr, closed.consts))
    else:
        return make()

    def refill(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: next(values) if isinstance(a, jax.core.Tracer) else a, tree)

    def renewed(place: int, part: PyTree) -> PyTree:
        if not isinstance(part, Simulator | LogDensity):
            return type(part)(refill(part.other)) if isinstance(part, Foreign) else refill(part)

        # What the function closed over belongs to the trace above, so it is computed afresh.
        def fresh() -> PyTree:
            return jax.tree.leaves(make(), is_opaque)[place]

        if isinstance(part, LogDensity):
            return LogDensity(lambda value: fresh().function(value))
        return remade(part, fresh)

    parts, structure = jax.tree.flatten(made[0], is_opaque)
    return jax.tree.unflatten(structure, [renewed(*pair) for pair in enumerate(parts)])


def either(flags: Iterable[bool | Flag]) -> PyTree:
    """Whether any flag is set. A Python bool where that is known at trace time."""
    flags = list(flags)
    if any(flag is True for flag in flags):
        return True
    return functools.reduce(operator.or_, flags, False)


class Independent(Distribution):
    """A pytree of independent parts."""

    _arrays = ("parts",)
    _statics = ("structure",)

    def __init__(self, parts: tuple[Distribution, ...], structure: PyTreeDef) -> None:
        self.parts = parts
        self.structure = structure

    def each(self, *trees: PyTree) -> Iterable[tuple[PyTree, ...]]:
        """Each part, with its share of every tree."""
        return zip(self.parts, *map(self.structure.flatten_up_to, trees), strict=True)

    def _keys(self, key: Key) -> Iterable[tuple[Distribution, Key]]:
        return ((part, prng.part_key(key, number)) for number, part in enumerate(self.parts))

    def sample(self, key: Key) -> PyTree:
        """One draw of every part."""
        return self.structure.unflatten([part.sample(key) for part, key in self._keys(key)])

    def log_prob(self, value: PyTree) -> Scalar:
        """The sum over the parts."""
        return jnp.asarray(sum(part.log_prob(own) for part, own in self.each(value)))

    @property
    def _has_density(self) -> bool:
        return all(has_density(part) for part in self.parts)

    @property
    def _has_sampler(self) -> bool:
        return all(has_sampler(part) for part in self.parts)

    def _support_bounds(self) -> PyTree:
        return jax.tree.leaves([support_bounds(part) for part in self.parts]) or None

    def _is_singular(self, value: PyTree) -> bool | Flag:
        return either(is_singular(part, own) for part, own in self.each(value))

    def _failed(self, value: PyTree) -> Flag:
        return either(is_failed_draw(part, own) for part, own in self.each(value))

    def _check_value(self, value: PyTree) -> None:
        try:
            pairs = list(self.each(value))
        except (ValueError, TypeError) as error:
            names = self.structure.unflatten([type(part).__name__ for part in self.parts])
            wanted = str(names).replace("'", "")
            raise ShapeMismatch(f"draws like {wanted}, not {describe(value)}") from error
        for part, own in pairs:
            check_value(part, own)

    def _observed_log_prob(self, value: PyTree, observed: PyTree) -> Scalar:
        triples = self.each(value, observed)
        return jnp.asarray(sum(observed_log_prob(part, own, seen) for part, own, seen in triples))

    def _pathwise_sample(self, key: Key) -> tuple[PyTree, Scalar | float]:
        draws = [pathwise_sample(part, key) for part, key in self._keys(key)]
        return self._join(draws)

    def _blend(self, at_rest: Self, share: float, value: PyTree) -> tuple[PyTree, Scalar]:
        pairs = zip(self.each(value), at_rest.parts, strict=True)
        return self._join([blend_derivative(part, rest, share, own) for (part, own), rest in pairs])

    def _join(self, results: Sequence[tuple[PyTree, Scalar | float]]) -> tuple[PyTree, PyTree]:
        values, log_probs = zip(*results, strict=True)
        return self.structure.unflatten(values), sum(log_probs)
