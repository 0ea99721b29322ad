"""Normal approximations to the whitened noise, and the two ways to factor their precision."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from smcjax._core.trees import select
from smcjax._core.types import Index, Matrix, Scalar, Vector
from smcjax._numerics import linalg
from smcjax._numerics.linalg import dot

# How many standard deviations out an approximation is compared with its target.
_PROBE = 3.0
# The largest share of the draws that doubt hands over to the prior.
_MOST_DOUBT = 0.25
# The doubt in one that holds near its mean, but not across the prior.
_FAR_DOUBT = 0.1
# How far the prior is probed, in its own standard deviations.
_FAR_PROBE = 2
# The target may lie this far above the approximation, in log-density, without casting doubt.
_ALLOWANCE = 0.5
# The doubt in an approximation is the target's further excess over it, divided by this.
_EXCESS_PER_DOUBT = 10
# Far away, the target is in doubt if it has fallen by less than this share of what was foretold.
_LEAST_FALL = 0.5


class Approximation(NamedTuple):
    """A normal with a mean (d,) and the precision `root @ root.T`, for lower-triangular `root`."""

    mean: Vector
    root: Matrix

    @property
    def log_peak(self) -> Scalar:
        """The log-density at the mean, less that of the standard normal at its own."""
        return jnp.log(jnp.diagonal(self.root)).sum()

    def offset(self, noise: Vector) -> Vector:
        """The offset from the mean that standard normal `noise` stands for."""
        return linalg.whiten(self.root.T[::-1, ::-1], noise[::-1])[::-1]

    def solve(self, vector: Vector) -> Vector:
        """The covariance times `vector`."""
        return self.offset(linalg.whiten(self.root, vector))

    def or_standard(self) -> "Approximation":
        """This, or the standard normal if it is not finite."""
        finite = jnp.isfinite(self.mean).all(), jnp.isfinite(self.root).all()
        # Apart, so that a root which all particles share stays one matrix under vmap.
        root = select(finite[1], self.root, jnp.eye(len(self.mean), dtype=self.root.dtype))
        return Approximation(jnp.where(finite[0] & finite[1], self.mean, 0), root)

    def doubt(self, log_target: Callable[[Vector], Scalar]) -> Scalar:
        """From 0, if the target falls off about as fast as this normal, up to `_MOST_DOUBT`."""
        axes = jax.vmap(self.offset)(_PROBE * jnp.eye(len(self.mean), dtype=self.mean.dtype))
        # Two more points, on either side of the prior, look for signs of another mode.
        reach = _FAR_PROBE * self.mean * jax.lax.rsqrt(dot(self.mean, self.mean) + 1e-30)
        far = jnp.stack([reach - self.mean, -reach - self.mean])
        offsets = jnp.concatenate([jnp.zeros_like(axes[:1]), far, axes, -axes])
        heights = jax.vmap(log_target)(self.mean[None] + offsets)
        highest = jnp.where(jnp.isnan(heights[3:]), -jnp.inf, heights[3:]).max()
        # The allowance keeps rounding from casting doubt on an exact fit.
        allowance = _ALLOWANCE + 16 * jnp.finfo(heights.dtype).eps * jnp.abs(heights[0])
        excess = highest - heights[0] + _PROBE**2 / 2 - allowance
        near = jnp.clip(excess / _EXCESS_PER_DOUBT, 0, _MOST_DOUBT)
        near = jnp.where(jnp.isnan(excess), _MOST_DOUBT, near)
        scaled = jax.vmap(lambda offset: linalg.matvec(self.root.T, offset))(far)
        foretold = jax.vmap(dot)(scaled, scaled) / 2
        shallow = heights[0] - heights[1:3] + allowance < _LEAST_FALL * foretold
        return jnp.maximum(near, jnp.where(shallow.any(), _FAR_DOUBT, 0))


def regression(slopes: Float[Array, "D seen"], residual: Float[Array, " seen"]) -> Approximation:
    """Standard normal z (d,), given `residual = slopes.T @ z + standard normal noise`.

    It orthogonalises by modified Gram-Schmidt. Forming the precision would square the slopes
    (d, m), and a sharp observation would then wipe out the prior in float32.
    """
    size = len(slopes)
    order = jnp.arange(size)

    def project(
        carry: tuple[Array, Array], j: Index
    ) -> tuple[tuple[Array, Array], tuple[Vector, Scalar]]:
        rows, target = carry
        unit = rows[j] * jax.lax.rsqrt(dot(rows[j], rows[j]))
        along, reached = jnp.where(order >= j, linalg.matvec(rows, unit), 0), dot(target, unit)
        return (rows - along[:, None] * unit[None, :], target - reached * unit), (along, reached)

    rows = jnp.concatenate([slopes, jnp.eye(size, dtype=slopes.dtype)], axis=1)
    target = jnp.concatenate([residual, jnp.zeros(size, residual.dtype)])
    upper, reached = linalg.loop(project, (rows, target), size)[1]
    return Approximation(Approximation(reached, upper.T).offset(reached), upper.T)


def precision_root(curvature: Matrix) -> Matrix:
    """A Cholesky factor of `curvature` (d, d), with pivots raised where it is flatter than I.

    It is exact for I plus a positive semi-definite matrix, and bounded for an indefinite one
    (Gill and Murray, 1974).
    """
    order = jnp.arange(len(curvature))
    largest = jnp.maximum(jnp.abs(curvature).max(), 1)

    def eliminate(rest: Matrix, j: Index) -> tuple[Matrix, Vector]:
        below = jnp.where(order > j, rest[j], 0)
        widest = jnp.abs(below).max()
        pivot = jnp.maximum(jnp.maximum(rest[j, j], widest * (widest / largest)), 1)
        column = jnp.where(order == j, pivot, below) * jax.lax.rsqrt(pivot)
        return rest - column[:, None] * column[None, :], column

    return linalg.loop(eliminate, curvature, len(curvature))[1].T
