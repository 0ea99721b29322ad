"""Log-probabilities and distribution functions of counts that keep their digits in float32.

The textbook formulas subtract terms of size k log k to get a result of size log k. Here those terms
are cancelled on paper, which leaves a deviance and the remainders of Stirling's formula. Arguments
must be valid and counts in the support: the classes in `_counts` see to that.

Reference: Loader (2000), Fast and accurate computation of binomial probabilities.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.types import Elements

# Stirling's series for log x!, in odd powers of 1 / x.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


class Chance(NamedTuple):
    """The probabilities of success and of failure, each to full precision, and their logarithms.

    Where an outcome is impossible, its logarithm is any finite number.
    """

    p: Elements
    q: Elements
    log_p: Elements
    log_q: Elements


def log_or_zero(x: Elements, needed: Elements | bool = True) -> Elements:
    """log x, but a constant 0 at x = 0 and where not `needed`, since its derivatives overflow."""
    return jnp.log(jnp.where(needed & (x > 0), x, 1))


def deviance(x: Elements, excess: Elements, log_ratio: Elements) -> Elements:
    """x log(x / m) - (x - m), from `excess` = x - m and a finite `log_ratio` = log(x / m)."""
    # Near m the two terms cancel, so expand in v = (x - m) / (x + m): log(x / m) = 2 artanh v.
    v = excess / jnp.where(x > 0, 2 * x - excess, 1)
    near = (x > 0) & (jnp.abs(v) < 0.25)
    v = jnp.where(near, v, 0)
    square, series = v * v, jnp.zeros_like(v)
    for j in range(13 if v.dtype == jnp.float64 else 5, 0, -1):
        series = (series + 2 / (2 * j + 1)) * square
    return jnp.where(near, v * (excess + x * series), x * log_ratio - excess)


def _stirling(x: Elements) -> tuple[Elements, int]:
    """The series for log x! - x log x + x, and the least x at which it is exact to rounding."""
    terms, start = (7, 10) if x.dtype == jnp.float64 else (3, 4)
    x = jnp.maximum(x, 1)
    inverse, series = 1 / x, jnp.zeros_like(x)
    for coefficient in reversed(_STIRLING[:terms]):
        series = series * (inverse * inverse) + coefficient
    return 0.5 * (jnp.log(x) + math.log(2 * math.pi)) + series * inverse, start


def _remainder(k: Elements) -> Elements:
    """log k! - k log k + k, for whole numbers."""
    result, start = _stirling(k)
    for j in range(start):
        result = jnp.where(k == j, math.lgamma(j + 1) - j * math.log(max(j, 1)) + j, result)
    return result


def _real_remainder(x: Elements) -> Elements:
    """`_remainder` for any positive number, with derivatives."""
    result, start = _stirling(x)
    small = jnp.where(x < start, x, 1)
    return jnp.where(x < start, jax.lax.lgamma(small + 1) - small * (jnp.log(small) - 1), result)


def poisson(k: Elements, rate: Elements, excess: Elements) -> Elements:
    """log P(k), given `excess` = k - rate."""
    return -_remainder(k) - deviance(k, excess, _log_count(k) - log_or_zero(rate, k > 0))


def binomial(
    k: Elements, failures: Elements, n: Elements, chance: Chance, excess: Elements
) -> Elements:
    """log P(k), given `failures` = n - k and `excess` = k - n p."""
    log_n = _log_count(n)
    return (
        (_remainder(n) - _remainder(k) - _remainder(failures))
        - deviance(k, excess, _log_count(k) - log_n - chance.log_p)
        - deviance(failures, -excess, _log_count(failures) - log_n - chance.log_q)
    )


def negative_binomial(k: Elements, mean: Elements, size: Elements) -> Elements:
    """log P(k): size / (size + k) times a binomial's, with k successes and `size` failures."""
    excess = (k - mean) * (size / (size + mean))
    log_total = jnp.log(size + k)
    shift = jnp.log(size + mean) - log_total
    return (
        (jnp.log(size) - log_total)
        + (_real_remainder(size + k) - _real_remainder(size) - _remainder(k))
        - deviance(k, excess, _log_count(k) - log_or_zero(mean, k > 0) + shift)
        - deviance(size, -excess, shift)
    )


def beta(a: Elements, b: Elements, chance: Chance) -> Elements:
    """The log-density of Beta(a, b) at a `chance`: a binomial's, times a b / ((a + b) p q)."""
    log_a, log_b, log_total = jnp.log(a), jnp.log(b), jnp.log(a + b)
    excess = a * chance.q - b * chance.p
    return (
        (_real_remainder(a + b) - _real_remainder(a) - _real_remainder(b))
        - deviance(a, excess, log_a - log_total - chance.log_p)
        - deviance(b, -excess, log_b - log_total - chance.log_q)
        + (log_a + log_b - log_total - chance.log_p - chance.log_q)
    )


def _log_count(k: Elements) -> Elements:
    # The same expression as in `_stirling`, so that the compiler computes it once.
    return jnp.log(jnp.maximum(k, 1))


def poisson_cdf(k: Elements, rate: Elements, mass: Elements) -> Elements:
    """P(X ≤ k), given `mass` = P(k). It is the upper tail of a gamma density, in the log rate."""
    return _upper_tail(mass * rate, k + 1 - rate, rate, lambda s: rate * _exp_remainder(s))


def beta_cdf(k: Elements, b: Elements, p: Elements, q: Elements, density: Elements) -> Elements:
    """The mass of Beta(k + 1, b) above p = 1 - q, given the `density` of its log-odds there.

    This is P(X ≤ k) for a binomial with b = n - k, and for a negative binomial with b its size.
    """
    total = k + 1 + b

    def bend(s: Elements) -> Elements:
        return total * jnp.log1p(q * _exp_remainder(-p * s) + p * _exp_remainder(q * s))

    return _upper_tail(density, (k + 1) * q - b * p, total * p * q, bend)


def _upper_tail(
    density: Elements,
    slope: Elements,
    curvature: Elements,
    bend: Callable[[Elements], Elements],
) -> Elements:
    """The mass at s > 0 of the log-concave probability density `density` exp(slope s - bend(s)).

    JAX's incomplete beta and gamma functions have no correct digit in float32 for counts in the
    millions. This integrates the downhill side by a double-exponential rule, at any size.
    """
    rising = slope > 0
    width = jax.lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt(curvature)))
    spacing = 1 / 16 if slope.dtype == jnp.float64 else 1 / 8
    t = np.arange(-3.5, 9, spacing)
    nodes = np.exp(t - np.exp(-t))
    rule = jnp.asarray(np.stack([nodes, spacing * nodes * (1 + np.exp(-t))], 1), slope.dtype)

    def add(total: Elements, point: Elements) -> tuple[Elements, None]:
        s = jnp.where(rising, -width, width) * point[0]
        return total + point[1] * jnp.exp(slope * s - bend(s)), None

    mass = density * width * jax.lax.scan(add, jnp.zeros_like(slope), rule)[0]
    return jnp.clip(jnp.where(rising, 1 - mass, mass), 0, 1)


def _exp_remainder(x: Elements) -> Elements:
    """exp(x) - 1 - x, capped short of overflow."""
    x = jnp.minimum(x, 60)
    near = jnp.abs(x) < 0.25
    small, series = jnp.where(near, x, 0), jnp.zeros_like(x)
    for j in range(12 if x.dtype == jnp.float64 else 7, 1, -1):
        series = (series + 1 / math.factorial(j)) * small
    return jnp.where(near, series * small, jnp.expm1(x) - x)
