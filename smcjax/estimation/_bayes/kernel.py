"""The Metropolis-Hastings proposal of `pmmh` and `temper`, built on a normal fit to the target."""

import math
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from smcjax._core.types import Flag, Key, Scalar
from smcjax._model.transform import Free
from smcjax._numerics import linalg, prng

# The degrees of freedom of the independent proposal, whose tails must outlast the target's.
_FREEDOM = 6
# This over √P is the best step of a walk on a normal target (Roberts, Gelman and Gilks, 1997).
_BEST_STEP = 2.38
# A covariance's diagonal is raised by this many roundings for each of its rows.
_ROUNDINGS = 16
# The acceptance rate to aim at with an exact likelihood.
_ACCEPTANCE = 0.3
# Noise in the log-likelihood beyond this does not lower the rate to aim at any further.
_MOST_NOISE = 3.0

Square: TypeAlias = Float[Array, "P P"]


def mean_and_covariance(
    weights: Float[Array, " N"], points: Float[Array, "N P"]
) -> tuple[Free, Square]:
    """Those of `points`, under weights that sum to one."""
    # Measured from one of the points, so that a narrow cloud far from zero keeps its digits.
    origin = points[jnp.argmax(weights)]
    offsets = jnp.where(weights[:, None] > 0, points - origin[None], 0)
    shift = linalg.matmul(weights, offsets)
    centred = (offsets - shift[None]) * jnp.sqrt(weights)[:, None]
    return origin + shift, linalg.matmul(centred.T, centred)


def root(cov: Square) -> Square:
    """The Cholesky factor of an estimated covariance, which rounding may have left indefinite."""
    variances = jnp.diagonal(cov)
    ridge = _ROUNDINGS * len(cov) * jnp.finfo(cov.dtype).eps * variances + jnp.finfo(cov.dtype).tiny
    factor = jnp.linalg.cholesky(cov + jnp.diag(ridge))
    return jnp.where(jnp.isfinite(factor).all(), factor, jnp.diag(jnp.sqrt(variances + ridge)))


def propose(
    key: Key, free: Free, mean: Free, factor: Square, log_scale: Scalar, independent: Flag
) -> tuple[Free, Scalar]:
    """A candidate, and log q(free | candidate) - log q(candidate | free).

    It is a draw from a Student's t about `mean` if `independent`, else a step of a random walk.
    """
    size = len(free)
    noise = prng.normal(key, (size + _FREEDOM,))
    step, divisor = noise[:size], jnp.sqrt(jnp.mean(noise[size:] ** 2))
    length = jnp.where(independent, 1 / divisor, jnp.exp(log_scale) * _BEST_STEP / math.sqrt(size))
    candidate = jnp.where(independent, mean, free) + length * linalg.matvec(factor, step)

    def log_density(point: Free) -> Scalar:
        distance = (linalg.whiten(factor, point - mean) ** 2).sum()
        return -(_FREEDOM + size) / 2 * jnp.log1p(distance / _FREEDOM)

    return candidate, jnp.where(independent, log_density(free) - log_density(candidate), 0)


def accept(
    key: Key, log_ratios: Float[Array, " N"]
) -> tuple[Bool[Array, " N"], Float[Array, " N"]]:
    """Which candidates are accepted, and their chances. NaN, from -inf less -inf, is refused."""
    chances = jnp.where(jnp.isnan(log_ratios), 0, jnp.exp(jnp.minimum(log_ratios, 0)))
    return prng.uniform(key, log_ratios.shape) < chances, chances


def wanted_acceptance(noise: float) -> float:
    """The rate to tune a random walk to, if the log-likelihood's standard deviation is `noise`.

    Noise makes even a step of length zero fail, at a rate known for a log-normal estimate.
    """
    return _ACCEPTANCE * math.erfc(min(noise, _MOST_NOISE) / 2)
