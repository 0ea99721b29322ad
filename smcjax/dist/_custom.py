"""Distributions made from a user's function or value."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp

from smcjax._core.trees import PyTree, default_float
from smcjax._numerics.control import branch
from smcjax._numerics.dependence import discontinuous_in
from smcjax._numerics.derivatives import guard
from smcjax._numerics.forward_mode import call_in_any_mode
from smcjax.dist._base import Distribution, Reparameterized, check_shapes

_JUMPS = (
    "A dist.Simulator makes a discrete draw, or compares or rounds a random number, in a way that "
    "depends on what is being differentiated. Its derivative would be silently wrong. Write it "
    "with dist.Steps, which shows each draw, or use smcjax.fit with no method named, or "
    "smcjax.estimation.iterated_filtering. If the simulator is continuous all the same, say so "
    "with Simulator(..., continuous=True)."
)


def all_or_nothing(log_prob: Callable[[], Any], observed: PyTree) -> jax.Array:
    """For a density whose elements cannot be told apart: 0 if all are missing, NaN if some are."""
    flags = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(observed)])
    # A branch, because the density may have no finite derivative at the stand-in value.
    return branch(
        flags.all(),
        lambda: jnp.asarray(log_prob(), default_float()),
        lambda: jnp.where(flags.any(), jnp.nan, 0).astype(default_float()),
    )


def _check_callable(owner: str, function: Any, example: str) -> None:
    if not callable(function):
        raise TypeError(f"{owner} takes a function, as in {example}.")


class Simulator(Distribution):
    """A distribution that can only be drawn from.

    Args:
        function: `key -> draw`, where the draw is any pytree. Gradients pass through it.
        continuous: Promises that for a fixed key the draw is continuous in the parameters and the
            previous state. Without the promise, a gradient through a comparison or a rounding of
            a random number is refused.
    """

    _statics: ClassVar[tuple[str, ...]] = ("function", "continuous")

    def __init__(
        self, function: Callable[[jax.Array], PyTree], *, continuous: bool = False
    ) -> None:
        _check_callable("Simulator", function, "Simulator(lambda key: x + jax.random.normal(key))")
        self.function = function
        self.continuous = continuous

    def sample(self, key: jax.Array) -> PyTree:
        """One draw: `function(key)`."""
        return jax.tree.map(jnp.asarray, call_in_any_mode(self.function, key))

    def log_prob(self, value: PyTree) -> jax.Array:
        """Raises, since a simulator has no density."""
        raise TypeError("A dist.Simulator has no density. Use a distribution that has one.")

    @property
    def _has_density(self) -> bool:
        return False

    def _pathwise_sample(self, key: jax.Array) -> tuple[PyTree, Any]:
        watched = [] if self.continuous else discontinuous_in(self.function, key)
        return self.sample(key), guard(jnp.zeros(()), watched, _JUMPS)

    def _remade(self, fresh: Callable[[], Self]) -> "Simulator":
        return Simulator(lambda key: fresh().function(key), continuous=self.continuous)


def remade(simulator: Simulator, fresh: Callable[[], Any]) -> Simulator:
    """`simulator`, but each use runs the one that `fresh()` then builds."""
    return simulator._remade(fresh)


class LogDensity(Distribution):
    """A distribution that can only be evaluated, for use as an observation.

    Args:
        function: `y -> log p(y)`. An array result is summed. If it has one entry for each element
            of `y`, the entries of missing elements are left out. Otherwise `y` must be wholly
            observed or wholly missing.
    """

    _statics = ("function",)

    def __init__(self, function: Callable[[PyTree], Any]) -> None:
        _check_callable("LogDensity", function, "LogDensity(lambda y: -abs(y - x) - jnp.log(2))")
        self.function = function

    def sample(self, key: jax.Array) -> PyTree:
        """Raises, since a bare density cannot be drawn from."""
        raise TypeError("A dist.LogDensity cannot be drawn from. Use a distribution that can.")

    def log_prob(self, value: PyTree) -> jax.Array:
        """`function(value)`, summed."""
        return jnp.sum(call_in_any_mode(self.function, value))

    @property
    def _has_sampler(self) -> bool:
        return False

    def _check_value(self, value: PyTree) -> None:
        pass

    def _observed_log_prob(self, value: PyTree, observed: PyTree) -> jax.Array:
        is_vector = isinstance(value, jax.Array) and value.size > 1
        if not is_vector or jax.eval_shape(self.function, value).shape != value.shape:
            return all_or_nothing(lambda: self.log_prob(value), observed)

        def of_observed() -> jax.Array:
            # An observed element stands in, as the value least likely to be outside the support.
            filled = jnp.where(observed, value, value.ravel()[jnp.argmax(observed)])
            return jnp.where(observed, call_in_any_mode(self.function, filled), 0).sum()

        return all_or_nothing(of_observed, observed.any())


class Deterministic(Reparameterized):
    """All the probability on `value`, any pytree: a part of the state that has no noise."""

    _arrays = ("value",)

    def __init__(self, value: PyTree) -> None:
        self.value = jax.tree.map(jnp.asarray, value)

    def sample(self, key: jax.Array) -> PyTree:
        """`value`, whatever the key."""
        return self.value

    def log_prob(self, value: PyTree) -> jax.Array:
        """0 at `value`, and -inf anywhere else."""
        return self._observed_log_prob(value, jax.tree.map(lambda _: True, value))

    def _observed_log_prob(self, value: PyTree, observed: PyTree) -> jax.Array:
        def differs(own: jax.Array, other: jax.Array, seen: Any) -> jax.Array:
            return jnp.where((own != other) & seen, -jnp.inf, 0).sum()

        return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(differs, self.value, value, observed))))

    def _check_value(self, value: PyTree) -> None:
        check_shapes(self.value, value)

    def _is_singular(self, value: PyTree) -> Any:
        return True

    def _support_bounds(self) -> PyTree:
        return self.value
