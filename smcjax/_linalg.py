"""Covariance matrices that may be singular, and are often tiny."""

from typing import Any

import jax
import jax.numpy as jnp

# Up to this size, element-wise code that XLA can fuse beats a call to a matrix library.
SMALL = 6


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b` in full precision, which a GPU gives only on request."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def matvec(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    size = vector.shape[0]
    if not 0 < size <= SMALL:
        return matmul(matrix, vector)
    return sum((matrix[:, j] * vector[j] for j in range(1, size)), matrix[:, 0] * vector[0])


def total(terms: jax.Array) -> jax.Array:
    """The sum of all elements."""
    if not 1 < terms.size <= SMALL:
        return terms.sum()
    flat = terms.ravel()
    return sum((flat[j] for j in range(1, terms.size)), flat[0])


def cholesky(cov: jax.Array) -> jax.Array:
    """Lower-triangular L with L Lᵀ = cov (d, d). A direction without noise gives a zero column.

    All NaN if `cov` is not symmetric and positive semi-definite.
    """
    size = cov.shape[0]
    eps = float(jnp.finfo(cov.dtype).eps)
    variances = jax.lax.stop_gradient(jnp.diagonal(cov))
    rows = jnp.arange(size)

    def eliminate(rest: jax.Array, j: Any) -> tuple[jax.Array, jax.Array]:
        noisy = rest[j, j] > 2 * size * eps * variances[j]
        column = rest[j] * jax.lax.rsqrt(jnp.where(noisy, rest[j, j], 1))
        column = jnp.where(noisy & (rows >= j), column, 0)
        return rest - column[:, None] * column[None, :], column

    rest = (cov + cov.T) / 2
    if size <= SMALL:
        columns = []
        for j in range(size):
            rest, column = eliminate(rest, j)
            columns.append(column)
        factor = jnp.stack(columns, axis=1)
    else:
        rest, transposed = jax.lax.scan(eliminate, rest, rows)
        factor = transposed.T
    spread = jnp.sqrt(variances)
    allowed = 8 * eps**0.5 * spread[:, None] * spread[None, :]
    valid = (jnp.abs(rest) + jnp.abs(cov - cov.T) <= allowed).all()
    return jnp.where(valid, factor, jnp.nan)


def whiten(factor: jax.Array, residual: jax.Array) -> jax.Array:
    """z with `factor @ z = residual`. At a zero column, z holds what cannot be explained."""
    size = factor.shape[0]
    full = factor + jnp.diag(jnp.diagonal(factor) == 0).astype(factor.dtype)
    if size > SMALL:
        # One inverse serves every particle when they share a covariance.
        identity = jnp.eye(size, dtype=factor.dtype)
        return matmul(jax.scipy.linalg.solve_triangular(full, identity, lower=True), residual)
    solved: list[jax.Array] = []
    for i in range(size):
        solved.append((residual[i] - sum(full[i, j] * solved[j] for j in range(i))) / full[i, i])
    return jnp.stack(solved)


def restrict(cov: jax.Array, observed: jax.Array) -> jax.Array:
    """`cov` with the rows and columns of missing elements replaced by those of the identity."""
    return jnp.where(observed[:, None] & observed[None, :], cov, jnp.eye(len(cov), dtype=cov.dtype))
