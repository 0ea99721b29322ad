"""A rule for integrals over all real vectors of functions that are roughly standard normal.

It is a rank-1 lattice (Sloan and Joe, 1994), mapped through the quantiles of Student's t with two
degrees of freedom. A random shift makes it unbiased. For a smooth function its error falls faster
than any power of the points: 16 give five digits in one dimension, and 256 four in three.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.trees import default_float
from smcjax._core.types import Key
from smcjax._numerics import prng

# The map's scale is the points along one axis over this, which balances the centre and the tails,
_POINTS_PER_SCALE = 6
# and lies in this range.
_SCALES = 0.45, 1.4
# So many generators are compared.
_CANDIDATES = 256


def normal_rule(key: Key, count: int, size: int) -> tuple[Float[Array, "M d"], Float[Array, " M"]]:
    """Points, and log-weights with which the sum of a function estimates its integral."""
    scale = float(np.clip(count ** (1 / max(size, 1)) / _POINTS_PER_SCALE, *_SCALES))
    edge = jnp.finfo(default_float()).eps
    shifted = _lattice(count, size).astype(default_float()) + prng.uniform(key, (size,))[None]
    u = jnp.clip(shifted - jnp.floor(shifted), edge, 1 - edge)
    product = u * (1 - u)
    log_slopes = math.log(scale / 2) - 1.5 * jnp.log(product)
    return scale * (2 * u - 1) / jnp.sqrt(product), log_slopes.sum(1) - math.log(count)


@functools.cache
def _lattice(count: int, size: int) -> Float[np.ndarray, "M d"]:
    """Among Korobov's lattices, that with the least worst error on smooth periodic functions."""

    def points(base: int) -> np.ndarray:
        generator = np.array([pow(base, power, count) for power in range(size)], int)
        return np.outer(np.arange(count), generator) % count / count

    def error(u: np.ndarray) -> float:
        return float(np.prod(1 + np.pi**2 * (u * u - u + 1 / 6), 1).mean())

    bases = [base for base in range(1, count // 2 + 1) if math.gcd(base, count) == 1]
    return min(map(points, bases[:: -(-len(bases) // _CANDIDATES)]), key=error)
