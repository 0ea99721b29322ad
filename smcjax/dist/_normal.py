"""The normal distribution, its logarithmic cousin and its multivariate form."""

import math
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool

from smcjax._core.trees import PyTree, as_float, is_traced
from smcjax._core.types import Data, Elements, Flag, Key, Matrix, Scalar, Vector
from smcjax._numerics import linalg, prng
from smcjax._numerics.derivatives import attach
from smcjax.dist._base import (
    Elementwise,
    Reparameterized,
    Restriction,
    blend_derivative,
    check_shapes,
    draw_shape,
    element_cdf,
    element_log_probs,
    nan_unless,
    parameter,
)

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# Noise of at most this many units in the last place of a draw does not show in it.
_LEAST_NOISE = 16
# A value may leave the subspace of a singular normal by this many, and still lie in it.
_ROUNDINGS = 64
# A correlation matrix is refused if it is this far from symmetric or semi-definite.
_NO_COVARIANCE = 1e-3
# A correlation matrix is singular if its least eigenvalue is below this.
_SINGULAR = 1e-14


def lost_in_rounding(scale: Elements, value: Elements) -> Flag:
    return (scale <= _LEAST_NOISE * jnp.finfo(value.dtype).eps * jnp.abs(value)).any()


def _divide(full: Elements, at_rest: Elements, share: float) -> tuple[Elements, Elements]:
    """A parameter twice: with the derivative that the draw takes, and with the remainder."""
    return at_rest + share * (full - at_rest), attach(full, (1 - share) * (full - at_rest))


class Normal(Reparameterized, Elementwise):
    """Independent normal elements.

    Args:
        loc: The mean, of any shape.
        scale: The standard deviation, broadcast against `loc`. Zero makes an element equal to its
            mean, where its log-probability is then 0.
    """

    _arrays = ("loc", "scale")
    _statics = ("_noiseless",)

    def __init__(self, loc: Data = 0.0, scale: Data = 1.0) -> None:
        self.loc = as_float(loc)
        self.scale = parameter("Normal", "scale", scale, lambda s: s >= 0, "zero or more")
        self._noiseless = not is_traced(scale) and bool((np.asarray(scale) == 0).any())

    def sample(self, key: Key) -> Elements:
        """One draw, shaped like `loc` and `scale` broadcast together."""
        noise = prng.normal(key, self._shape, jnp.result_type(self.loc, self.scale))
        return self.loc + nan_unless(self.scale >= 0, self.scale) * noise

    def _log_probs(self, value: Elements) -> Elements:
        point = self.scale == 0
        # Only the derivative is cut at zero, so that XLA can still cancel a log against an exp.
        scale = jnp.where(point, stop_gradient(self.scale), self.scale)
        z = (value - self.loc) * jnp.where(point, 1, linalg.reciprocal(scale))
        peak = jnp.where(point, 0, -jnp.log(scale) - HALF_LOG_TWO_PI)
        return jnp.where(point & (jnp.abs(z) > 0), -jnp.inf, peak - 0.5 * z * z)

    def _cdf(self, value: Elements) -> Elements:
        return jax.scipy.special.ndtr((value - self.loc) / self.scale)

    def _moments(self) -> tuple[Elements, Elements]:
        return jnp.broadcast_to(self.loc, self._shape), jnp.broadcast_to(self.scale**2, self._shape)

    def _is_singular(self, value: Elements) -> bool | Flag:
        return self._noiseless or lost_in_rounding(self.scale, value)

    def _blend(self, at_rest: Self, share: float, value: PyTree) -> tuple[PyTree, Scalar]:
        loc, other_loc = _divide(self.loc, at_rest.loc, share)
        scale, other_scale = _divide(self.scale, at_rest.scale, share)
        noise = stop_gradient((value - self.loc) * (1 / self.scale))
        return attach(value, loc + scale * noise), Normal(other_loc, other_scale).log_prob(value)


class NormalOfVariance(Normal):
    """A scalar `Normal` that keeps its variance, in which `Kalman` has a slope even at zero."""

    _arrays = ("loc", "scale", "variance")  # type: ignore[assignment]

    def __init__(self, loc: Data, variance: Data) -> None:
        self.variance = as_float(variance)
        super().__init__(loc, jnp.sqrt(self.variance))


class LogNormal(Reparameterized, Elementwise):
    """Independent positive elements, whose logarithms are `Normal(loc, scale)`."""

    _arrays = ("loc", "scale")

    def __init__(self, loc: Data = 0.0, scale: Data = 1.0) -> None:
        self.loc = as_float(loc)
        self.scale = parameter("LogNormal", "scale", scale, lambda s: s >= 0, "zero or more")

    def sample(self, key: Key) -> Elements:
        """One draw, shaped like `loc` and `scale` broadcast together."""
        return jnp.exp(normal_of(self).sample(key))

    def _log_probs(self, value: Elements) -> Elements:
        log_value = jnp.log(jnp.where(value <= 0, 1, value))
        return jnp.where(
            value <= 0, -jnp.inf, element_log_probs(normal_of(self), log_value) - log_value
        )

    def _restrictions(self, value: Elements) -> list[Restriction]:
        return [Restriction(value > 0, "LogNormal", "positive numbers")]

    def _cdf(self, value: Elements) -> Elements:
        return element_cdf(normal_of(self), jnp.log(jnp.maximum(value, 0)))

    def _moments(self) -> tuple[Elements, Elements]:
        mean = jnp.exp(self.loc + self.scale**2 / 2)
        return mean, mean**2 * jnp.expm1(self.scale**2)

    def _is_singular(self, value: Elements) -> bool | Flag:
        return lost_in_rounding(self.scale, 1 + jnp.abs(jnp.log(value)))

    def _blend(self, at_rest: Self, share: float, value: PyTree) -> tuple[PyTree, Scalar]:
        log_value = jnp.log(value)
        moving, log_prob = blend_derivative(normal_of(self), normal_of(at_rest), share, log_value)
        return attach(value, value * moving), log_prob - log_value.sum()


def normal_of(distribution: LogNormal) -> Normal:
    """The distribution of the logarithm."""
    return Normal(distribution.loc, distribution.scale)


class MultivariateNormal(Reparameterized):
    """A normal vector with correlated elements.

    Args:
        loc: The mean, of shape (d,).
        cov: The covariance, of shape (d, d). It may be singular. Draws then lie in a subspace, and
            `log_prob` is the density of those elements that the earlier ones leave free.
    """

    _arrays = ("loc", "cov")
    _statics = ("_noiseless",)

    def __init__(self, loc: Data, cov: Data) -> None:
        loc, matrix = as_float(loc), as_float(cov)
        square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
        if not square or loc.shape not in ((), matrix.shape[:1]):
            raise ValueError(
                f"MultivariateNormal needs loc of shape (d,) and cov of shape (d, d), but they are "
                f"{loc.shape} and {matrix.shape}. For independent elements, use Normal(loc, scale)."
            )
        self.loc = jnp.broadcast_to(loc, matrix.shape[:1])
        self.cov = matrix
        self._noiseless = not is_traced(cov) and _check_covariance(np.asarray(cov, dtype=float))

    def sample(self, key: Key) -> Vector:
        """One draw, of shape (d,)."""
        noise = prng.normal(key, self.loc.shape, jnp.result_type(self.loc, self.cov))
        return self.loc + linalg.matvec(linalg.cholesky(self.cov), noise)

    def log_prob(self, value: Data) -> Scalar:
        """The log-density of one vector of shape (d,)."""
        return log_density(self.loc, linalg.cholesky(self.cov), jnp.asarray(value))

    def _observed_log_prob(self, value: Vector, observed: Bool[Array, " D"]) -> Scalar:
        factor = linalg.cholesky(linalg.restrict(self.cov, observed))
        padded = log_density(jnp.where(observed, self.loc, 0), factor, value * observed)
        return padded + HALF_LOG_TWO_PI * (~observed).sum(dtype=padded.dtype)

    def _check_value(self, value: PyTree) -> None:
        check_shapes(self.loc, value)

    def _is_singular(self, value: Vector) -> bool | Flag:
        return self._noiseless or lost_in_rounding(jnp.diagonal(linalg.cholesky(self.cov)), value)

    def _blend(self, at_rest: Self, share: float, value: PyTree) -> tuple[PyTree, Scalar]:
        full = linalg.cholesky(self.cov)
        loc, other_loc = _divide(self.loc, at_rest.loc, share)
        factor, other_factor = _divide(full, linalg.cholesky(at_rest.cov), share)
        noise = stop_gradient(linalg.whiten(full, value - self.loc))
        moving = attach(value, loc + linalg.matvec(factor, noise))
        return moving, log_density(other_loc, other_factor, value)


GAUSSIAN = (Normal, LogNormal, MultivariateNormal)
Gaussian: TypeAlias = Normal | LogNormal | MultivariateNormal


def count_normals(part: Gaussian) -> int:
    """The number of standard normals behind one draw."""
    return math.prod(part.loc.shape if isinstance(part, MultivariateNormal) else draw_shape(part))


def colour(part: Gaussian, noise: Vector) -> Elements:
    """The draw that the standard normals `noise` stand for."""
    if isinstance(part, MultivariateNormal):
        return part.loc + linalg.matvec(linalg.cholesky(part.cov), noise)
    shape = draw_shape(part)
    scale = jnp.broadcast_to(nan_unless(part.scale >= 0, part.scale), shape)
    value = jnp.broadcast_to(part.loc, shape) + scale * noise.reshape(shape)
    return jnp.exp(value) if isinstance(part, LogNormal) else value


def whiten(part: Gaussian, value: Elements) -> Vector:
    """The inverse of `colour`. A direction without noise gets 0."""
    if isinstance(part, MultivariateNormal):
        factor = linalg.cholesky(part.cov)
        return jnp.where(jnp.diagonal(factor) == 0, 0, linalg.whiten(factor, value - part.loc))
    offset = (jnp.log(value) if isinstance(part, LogNormal) else value) - part.loc
    return jnp.where(part.scale == 0, 0, offset / jnp.where(part.scale == 0, 1, part.scale)).ravel()


def log_density(loc: Vector, factor: Matrix, value: Vector) -> Scalar:
    """The normal log-density of `value` (d,), given a factor from `linalg.cholesky`."""
    z = linalg.whiten(factor, value - loc)
    pivots = jnp.diagonal(factor)
    fixed = pivots == 0
    terms = -0.5 * z * z - jnp.log(jnp.where(fixed, 1, pivots)) - HALF_LOG_TWO_PI
    rounding = _ROUNDINGS * jnp.finfo(z.dtype).eps * (jnp.abs(value) + jnp.abs(factor).sum(1))
    return linalg.total(jnp.where(fixed, jnp.where(jnp.abs(z) > rounding, -jnp.inf, 0 * z), terms))


def _check_covariance(cov: np.ndarray) -> bool:
    """Whether `cov` is singular. Raises if it is no covariance."""
    if not np.isfinite(cov).all():
        return False
    spread = np.sqrt(np.abs(np.diagonal(cov)))
    spread = np.where(spread > 0, spread, 1)
    correlation = cov / np.outer(spread, spread)
    least = np.linalg.eigvalsh(correlation)[0]
    if np.abs(correlation - correlation.T).max() > _NO_COVARIANCE or least < -_NO_COVARIANCE:
        raise ValueError(
            "MultivariateNormal's cov must be symmetric and positive semi-definite, but it is "
            f"{cov.tolist()}. If this is a Cholesky factor L, pass L @ L.T."
        )
    return bool(least < _SINGULAR)
