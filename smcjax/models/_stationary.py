"""The stationary distribution of a linear transition."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.trees import as_float, is_traced
from smcjax._core.types import Data, Matrix, Vector
from smcjax._numerics.linalg import matmul, matvec, symmetric
from smcjax.dist import MultivariateNormal, Normal

# What is left of the start after the last round must be below this, or there is no limit.
_FORGOTTEN = 1e-3


def stationary(matrix: Data, covariance: Data, offset: Data = 0.0) -> Normal | MultivariateNormal:
    """The distribution that x' = offset + matrix @ x + N(0, covariance) leaves unchanged.

    Return it from a model's `initial`. It is differentiable. It sums the noise of all earlier
    steps, whose number each round doubles (Smith, 1968).

    Args:
        matrix: (d, d), or a number for a scalar state.
        covariance: That of the noise, shaped like `matrix`. It may be singular.
        offset: (d,), or a number.

    Returns:
        A `dist.MultivariateNormal`, or for a scalar state a `dist.Normal`.

    Raises:
        ValueError: An eigenvalue of `matrix` lies on or outside the unit circle. If it is traced,
            the distribution is NaN instead.

    Example:
        >>> import smcjax as smc
        >>> law = smc.models.stationary(0.8, 0.36, offset=1.0)
        >>> round(float(law.loc), 3), round(float(law.scale), 3)
        (5.0, 1.0)
    """
    shape = np.shape(matrix)
    is_square = shape == () or (len(shape) == 2 and shape[0] == shape[1])
    if not is_square or np.shape(covariance) != shape or np.shape(offset) not in ((), shape[:1]):
        raise ValueError(
            "stationary takes a matrix and a covariance of shape (d, d), and an offset of shape "
            f"(d,), or three numbers. They are {shape}, {np.shape(covariance)} and "
            f"{np.shape(offset)}."
        )
    if (
        not is_traced(matrix)
        and (radius := abs(np.linalg.eigvals(np.atleast_2d(matrix))).max()) >= 1
    ):
        raise ValueError(
            f"The transition has no stationary distribution, since matrix has an eigenvalue of "
            f"size {radius:.6g}, which is not below 1. Give such a state a wide start instead."
        )
    matrix, covariance, offset = map(as_float, (matrix, covariance, offset))
    if not shape:
        rest = jnp.where(jnp.abs(matrix) < 1, 1 - matrix, jnp.nan)
        return Normal(offset / rest, jnp.sqrt(covariance / (rest * (1 + matrix))))

    def doubled(sums: tuple[Matrix, Vector, Matrix], _: None) -> tuple[Any, None]:
        power, mean, spread = sums
        spread += symmetric(matmul(matmul(power, spread), power.T))
        return (matmul(power, power), mean + matvec(power, mean), spread), None

    # Enough for the largest eigenvalue that the precision can tell from 1.
    rounds = jnp.finfo(matrix.dtype).nmant + 8
    start = matrix, jnp.broadcast_to(offset, shape[:1]), covariance
    (power, mean, spread), _ = jax.lax.scan(doubled, start, length=rounds)
    has_limit = jnp.abs(power).max() < _FORGOTTEN
    return MultivariateNormal(*(jnp.where(has_limit, part, jnp.nan) for part in (mean, spread)))
