"""A normal vector's prediction, and its update by an observation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smcjax import _linalg
from smcjax.dist._normal import HALF_LOG_TWO_PI
from smcjax.filters._kalman_form import Linear


class Gaussian(NamedTuple):
    """A mean (d,) and a covariance (d, d), which may be singular."""

    mean: jax.Array
    covariance: jax.Array


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b` for matrices, in a form that fuses across particles when they are small."""
    if not 0 < len(b) <= _linalg.SMALL:
        return _linalg.matmul(a, b)
    return sum((a[:, j, None] * b[None, j] for j in range(1, len(b))), a[:, :1] * b[:1])


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    return _linalg.matvec(a[None], b)[0]


def _symmetric(matrix: jax.Array) -> jax.Array:
    return (matrix + matrix.T) / 2


def predict(belief: Gaussian, form: Linear) -> Gaussian:
    """The law of `form` when its argument has the law `belief`."""
    spread = product(product(form.matrix, belief.covariance), form.matrix.T)
    mean = _linalg.matvec(form.matrix, belief.mean) + form.offset
    return Gaussian(mean, _symmetric(spread) + form.covariance)


def predict_jointly(belief: Gaussian, form: Linear) -> Gaussian:
    """The joint law of the result of `form` and its argument, end to end."""
    ahead, cross = predict(belief, form), product(form.matrix, belief.covariance)
    covariance = jnp.block([[ahead.covariance, cross], [cross.T, belief.covariance]])
    return Gaussian(jnp.concatenate([ahead.mean, belief.mean]), covariance)


def _independent_rows(form: Linear, y: jax.Array, observed: jax.Array) -> tuple[jax.Array, ...]:
    """An equivalent observation with independent noises: its matrix, values and variances."""
    matrix = jnp.where(observed[:, None], form.matrix, 0)
    values = jnp.where(observed, y - form.offset, 0)
    if form.noise.ndim == 1:
        return matrix, values, jnp.where(observed, form.noise, 1)
    factor = _linalg.cholesky(_linalg.restrict(form.noise, observed))
    pivots = jnp.diagonal(factor)
    # A unit diagonal keeps volumes, and so the density.
    unit = factor / jnp.where(pivots == 0, 1, pivots)[None]
    rows = jax.vmap(_linalg.whiten, (None, 1), 1)(unit, matrix)
    return rows, _linalg.whiten(unit, values), pivots**2


def update(
    belief: Gaussian, form: Linear, y: jax.Array, observed: jax.Array
) -> tuple[Gaussian, jax.Array]:
    """`belief` given the `observed` elements of `y` (q,), drawn from `form`, and their log-density.

    The elements are taken one at a time, each in Joseph's form. A prior far wider than the noise
    then costs no accuracy, where inverting the covariance of `y` would round the noise away.
    """
    eps = float(jnp.finfo(belief.mean.dtype).eps)
    widest = jnp.diagonal(belief.covariance)

    def absorb(belief: Gaussian, element: Any) -> tuple[Gaussian, jax.Array]:
        (mean, covariance), (row, value, noise, seen) = belief, element
        cross = _linalg.matvec(covariance, row)
        variance, residual = _dot(row, cross) + noise, value - _dot(row, mean)
        rounding = _dot(row**2, 4 * eps * jnp.diagonal(covariance) + eps**1.5 * widest)
        # An element that is already known has probability one, or none.
        known = (noise == 0) & (variance <= rounding)
        slack = 64 * eps * (jnp.abs(value) + _dot(jnp.abs(row), jnp.abs(mean)))
        wrong = jnp.abs(residual) > slack + 4 * jnp.sqrt(jnp.abs(rounding))
        variance = jnp.where(known, 1, variance)
        gain = jnp.where(known, 0, cross / variance)
        shrunk = covariance - gain[:, None] * cross[None]
        excess = _linalg.matvec(shrunk, row) - noise * gain
        log_density = -0.5 * (residual**2 / variance + jnp.log(variance)) - HALF_LOG_TWO_PI
        log_density = jnp.where(known, jnp.where(wrong, -jnp.inf, 0 * residual), log_density)
        after = Gaussian(mean + gain * residual, _symmetric(shrunk - excess[:, None] * gain[None]))
        return after, jnp.where(seen, log_density, 0)

    elements = (*_independent_rows(form, y.astype(belief.mean.dtype), observed), observed)
    if len(y) == 1:
        return absorb(belief, [part[0] for part in elements])
    after, log_densities = jax.lax.scan(absorb, belief, elements, unroll=len(y) <= 2)
    return after, log_densities.sum()


def root(covariance: jax.Array) -> jax.Array:
    """A matrix R with R Rᵀ = `covariance`, which rounding may have left slightly indefinite."""
    factor = _linalg.cholesky(covariance)
    plain = jax.lax.stop_gradient(covariance)
    scales = jnp.sqrt(jnp.where(jnp.diagonal(plain) > 0, jnp.diagonal(plain), 1))
    values, vectors = jnp.linalg.eigh(plain / jnp.outer(scales, scales))
    clipped = scales[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None]
    return jnp.where(jnp.isnan(factor).any(), clipped, factor)
