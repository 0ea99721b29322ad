"""The terms log p(y_t | y_<t) of the expansion, by a Kalman filter.

A fit reads the parameters' scales off the terms' scores. The twisted filter's own increments sum to
the right total, but each is an importance sample of the filter from the smoother. With several
coordinates their scores are then too large, by a factor that can reach thousands.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax._core.types import Matrix, Scalar, Vector
from smcjax._model.data import is_real
from smcjax._model.step import StepModel
from smcjax._numerics.linalg import dot, matvec, product
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import Expansion, Reference, expected_fits
from smcjax.filters.twisted._reference import root_of
from smcjax.filters.twisted._tables import inverse_root


def predictive_terms(
    dynamics: Dynamics, steps: StepModel, reference: Reference, expansion: Expansion
) -> tuple[Float[Array, " T"], Float[Array, "T D"]]:
    """The terms, and the filter's means as offsets. Each quadratic has the mean of its log g."""
    width = expansion.slope.shape[2]

    def advance(
        before: tuple[Vector, Matrix], row: tuple[Expansion, Vector]
    ) -> tuple[tuple[Vector, Matrix], tuple[Scalar, Vector]]:
        (mean, root), ((slope, loading, defect, gradient, curvature), noise) = before, row
        mean = matvec(slope, mean) - matvec(loading, noise) + defect
        spread = jnp.concatenate([product(slope, root), loading], 1)
        root = root_of(product(spread, spread.T))
        narrowing = inverse_root(product(root.T, product(curvature, root)))
        root = product(root, narrowing)
        whitened = matvec(root.T, gradient - matvec(curvature, mean))
        mean, z = mean + matvec(root, whitened), matvec(narrowing, whitened)
        fit = dot(mean, gradient - matvec(curvature, mean) / 2) - dot(z, z) / 2
        return (mean[:width], root[:width]), (fit + jnp.log(jnp.diagonal(narrowing)).sum(), mean)

    start = jnp.zeros_like(expansion.defect[0, :width]), jnp.zeros_like(expansion.slope[0].T)
    terms, means = jax.lax.scan(advance, start, (expansion, reference.noise))[1]
    falls = (jax.vmap(product)(expansion.curvature, reference.spread) * reference.spread).sum(
        (1, 2)
    )
    return terms + expected_fits(dynamics, steps, reference) + falls / 2, means


def shared_out(
    increments: Float[Array, " T"], terms: Float[Array, " T"], steps: StepModel
) -> Float[Array, " T"]:
    """`terms`, each with an even share of what they lack of the sum of `increments`."""
    real = jnp.broadcast_to(is_real(steps.data), terms.shape)
    terms = jnp.where(real, terms, 0)
    lack = (increments - terms).sum()
    return jnp.where(jnp.isfinite(lack), terms + jnp.where(real, lack / real.sum(), 0), increments)
