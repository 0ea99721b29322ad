"""Distributions from outside: a user's, or those of NumPyro and Distrax, which are not imported."""

import functools
import inspect
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from smcjax._core.trees import (
    PyTree,
    check_returned,
    default_float,
    describe,
    flatten,
    is_float,
    is_traced,
    shapes_of,
    zeros_like,
)
from smcjax._core.types import Elements, Flag, Key, Scalar
from smcjax._numerics.control import branch
from smcjax._numerics.dependence import discontinuous_in, edges_in, reads
from smcjax._numerics.derivatives import guard
from smcjax._numerics.forward_mode import call_in_any_mode
from smcjax.dist._base import Distribution, Restriction, check_shapes
from smcjax.dist._custom import all_or_nothing
from smcjax.dist._normal import LogNormal, MultivariateNormal, Normal

_MOVING_SUPPORT = (
    "A distribution's support moves with what is being differentiated, and its draws carry no "
    "derivative. Fit without a gradient by smcjax.estimation.iterated_filtering."
)
_COMPARES = (
    "The log_prob of the model's observation compares y with what is being differentiated. If it "
    "jumps there, as at the edge of its support, a filter's gradient would be wrong: hold that "
    "parameter fixed, or fit by smcjax.estimation.iterated_filtering. If it does not jump, "
    "say so with the attribute `continuous_density = True` in its class."
)


def adopt(other: Any) -> Distribution:
    """`other` as one of ours. A normal becomes our own, which `Kalman` and the gradients read."""
    library, name = type(other).__module__.split(".")[0], type(other).__name__
    if library not in ("numpyro", "distrax"):
        return Foreign(other)
    if name == "Independent":
        # Our log_prob sums over every axis already.
        return adopt(other.base_dist if library == "numpyro" else other.distribution)
    if name == "Normal":
        return Normal(other.loc, other.scale)
    if name == "LogNormal" and library == "numpyro":
        return LogNormal(other.loc, other.scale)
    if name == "ExpandedDistribution" and type(other.base_dist).__name__ == "Normal":
        return Normal(
            jnp.broadcast_to(other.base_dist.loc, other.batch_shape), other.base_dist.scale
        )
    if name == "MultivariateNormalDiag":
        return Normal(other.loc, abs(other.scale_diag))
    joint = ("MultivariateNormal", "MultivariateNormalFullCovariance", "MultivariateNormalTri")
    if name in joint and tuple(other.batch_shape) == ():
        cov = other.covariance_matrix if library == "numpyro" else other.covariance()
        return MultivariateNormal(other.loc, cov)
    return Foreign(other)


def _inside(other: Any, value: Elements) -> Elements:
    """Where a NumPyro distribution's support holds `value`, or a mask leaves it out."""
    name = type(other).__name__
    if name not in ("MaskedDistribution", "ExpandedDistribution", "Independent"):
        return other.support(value)
    inside = _inside(other.base_dist, value)
    if name == "Independent":
        return inside.all(tuple(range(-other.reinterpreted_batch_ndims, 0)))
    return inside | ~jnp.asarray(getattr(other, "_mask", True), bool)


def _is_outcome(other: object, value: PyTree, cast: PyTree) -> PyTree:
    """False for the elements of `value` that a discrete distribution cannot give.

    `cast` is `value` in the types of a draw. Counts may come as floats, but a fraction is no count.
    """
    names = {kind.__name__ for kind in type(other).__mro__ if kind.__module__.startswith("distrax")}

    def holds(given: Elements, taken: Elements) -> Elements | None:
        if names & {"Bernoulli", "OneHotCategorical"}:
            return (given == 0) | (given == 1)
        if names & {"Categorical", "Multinomial", "Quantized"}:
            return given == jnp.round(given)
        return None if is_float(taken) or given.dtype == taken.dtype else given == taken

    return jax.tree.map(holds, jax.tree.map(jnp.asarray, value), cast)


def _impossible_unless(possible: PyTree, log_probs: Elements) -> Elements:
    """`log_probs`, with -inf for each event that has an element which is not `possible`."""
    for flags in jax.tree.leaves(possible):
        events = log_probs.shape if flags.shape[: log_probs.ndim] == log_probs.shape else ()
        log_probs = jnp.where(flags.reshape(*events, -1).all(-1), log_probs, -jnp.inf)
    return log_probs


class Foreign(Distribution):
    """Any object with `sample(key)` or `sample(seed=key)`, and `log_prob(value)`."""

    _statics: ClassVar[tuple[str, ...]] = ("other",)

    def __init__(self, other: Any) -> None:
        self.other = other

    def sample(self, key: Key) -> PyTree:
        """One draw."""
        if not self._has_sampler:
            raise TypeError(
                f"{type(self.other).__name__} has no sample method, so it can only be an "
                "observation that is filtered. Use a distribution that can be drawn from."
            )
        return self._draw(key)

    def _draw(self, key: Key) -> PyTree:
        if "seed" in inspect.signature(self.other.sample).parameters:
            return self.other.sample(seed=key)
        return self.other.sample(key)

    def log_prob(self, value: PyTree) -> Scalar:
        """The log-density, summed over elements."""
        return self._log_probs(value).sum()

    @functools.cached_property
    def _drawn(self) -> PyTree:
        """The shape and type of a draw, or None if there is no sampler."""
        try:
            return jax.eval_shape(self._draw, jax.random.key(0))
        except NotImplementedError:
            return None

    @property
    def _has_sampler(self) -> bool:
        return self._drawn is not None

    @property
    def _support(self) -> Any:
        try:
            return getattr(self.other, "support", None)
        except NotImplementedError:
            return None

    def _takes_bounds(self, value: PyTree) -> bool:
        """Whether `value` holds the two ends of an interval for each draw, as if censored."""
        if not hasattr(self._drawn, "shape") or jnp.shape(value) != (*self._drawn.shape, 2):
            return False
        try:
            return jax.eval_shape(self.other.log_prob, value).shape == self._drawn.shape
        except (TypeError, ValueError):
            return False

    def _check_value(self, value: PyTree) -> None:
        if self._has_sampler:
            if not (isinstance(value, jax.Array) and self._takes_bounds(value)):
                check_shapes(self._drawn, value)
        elif hasattr(self.other, "batch_shape"):
            shape = (*self.other.batch_shape, *self.other.event_shape)
            # A class of the user's own often leaves its shape at the default.
            if shape:
                check_shapes(jax.ShapeDtypeStruct(shape, default_float()), value)

    def _stand_in(self, value: Elements) -> Elements:
        """Values inside the support, to take the place of missing ones."""
        if not self._has_sampler:
            feasible = getattr(self._support, "feasible_like", jnp.ones_like)
            return feasible(value).astype(value.dtype)
        draw = self.sample(jax.random.key(0))
        return draw[..., None] if self._takes_bounds(value) else draw

    def _log_probs(self, value: PyTree) -> Elements:
        like = self._drawn if self._has_sampler else jax.tree.map(jnp.asarray, value)
        cast = jax.tree.map(lambda leaf, own: jnp.asarray(leaf).astype(own.dtype), value, like)
        support = self._support
        if not hasattr(support, "feasible_like") or self._takes_bounds(cast):
            found = jnp.asarray(self.other.log_prob(cast))
            return _impossible_unless(_is_outcome(self.other, value, cast), found)
        # NumPyro leaves its densities undefined outside the support.
        inside = _inside(self.other, value)
        wide = inside.reshape(inside.shape + (1,) * (cast.ndim - inside.ndim))
        feasible = jax.lax.stop_gradient(support.feasible_like(cast)).astype(cast.dtype)
        return jnp.where(inside, self.other.log_prob(jnp.where(wide, cast, feasible)), -jnp.inf)

    def _observed_log_prob(self, value: PyTree, observed: PyTree) -> Scalar:
        if not isinstance(value, jax.Array) or value.size == 1:
            return all_or_nothing(lambda: self.log_prob(value), observed)
        events = jax.eval_shape(self._log_probs, value).shape
        flags = observed.reshape(*events, -1)

        def of_observed() -> Scalar:
            stand_in = jax.lax.stop_gradient(self._stand_in(value))
            each = self._log_probs(jnp.where(observed, value, stand_in))
            each = jnp.where(flags.all(-1), each, jnp.where(flags.any(-1), jnp.nan, 0))
            return each.sum().astype(default_float())

        return branch(
            ~observed.all(), of_observed, lambda: self.log_prob(value).astype(default_float())
        )

    def _support_bounds(self) -> PyTree:
        support = self._support
        if getattr(support, "is_discrete", False):
            return None
        named = [getattr(self.other, name, None) for name in ("low", "high")]
        return [leaf for leaf in jax.tree.leaves([support, named]) if is_traced(leaf)] or None

    def _failed(self, value: PyTree) -> Flag:
        # JAX's samplers give the largest integer for a count that does not fit.
        counts = [a for a in jax.tree.leaves(value) if a.dtype.kind == "i" and a.itemsize >= 4]
        flags = [(count == jnp.iinfo(count.dtype).max).any() for count in counts]
        return functools.reduce(jnp.logical_or, flags, super()._failed(value))

    def _restrictions(self, value: PyTree) -> list[Restriction]:
        if not isinstance(value, jax.Array) or self._takes_bounds(value):
            return []
        name = type(self.other).__name__
        if hasattr(self._support, "feasible_like"):
            inside = _inside(self.other, value)
            inside = inside.reshape(inside.shape + (1,) * (value.ndim - inside.ndim))
            return [
                Restriction(inside, name, f"values in its support, {type(self._support).__name__}")
            ]
        cast = value.astype(self._drawn.dtype) if hasattr(self._drawn, "dtype") else value
        holds = _is_outcome(self.other, value, cast)
        return [] if holds is None else [Restriction(holds, name, "whole numbers in its range")]

    def _is_singular(self, value: PyTree) -> bool | Flag:
        return type(self.other).__name__ in ("Delta", "Deterministic")

    def _moves_smoothly(self) -> bool:
        if hasattr(self.other, "has_rsample"):
            return bool(self.other.has_rsample)
        key = jax.random.key(0)
        floats = all(map(is_float, jax.tree.leaves(jax.eval_shape(self.sample, key))))
        return floats and not discontinuous_in(self.sample, key)

    def _pathwise_sample(self, key: Key) -> tuple[PyTree, Scalar | float]:
        if self._moves_smoothly() or self._is_singular(None):
            return self.sample(key), 0.0
        value, score = super()._pathwise_sample(key)
        return value, guard(score, self._support_bounds(), _MOVING_SUPPORT)


class UserDistribution(Foreign):
    """A user's subclass of `Distribution`. All that the filters ask is read off its two methods."""

    _arrays = ("other",)
    _statics = ()

    def __repr__(self) -> str:
        return repr(self.other)

    def _draw(self, key: Key) -> PyTree:
        return call_in_any_mode(self._own_draw, key)

    def _own_draw(self, key: Key) -> PyTree:
        draw = self.other.sample(key)
        if not jax.tree.leaves(draw):
            raise TypeError(f"{type(self.other).__name__}.sample must return a draw, not {draw}.")
        return jax.tree.map(jnp.asarray, draw)

    def _takes_bounds(self, value: PyTree) -> bool:
        return False

    @property
    def _support(self) -> None:
        return None

    def _log_probs(self, value: PyTree) -> Float[Array, "..."]:
        return call_in_any_mode(self._own_log_probs, value)

    def _own_log_probs(self, value: PyTree) -> Float[Array, "..."]:
        value = jax.tree.map(jnp.asarray, value)
        like = self._drawn if self._has_sampler else value
        cast = jax.tree.map(lambda leaf, own: leaf.astype(own.dtype), value, like)
        found = self.other.log_prob(cast)
        if not (isinstance(value, jax.Array) and shapes_of(found) == shapes_of(value)):
            wanted = f"one number, or one for each element of {describe(value)}"
            check_returned(f"{type(self.other).__name__}.log_prob", found, 0.0, wanted)
        found = jnp.asarray(found, default_float())
        return _impossible_unless(_is_outcome(self.other, value, cast), found)

    def _observed_log_prob(self, value: PyTree, observed: PyTree) -> Scalar:
        return guard(super()._observed_log_prob(value, observed), self._edges(value), _COMPARES)

    def _edges(self, value: PyTree) -> list[Array]:
        """The arrays that may move a jump of the density. `value` is shaped like a draw."""
        promised = getattr(self.other, "continuous_density", False)
        return [] if promised else edges_in(self._own_log_probs, value)

    def _support_bounds(self) -> PyTree:
        if not self._has_sampler:
            return None  # It can only be an observation, whose own value shows its edges.
        return self._edges(zeros_like(self._drawn)) or None

    def _without_noise(self) -> PyTree:
        """For each element of a draw, whether two keys give it one value."""
        one, other = (jax.lax.stop_gradient(self.sample(jax.random.key(seed))) for seed in (0, 1))
        return jax.tree.map(lambda a, b: (a == b) & is_float(a), one, other)

    def _is_singular(self, value: PyTree) -> bool | Flag:
        if not self._has_sampler:
            return False
        leaves, key = jax.tree.leaves(self._drawn), jax.random.key(0)
        floats = [number for number, leaf in enumerate(leaves) if is_float(leaf)]

        def leaf_of(number: int, key: Key) -> Array:
            return jax.tree.leaves(self._own_draw(key))[number]

        if not all(reads(functools.partial(leaf_of, number), key) for number in floats):
            return True
        return bool(floats) and flatten(self._without_noise()).any()

    def _moves_smoothly(self) -> bool:
        floats = all(map(is_float, jax.tree.leaves(self._drawn)))
        return floats and not discontinuous_in(self._own_draw, jax.random.key(0))

    def _pathwise_sample(self, key: Key) -> tuple[PyTree, Scalar | float]:
        draw = self.sample(key)
        if self._moves_smoothly():
            return draw, 0.0
        held = jax.lax.stop_gradient(draw)
        score = guard(self.log_prob(held), self._support_bounds(), _MOVING_SUPPORT)
        # An element without noise has no share in the density, so it keeps its own derivative.
        return jax.tree.map(jnp.where, self._without_noise(), draw, held), score
