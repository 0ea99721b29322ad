"""Exact samplers of counts, made for one key per particle under `vmap`.

There a loop runs until its slowest lane is done. So small means are inverted with no loop at all,
and large ones go through a rejection loop that carries only the draws, and makes no trip when no
lane needs it. Arguments must be valid, of one shape, and free of derivatives.

References: Hörmann (1993), The generation of binomial random variates; Marsaglia and Tsang (2000),
A simple method for generating gamma variables.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from smcjax import _random
from smcjax.dist import _count_densities as densities

# Draws are int32, and this is thousands of standard deviations short of overflow.
MAX_MEAN = 2e9

# Means below this are inverted. Beyond the last term lies less mass than the least uniform draw.
INVERSION_LIMIT = 10.0
INVERSION_TERMS = {"float32": 36, "float64": 46}

_PENDING = -1


def poisson(key: jax.Array, rate: jax.Array) -> jax.Array:
    """Poisson draws."""

    def log_prob(k: jax.Array, excess: jax.Array) -> jax.Array:
        return densities.poisson(k.astype(rate.dtype), rate, excess)

    small = _invert(key, rate, lambda k: rate)
    return _transformed_rejection(key, small, rate, jnp.zeros((), rate.dtype), log_prob)


def binomial(key: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """Binomial draws, for int32 `n` and `p` of at most a half."""
    trials = n.astype(p.dtype)
    odds = p / (1 - p)

    def log_prob(k: jax.Array, excess: jax.Array) -> jax.Array:
        chance = densities.Chance(p, 1 - p, jnp.log(p), jnp.log(1 - p))
        counts = k.astype(p.dtype), (n - k).astype(p.dtype)
        return jnp.where(k <= n, densities.binomial(*counts, trials, chance, excess), -jnp.inf)

    small = _invert(key, trials * p, lambda k: (trials - k) * odds)
    return _transformed_rejection(key, small, trials * p, p, log_prob)


def negative_binomial(key: jax.Array, mean: jax.Array, size: jax.Array) -> jax.Array:
    """Poisson draws at gamma rates, or -1 where the rate drawn is above `MAX_MEAN`."""
    rate = mean * _unit_gamma(_random.fold_in(key, 0), size)
    fits = rate <= MAX_MEAN
    return jnp.where(fits, poisson(key, jnp.where(fits, rate, 0)), -1)


def _invert(key: jax.Array, mean: jax.Array, growth: Callable[[int], jax.Array]) -> jax.Array:
    """Draws where the mean is small, else `_PENDING`. P(k + 1) / P(k) = growth(k) / (k + 1)."""
    weights = [jnp.ones_like(mean)]
    for k in range(INVERSION_TERMS[mean.dtype.name]):
        weights.append(weights[-1] * (growth(k) * (1 / (k + 1))))
    # Summed from the far end and met by small uniforms, rare large counts keep their precision.
    *tails, total = itertools.accumulate(reversed(weights))
    level = _random.uniform_pair(key, mean.shape, mean.dtype)[0] * total
    draws = jnp.zeros(mean.shape, jnp.int32)
    for k, tail in enumerate(reversed(tails), start=1):
        draws = jnp.where(level < tail, k, draws)
    return jnp.where(mean < INVERSION_LIMIT, draws, _PENDING)


def hat(u: jax.Array, mean: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Maps a uniform to x - mean, and gives a height there that is at least P(floor(x)).

    The map is Hörmann's for the binomial, and p = 0 is the Poisson limit. His height is relative to
    the probability of the mode; this one is absolute, which saves computing that.
    """
    b = 1.15 + 2.53 * jnp.sqrt(mean * (1 - p))
    a = -0.0873 + 0.0248 * b + 0.01 * p
    steepness = 1 / jnp.minimum(u, 1 - u)
    offset = (2 * a * steepness + b) * (u - 0.5) + 0.5
    return offset, (1.13 * b + 2.4) / (b * (a * steepness * steepness + b))


def _transformed_rejection(
    key: jax.Array,
    draws: jax.Array,
    mean: jax.Array,
    p: jax.Array,
    log_prob: Callable[[jax.Array, jax.Array], jax.Array],
) -> jax.Array:
    """Fills in the pending draws. `log_prob` takes a count and its excess over the mean."""

    def attempt(trip: jax.Array) -> jax.Array:
        u, v = _random.uniform_pair(key, mean.shape, mean.dtype, trip)
        offset, height = hat(u, mean, p)
        # The whole part of the mean is added as an integer: float32 has no odd numbers above 2²⁴.
        whole = jnp.floor(mean)
        step = jnp.floor(offset + (mean - whole))
        k = whole.astype(jnp.int32) + jnp.clip(step, -1e8, 1e8).astype(jnp.int32)
        accept = (k >= 0) & (jnp.log(v * height) <= log_prob(k, step - (mean - whole)))
        return jnp.where(accept, k, _PENDING)

    return _until_accepted(attempt, draws)


def _unit_gamma(key: jax.Array, size: jax.Array) -> jax.Array:
    """Gamma draws with shape `size` and mean 1."""
    d = jnp.where(size < 1, size + 1, size) - 1 / 3

    def attempt(trip: jax.Array) -> jax.Array:
        z = _random.normal(_random.fold_in(key, trip), size.shape, size.dtype)
        u = _random.uniform_pair(key, size.shape, size.dtype, trip)[0]
        w = z / (3 * jnp.sqrt(d))
        cube = (1 + w) ** 3
        penalty = densities.deviance(d, -d * w * (3 + w * (3 + w)), -jnp.log(cube))
        return jnp.where((cube > 0) & (jnp.log(u) < z * z / 2 - penalty), cube, _PENDING)

    cube = _until_accepted(attempt, jnp.full_like(size, _PENDING))
    # A shape below 1 was raised by 1, which a power of a uniform undoes.
    u = _random.uniform_pair(key, size.shape, size.dtype)[0]
    return cube * (d / size) * jnp.where(size < 1, jnp.exp(jnp.log(u) / size), 1)


def _until_accepted(attempt: Callable[[jax.Array], jax.Array], draws: jax.Array) -> jax.Array:
    """Replaces each pending draw by the first of attempt(1), attempt(2), ... that is not."""

    def retry(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        trip, draws = state
        return trip + 1, jnp.where(draws == _PENDING, attempt(trip), draws)

    start = jnp.uint32(1), draws
    return jax.lax.while_loop(lambda state: (state[1] == _PENDING).any(), retry, start)[1]
