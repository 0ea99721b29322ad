"""Covariance matrices that may be singular, and are often tiny."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from smcjax._core.platform import per_platform
from smcjax._core.types import Elements, Flag, Index, Matrix, PyTree, Scalar, Vector

# Up to this size, element-wise code that XLA can fuse beats a call to a matrix library.
SMALL = 6
# Up to this size, so it does on an accelerator.
_FUSED = 16

Carry = TypeVar("Carry")


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision, which a GPU gives only on request."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def matvec(matrix: Float[Array, "rows D"], vector: Vector) -> Float[Array, " rows"]:
    size = vector.shape[0]
    if not 0 < size <= SMALL:
        return matmul(matrix, vector)
    return sum((matrix[:, j] * vector[j] for j in range(1, size)), matrix[:, 0] * vector[0])


def product(
    a: Float[Array, "rows D"], b: Float[Array, "D columns"]
) -> Float[Array, "rows columns"]:
    """`a @ b` for matrices, in a form that fuses across particles when they are small."""
    if not 0 < len(b) <= _FUSED:
        return matmul(a, b)
    if len(b) > SMALL:
        return per_platform(a, b, cpu=matmul, other=lambda a, b: (a[:, :, None] * b[None]).sum(1))
    return sum((a[:, j, None] * b[None, j] for j in range(1, len(b))), a[:, :1] * b[:1])


def dot(a: Vector, b: Vector) -> Scalar:
    return matvec(a[None], b)[0]


def outer(a: Float[Array, " rows"], b: Float[Array, " columns"]) -> Float[Array, "rows columns"]:
    return a[:, None] * b[None]


def symmetric(matrix: Matrix) -> Matrix:
    return (matrix + matrix.T) / 2


def largest(vector: Vector) -> Scalar:
    """The largest element."""
    if len(vector) > SMALL:
        return vector.max()
    return functools.reduce(jnp.maximum, (vector[j] for j in range(len(vector))))


def loop(
    body: Callable[[Carry, Index], tuple[Carry, PyTree]],
    carry: Carry,
    count: int,
    unrolled: int = SMALL,
) -> tuple[Carry, PyTree]:
    """`jax.lax.scan` over `range(count)`, written out if it has at most `unrolled` turns."""

    def rolled() -> tuple[Carry, PyTree]:
        return jax.lax.scan(body, carry, jnp.arange(count))

    def stored_turn(carry: Carry, j: Index) -> tuple[Carry, PyTree]:
        return body(jax.lax.optimization_barrier(carry), j)

    if not 0 < count <= max(unrolled, _FUSED):
        return rolled()
    if count > unrolled:
        # An accelerator would launch a kernel for the counter, and one for each output.
        return per_platform(
            cpu=rolled,
            other=lambda: jax.lax.scan(stored_turn, carry, jnp.arange(count), unroll=True),
        )
    outputs = []
    for j in range(count):
        carry, output = body(carry, j)
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: jnp.stack(parts), *outputs)


def total(terms: Elements) -> Scalar:
    """The sum of all elements."""
    if not 1 < terms.size <= SMALL:
        return terms.sum()
    flat = terms.ravel()
    return sum((flat[j] for j in range(1, terms.size)), flat[0])


def cholesky(cov: Matrix) -> Matrix:
    """Lower-triangular L with L Lᵀ = cov (d, d). A direction without noise gives a zero column.

    All NaN if `cov` is not symmetric and positive semi-definite.
    """
    factor, _, valid = factorize(cov)
    return jnp.where(valid, factor, jnp.nan)


def factorize(cov: Matrix) -> tuple[Matrix, Matrix, Flag]:
    """The factor of `cholesky`, an excess (d, d), and whether `cov` is a covariance.

    The excess is zero, but has those derivatives of `cov` that the zero columns cannot carry.
    """
    size = cov.shape[0]
    eps = float(jnp.finfo(cov.dtype).eps)
    variances = jax.lax.stop_gradient(jnp.diagonal(cov))
    rows = jnp.arange(size)
    unit = unit_of(jnp.sqrt(variances))
    scaled = cov * unit[:, None] * unit[None, :]
    variances = variances * unit * unit

    def eliminate(rest: Matrix, j: Index) -> tuple[Matrix, tuple[Vector, Flag]]:
        noisy = rest[j, j] > 2 * size * eps * variances[j]
        column = rest[j] * jax.lax.rsqrt(jnp.where(noisy, rest[j, j], 1))
        column = jnp.where(noisy & (rows >= j), column, 0)
        return rest - column[:, None] * column[None, :], (column, noisy)

    rest, (columns, noisy) = loop(eliminate, (scaled + scaled.T) / 2, size)
    spread = jnp.sqrt(variances)
    allowed = 8 * eps**0.5 * spread[:, None] * spread[None, :]
    valid = (jnp.abs(rest) + jnp.abs(scaled - scaled.T) <= allowed).all()
    carried = jnp.where(rows[:, None] < rows[None, :], noisy[:, None], noisy[None, :])
    excess = jnp.where(carried, 0, rest - jax.lax.stop_gradient(rest))
    back = 1 / unit
    return back[:, None] * columns.T, excess * back[:, None] * back[None, :], valid


def unit_of(scale: Elements) -> Elements:
    """A constant power of two near 1 / `scale`, or 1 where that is not finite and positive.

    The derivatives of a / b hold 1 / b² and 1 / b³, which overflow long before a / b does. Those of
    (a * unit) / (b * unit) do not, and a power of two changes no digit.
    """
    inverse = 1 / jax.lax.stop_gradient(scale)
    power = jax.lax.reduce_precision(inverse, jnp.finfo(inverse.dtype).nexp, 0)
    return jnp.where((power > 0) & (power < jnp.inf), power, 1)


def reciprocal(scale: Elements) -> Elements:
    """1 / `scale`, with derivatives that do not overflow. See `unit_of`."""
    plain = jax.lax.stop_gradient(scale)
    inverse = 1 / plain
    growth = (scale - plain) * inverse
    return inverse * (1 / (1 + jnp.where(jnp.isnan(growth), 0, growth)))


def whiten(factor: Matrix, residual: Vector) -> Vector:
    """z with `factor @ z = residual`. At a zero column, z holds what cannot be explained."""
    size = factor.shape[0]
    full = factor + jnp.diag(jnp.diagonal(factor) == 0).astype(factor.dtype)
    unit = unit_of(jnp.diagonal(full))
    full, residual = full * unit[:, None], residual * unit
    if size > SMALL:
        # One inverse serves every particle when they share a covariance.
        identity = jnp.eye(size, dtype=factor.dtype)
        return matmul(jax.scipy.linalg.solve_triangular(full, identity, lower=True), residual)
    solved: list[Scalar] = []
    for i in range(size):
        solved.append((residual[i] - sum(full[i, j] * solved[j] for j in range(i))) / full[i, i])
    return jnp.stack(solved)


def restrict(cov: Matrix, observed: Bool[Array, " D"]) -> Matrix:
    """`cov` with the rows and columns of missing elements replaced by those of the identity."""
    return jnp.where(observed[:, None] & observed[None, :], cov, jnp.eye(len(cov), dtype=cov.dtype))
