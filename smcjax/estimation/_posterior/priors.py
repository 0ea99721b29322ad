"""A prior that is a joint log-density, and the distributions that a search starts from."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.jit import UserCode, brief_jit
from smcjax._core.records import Record
from smcjax._core.trees import check_returned, default_float
from smcjax._core.types import Key, Params, Scalar
from smcjax._likelihood.natural import start_of
from smcjax._model.transform import Free, ParameterTransform
from smcjax._numerics import prng
from smcjax._optimize.evaluation import Vector, as_point
from smcjax.estimation._bayes.prior import Prior
from smcjax.estimation._posterior.flow import Points, Values, log_student

# Without a prior to draw from, the search starts from a t with so many degrees of freedom.
_FREEDOM = 4
# The prior is drawn from so many at a time, by one program.
_DRAWS = 256


class JointDensity(UserCode):
    """A user's `params -> log-density`."""

    function: Callable[[Params], Any]


class JointPrior(Record):
    """It serves where a `Prior` does, but cannot be drawn from."""

    density: JointDensity
    transform: ParameterTransform

    def from_free(self, free: Free) -> Params:
        return self.transform.from_free(free)

    def middle(self) -> Params:
        return self.transform.params

    def log_density(self, free: Free) -> Scalar:
        value = self.density.function(self.from_free(free))
        check_returned("prior", value, 0.0, "one number, the sum of the log-densities")
        total = jnp.asarray(value + self.transform.log_jacobian(free), default_float())
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def samples(self, free: Any) -> Params:
        leaves = _leaves(self.transform, free)

        def repeat(leaf: Any) -> Any:
            is_number = isinstance(leaf, jax.Array | np.ndarray | np.generic | float | int)
            return (
                jnp.broadcast_to(jnp.asarray(leaf), (len(free), *jnp.shape(leaf)))
                if is_number
                else leaf
            )

        return self.transform.with_leaves(leaves, repeat)


class Base(Protocol):
    """The distribution that the search starts from."""

    def sample(self, rng: np.random.Generator, count: int) -> Points: ...

    def log_density(self, points: Points, log_prior: Values) -> Values: ...


class AroundStart:
    """A `Base` about the start of a `JointPrior`. A number without a unit gives its own scale."""

    def __init__(self, transform: ParameterTransform) -> None:
        self._centre = start_of(transform)
        self._scales = np.where(transform.bounded, 1, np.maximum(1, np.abs(self._centre)))

    def sample(self, rng: np.random.Generator, count: int) -> Points:
        noise = rng.normal(size=(count, len(self._centre))) / np.sqrt(
            rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM
        )
        return self._centre + self._scales * noise

    def log_density(self, points: Points, log_prior: Values) -> Values:
        squares = (((points - self._centre) / self._scales) ** 2).sum(1)
        return log_student(squares, _FREEDOM, len(self._centre)) - np.log(self._scales).sum()


class FromPrior:
    """The `Base` that is the prior itself."""

    def __init__(self, key: Key, prior: Prior) -> None:
        self._key, self._prior = key, prior

    def sample(self, rng: np.random.Generator, count: int) -> Points:
        numbers = rng.integers(2**31, size=max(math.ceil(count / _DRAWS), 1)).tolist()
        return np.concatenate(
            [_draw(self._key, self._prior, each) for each in numbers], dtype=float
        )[:count]

    def log_density(self, points: Points, log_prior: Values) -> Values:
        return log_prior


@brief_jit
def _draw(key: Key, prior: Prior, number: int) -> Any:
    return jax.vmap(prior.draw_free)(prng.split(prng.fold_in(key, number), _DRAWS))


def params_of(prior: Prior | JointPrior, points: Points) -> list[Params]:
    """`prior.from_free` of each, on the host."""
    leaves = jax.device_get(_leaves(prior.transform, as_point(points)))
    build = prior.transform.with_leaves if isinstance(prior, JointPrior) else prior.params
    return [build([leaf[i] for leaf in leaves]) for i in range(len(points))]


def params_at(prior: Prior | JointPrior, free: Vector) -> Params:
    return params_of(prior, free[None])[0]


@brief_jit
def _leaves(transform: ParameterTransform, points: Any) -> list[Any]:
    return jax.vmap(lambda free: transform.estimated(transform.from_free(free)))(points)
