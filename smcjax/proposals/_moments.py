"""Proposals that make the observation's mean linear in the noise."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from smcjax._core.checks import whole_number
from smcjax._core.trees import default_float, select
from smcjax._core.types import Flag, Scalar, Vector
from smcjax._model.whitened import Whitened, parts
from smcjax._numerics import linalg
from smcjax._numerics.control import iterate
from smcjax.dist._base import Elementwise, element_moments
from smcjax.dist._normal import LogNormal, MultivariateNormal, normal_of
from smcjax.proposals._gaussian import Approximation, regression
from smcjax.proposals._guided import Guided

# A rise in log-density that is worth another expansion.
_LEAST_GAIN = 0.01


class _Errors(NamedTuple):
    """For each part of the observation: its mean less y (m,), and variances (m,) or (m, m)."""

    means: list[Array]
    spreads: list[Array]


class _ByMoments(Guided):
    """Conditions on the observation as if it were linear in the noise, and normal."""

    def _errors(self, noise: Whitened, z: Vector) -> _Errors:
        errors = _Errors([], [])
        for part, y in parts(noise.observation(z), noise.step.data.y):
            if isinstance(part, LogNormal):
                part, y = normal_of(part), jnp.log(jnp.where(y > 0, y, 1))
            if isinstance(part, MultivariateNormal):
                mean, spread = part.loc, part.cov
            elif isinstance(part, Elementwise):
                mean, spread = (jnp.broadcast_to(m, y.shape).ravel() for m in element_moments(part))
            else:
                raise TypeError(
                    f"{self._name} needs the mean and variance of the model's observation, but a "
                    f"{type(part).__name__} does not give them. Use proposals.Laplace()."
                )
            errors.means.append((mean - y.ravel()).astype(default_float()))
            errors.spreads.append(spread.astype(default_float()))
        return errors

    def _update(self, noise: Whitened, errors: _Errors, slopes: list[Array]) -> Approximation:
        """From the errors at z = 0, and each part's slopes (k, m), whose last rows belong to z."""
        if not noise.moves(lambda z: self._errors(noise, z).means):
            raise TypeError(
                f"{self._name} follows the mean of the model's observation, which does not depend "
                "on the state's Gaussian parts here. Use proposals.Laplace()."
            )
        seen = [own for _, own in parts(noise.observation(noise.origin), noise.step.data.observed)]
        whitened = [_whiten(*each) for each in zip(*errors, slopes, seen, strict=True)]
        residuals, rows = zip(*whitened, strict=True)
        joint = regression(jnp.concatenate(rows, axis=1), -jnp.concatenate(residuals))
        # The last block of a precision's lower factor is that of the marginal.
        return Approximation(joint.mean[-noise.size :], joint.root[-noise.size :, -noise.size :])


def _whiten(
    mean: Float[Array, " seen"],
    spread: Array,
    slopes: Float[Array, "k seen"],
    observed: Bool[Array, "..."],
) -> tuple[Float[Array, " seen"], Float[Array, "k seen"]]:
    """One part's error and slopes in units of its noise, and zero where it is missing."""
    observed = observed.ravel()
    if spread.ndim == 1:
        observed &= spread > 0

    def scaled(vector: Float[Array, " seen"]) -> Float[Array, " seen"]:
        if spread.ndim == 1:
            return jnp.where(observed, vector * jax.lax.rsqrt(spread), 0)
        factor = linalg.cholesky(linalg.restrict(spread, observed))
        return linalg.whiten(factor, jnp.where(observed, vector, 0))

    return scaled(mean), jax.vmap(scaled)(slopes)


class Linearized(_ByMoments):
    """An extended Kalman update for each particle, with the Jacobian from autodiff.

    The observation's mean is expanded about the prior's, and its noise is taken as normal. This
    is the optimal proposal if the observation is linear-Gaussian. It suits smooth sensors with
    additive noise; for counts, volatility or heavy tails use `Laplace`.

    Reference: Doucet, Godsill and Andrieu (2000).

    Attributes:
        max_iterations: The expansion is repeated about its own result while that improves, at most
            this often. With 1, a sharp nonlinear sensor can do worse than with no proposal.
    """

    _: dataclasses.KW_ONLY
    max_iterations: int = 10

    def __post_init__(self) -> None:
        count = whole_number("max_iterations", self.max_iterations)
        object.__setattr__(self, "max_iterations", count)

    def _approximate(self, noise: Whitened) -> Approximation:
        identity = jnp.eye(noise.size, dtype=default_float())

        def improve(
            search: tuple[Approximation, Scalar, Flag],
        ) -> tuple[Approximation, Scalar, Flag]:
            best, height, _ = search
            errors, along = jax.linearize(lambda z: self._errors(noise, z), best.mean)
            means = jax.tree.map(jnp.subtract, errors.means, along(best.mean).means)
            q = self._update(noise, errors._replace(means=means), jax.vmap(along)(identity).means)
            reached = noise.log_target(q.mean)
            better = reached > height + _LEAST_GAIN
            best, height = select(better, (q, reached), (best, height))
            return best, height, better

        lowest = jnp.full((), -jnp.inf, default_float())
        start = Approximation(noise.origin, identity), lowest, jnp.asarray(True)
        return iterate(lambda search: search[2], improve, start, self.max_iterations)[0]


class Unscented(_ByMoments):
    """An unscented Kalman update for each particle, from 2d + 1 points of the prior.

    Like one step of `Linearized`, but the slopes are averages over the prior's width, and
    curvature counts as more noise. It is optimal if the observation is linear-Gaussian.

    Reference: van der Merwe, Doucet, de Freitas and Wan (2000).
    """

    def _approximate(self, noise: Whitened) -> Approximation:
        size = noise.size
        # √3 matches the normal's fourth moment. Above d = 3 it would need a negative weight.
        reach = math.sqrt(max(3, size))
        outer, centre = 0.5 / reach**2, max(0.0, 1 - size / reach**2)
        axes = reach * jnp.eye(size, dtype=default_float())
        points = jnp.concatenate([noise.origin[None], axes, -axes])
        errors = jax.vmap(lambda z: self._errors(noise, z))(points)

        def average(values: Array) -> Array:
            return outer * values[1:].sum(0) + (centre * values[0] if centre else 0)

        def slopes(values: Array) -> Array:
            up, down, mean = values[1 : size + 1], values[size + 1 :], average(values)[None]
            # What a line leaves unexplained enters as further noises, ahead of z.
            bends = [math.sqrt(centre) * (values[:1] - mean), ((up + down) / 2 - mean) / reach]
            return jnp.concatenate([*bends, (up - down) / (2 * reach)])

        return self._update(noise, jax.tree.map(average, errors), list(map(slopes, errors.means)))
