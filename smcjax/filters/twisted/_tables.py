"""The backward pass, which turns an expansion into each step's proposal and look-ahead."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax._core.types import Index
from smcjax._numerics import linalg
from smcjax._numerics.linalg import matvec, product
from smcjax.filters.twisted._expansion import Expansion


class Twist(NamedTuple):
    """One step's law of the noise given all the data, under the expansion.

    It is written in the landing ℓ (D,): the offset from the reference at which a particle would
    arrive with the reference's noise. The noise is then normal, with a mean that is `shift +
    gain ℓ` from the reference's. The data from this step on have the log-density
    `pull · ℓ - ℓ · stiffness ℓ / 2`, up to a constant.

    Attributes:
        root: A triangular root of the noise's covariance, within the span of `basis`.
        basis: Orthonormal or zero columns that span the noise which moves the state. The rest of
            the noise stays standard normal. None stands for the identity.
    """

    shift: Float[Array, " k"]
    gain: Float[Array, "k D"]
    root: Float[Array, "r r"]
    basis: Float[Array, "k r"] | None
    pull: Float[Array, " D"]
    stiffness: Float[Array, "D D"]

    def inside(self, noise: Float[Array, " k"]) -> Float[Array, " r"]:
        """The coordinates of `noise` in the basis."""
        return noise if self.basis is None else matvec(self.basis.T, noise)

    def with_inside(
        self, noise: Float[Array, " k"], inside: Float[Array, " r"]
    ) -> Float[Array, " k"]:
        """`noise`, with other coordinates in the basis."""
        return (
            inside
            if self.basis is None
            else noise + matvec(self.basis, inside - self.inside(noise))
        )


def backward(expansion: Expansion, noise: Float[Array, "T k"]) -> tuple[Twist, Float[Array, ""]]:
    """The `Twist` of each step, stacked, and the rise in log-density that their means promise."""
    _, size, width = expansion.slope.shape
    basis, loading, inside = None, expansion.loading, noise
    if noise.shape[1] > size:
        # Many sub-steps move a state in few directions.
        basis = jax.vmap(_orthonormal_rows)(loading).swapaxes(1, 2)
        loading = jax.vmap(product)(loading, basis)
        inside = jax.vmap(matvec)(basis.swapaxes(1, 2), noise)

    def advance(ahead: tuple[jax.Array, jax.Array], row: tuple[Expansion, jax.Array]) -> tuple:
        (slope, loading, defect, gradient, curvature), noise = row
        linear, quadratic = (
            own + jnp.pad(later, (0, size - width))
            for own, later in zip((gradient, curvature), ahead, strict=True)
        )
        weighted = product(loading.T, quadratic)
        root = inverse_root(product(weighted, loading))
        whitened = matvec(root.T, matvec(loading.T, linear) - noise)
        shift, gain = matvec(root, whitened), -product(root, product(root.T, weighted))
        # Joseph's form: a sum of squares, which a sharp observation cannot make indefinite.
        closed = jnp.eye(size, dtype=gain.dtype) + product(loading, gain)
        stiffness = product(closed.T, product(quadratic, closed)) + product(gain.T, gain)
        stiffness = (stiffness + stiffness.T) / 2
        rest = linear - matvec(weighted.T, shift)
        pull = matvec(closed.T, rest) - matvec(gain.T, noise + shift)
        before = (
            matvec(slope.T, pull - matvec(stiffness, defect)),
            product(slope.T, product(stiffness, slope)),
        )
        return before, (Twist(shift, gain, root, None, pull, stiffness), whitened)

    last = jnp.zeros(width, noise.dtype), jnp.zeros((width, width), noise.dtype)
    rows = expansion._replace(loading=loading), inside
    twists: Twist
    whitened: jax.Array
    twists, whitened = jax.lax.scan(advance, last, rows, reverse=True)[1]
    rise = (whitened**2).sum() / 2
    if basis is None:
        return twists, rise
    idle = noise - jax.vmap(matvec)(basis, inside)
    shift, gain = (
        jax.vmap(matvec)(basis, twists.shift) - idle,
        jax.vmap(product)(basis, twists.gain),
    )
    return twists._replace(shift=shift, gain=gain, basis=basis), rise + (idle**2).sum() / 2


def inverse_root(information: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """Upper-triangular C, for which C Cᵀ is the inverse of I + `information`."""
    identity = jnp.eye(len(information), dtype=information.dtype)
    if len(information) == 1:
        return jax.lax.rsqrt(1 + information)
    if len(information) <= linalg.SMALL:
        return jax.vmap(linalg.whiten, (None, 0))(_cholesky(identity + information), identity)
    # The ridge outweighs rounding, which could otherwise leave the matrix indefinite.
    ridge = 4 * jnp.finfo(identity.dtype).eps * jnp.diagonal(information)
    factor = jnp.linalg.cholesky(identity + information + jnp.diag(ridge))
    return jax.scipy.linalg.solve_triangular(factor, identity, lower=True).T


def _cholesky(matrix: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """The factor of I plus a positive semi-definite matrix, whose pivots are 1 or more."""
    order = jnp.arange(len(matrix))

    def eliminate(rest: jax.Array, j: Index) -> tuple[jax.Array, jax.Array]:
        # A smaller pivot is rounding.
        pivot = jnp.where(rest[j, j] > 0.5, rest[j, j], 1)
        column = jnp.where(order == j, pivot, jnp.where(order > j, rest[j], 0))
        column *= jax.lax.rsqrt(pivot)
        return rest - linalg.outer(column, column), column

    return linalg.loop(eliminate, matrix, len(matrix))[1].T


def _orthonormal_rows(matrix: Float[Array, "D k"]) -> Float[Array, "D k"]:
    """Rows with the span of those of `matrix`, by Gram-Schmidt. One that adds nothing is zero."""
    lengths = jnp.abs(jax.lax.stop_gradient(matrix)).max(1, keepdims=True)
    scaled = matrix / jnp.where(lengths > 0, lengths, 1)

    def add(done: jax.Array, j: Index) -> tuple[jax.Array, jax.Array]:
        row = scaled[j]
        # Twice, since the weights are exact only if the rows are orthogonal to the last digit.
        for _ in range(2):
            row = row - matvec(done.T, matvec(done, row))
        square = (row**2).sum()
        new = square > 64 * jnp.finfo(row.dtype).eps
        row = jnp.where(new, row * jax.lax.rsqrt(jnp.where(new, square, 1)), 0)
        return done.at[j].set(row), row

    return linalg.loop(add, jnp.zeros_like(matrix), len(matrix))[1]
