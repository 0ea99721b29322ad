"""The normal approximation at the mode."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from smcjax._core.checks import whole_number
from smcjax._core.trees import select
from smcjax._core.types import Flag, Integer, Scalar, Vector
from smcjax._model.whitened import Whitened
from smcjax._numerics.control import iterate
from smcjax._numerics.linalg import dot
from smcjax.proposals._gaussian import Approximation, precision_root
from smcjax.proposals._guided import Guided

# The longest first step, in standard deviations of the prior.
_FIRST_RADIUS = 8.0
# The search ends when a step promises less log-density than this.
_TOLERANCE = 1e-3
# The trust region grows by this factor after a step that gains, and shrinks by it otherwise.
_GROWTH = 4
# No element of a step is longer than one over this, or the step could not be squared.
_STEP_SCALE = 1e-9


class _Point(NamedTuple):
    """The best point so far, its Newton step, and the slope of the target along that step."""

    q: Approximation
    height: Scalar
    step: Vector
    gain: Scalar


class _Search(NamedTuple):
    best: _Point
    radius: Scalar
    trials: Integer

    @property
    def length(self) -> Scalar:
        return jnp.sqrt(dot(self.best.step, self.best.step))

    @property
    def share(self) -> Scalar:
        """How much of the Newton step lies within the radius."""
        return jnp.minimum(1, self.radius / self.length)

    @property
    def trial(self) -> Vector:
        return self.best.q.mean + self.share * self.best.step

    @property
    def settled(self) -> Flag:
        rounding = 4 * jnp.finfo(self.radius.dtype).eps * jnp.abs(self.best.height)
        return ~(self.share * self.best.gain > _TOLERANCE + rounding)


class Laplace(Guided):
    """For each particle, the normal at the mode of prior times likelihood, with its curvature.

    It needs only a twice differentiable observation density, so it serves counts, stochastic
    volatility and heavy tails. This is the optimal proposal if the observation is linear-Gaussian.

    The mode is found by Newton's method in a trust region. A step is kept only if the density is
    finite and higher there, and curvature that is flatter than the prior's is raised. Stopping
    early costs efficiency and nothing else. Reference: Doucet, Godsill and Andrieu (2000).

    Attributes:
        max_iterations: The most evaluations of the density and its two derivatives.
    """

    _: dataclasses.KW_ONLY
    max_iterations: int = 50

    def __post_init__(self) -> None:
        count = whole_number("max_iterations", self.max_iterations, 2)
        object.__setattr__(self, "max_iterations", count)

    def _approximate(self, noise: Whitened) -> Approximation:
        return laplace(noise.log_target, noise.origin, self.max_iterations)


def laplace(
    log_target: Callable[[Vector], Scalar],
    origin: Vector,
    max_iterations: int = Laplace.max_iterations,
) -> Approximation:
    """The normal approximation at the mode, for a likelihood times N(`origin`, I)."""

    def slope_at(z: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
        height, slope = jax.value_and_grad(log_target)(z)
        return slope, (height, slope)

    def improve(search: _Search) -> _Search:
        z = search.trial
        hessian, (height, slope) = jax.jacfwd(slope_at, has_aux=True)(z)
        q = Approximation(z, precision_root(-hessian))
        step = q.solve(slope)
        # A step too long to square would have no length. Only its direction matters.
        step /= jnp.maximum(1, jnp.abs(step).max() * _STEP_SCALE)
        point = _Point(q, height, step, dot(slope, step))
        better = (height > search.best.height) & jnp.isfinite(height + q.log_peak + step.sum())
        taken = search.share * search.length
        radius = jnp.where(better, jnp.maximum(search.radius, _GROWTH * taken), taken / _GROWTH)
        return _Search(select(better, point, search.best), radius, search.trials + 1)

    def unfinished(search: _Search) -> Flag:
        return (search.trials == 0) | ~search.settled

    zero = jnp.zeros((), origin.dtype)
    prior = Approximation(origin, jnp.eye(len(origin), dtype=zero.dtype))
    start = _Point(prior, zero - jnp.inf, origin, zero)
    found = iterate(
        unfinished, improve, _Search(start, zero + _FIRST_RADIUS, jnp.int32(0)), max_iterations
    )
    # The last step is too small to need a check, and makes a quadratic's mode exact.
    last_step = found.settled & (found.share == 1)
    return found.best.q._replace(mean=jnp.where(last_step, found.trial, found.best.q.mean))
