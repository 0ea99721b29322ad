"""Exact samplers of counts, made for one key per particle under `vmap`.

There a loop runs until its slowest lane is done. So small means are inverted with no loop at all,
and large ones go through a rejection loop that carries nothing but the draws. Arguments must be
valid, of one shape, and free of derivatives.

References: Hörmann (1993), The generation of binomial random variates; Marsaglia and Tsang (2000),
A simple method for generating gamma variables.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from smcjax._core.types import Elements, Key, Scalar
from smcjax._numerics import prng
from smcjax._numerics.control import if_needed, iterate
from smcjax.dist import _count_densities as densities

# Draws are int32, and this is thousands of standard deviations short of overflow.
MAX_MEAN = 2e9

# Means below this are inverted. Beyond the last term lies less mass than the least uniform draw.
INVERSION_LIMIT = 32.0
INVERSION_TERMS = {"float32": 73, "float64": 88}

_PENDING = -1
# At most 22% of the attempts at a count fail, and 5% at a gamma. So all of these do in fewer than
# one draw in 10¹⁰, which then gives the mean.
_COUNT_ATTEMPTS, _GAMMA_ATTEMPTS = 16, 8

# Gives two uniforms for each lane, fresh for each integer.
Uniforms = Callable[[jax.Array | int], tuple[jax.Array, jax.Array]]


def _over_lanes(sampler: Callable[..., Elements]) -> Callable[..., Elements]:
    """Turns `sampler(uniforms, *flat_arrays)` into a function of a key and arrays of any one shape.

    Axes of `vmap` join the flat axis. So `cond` stays a branch, a loop has a single counter, and a
    short last axis does not defeat vector instructions. No lane's draw may depend on another lane.
    """

    @functools.wraps(sampler)
    def keyed(key: Key, *parameters: Elements) -> Elements:
        shape, count, dtype = parameters[0].shape, parameters[0].size, parameters[-1].dtype

        @custom_vmap
        def flat(*arrays: Elements) -> Elements:
            first, second, positions, *lanes = (array.ravel() for array in arrays)
            # Compiles to nothing. Under `shard_map` it types the parameters as varying, like keys.
            lanes = [jnp.where(first > 0, lane, lane) for lane in lanes]
            # Given constant parameters, XLA would spend seconds folding them lane by lane.
            lanes = jax.lax.optimization_barrier(lanes)

            def uniforms(trip: Elements | int) -> tuple[Elements, Elements]:
                keys = jax.random.wrap_key_data(jnp.stack([first, second], -1), impl="threefry2x32")
                streams = trip * count + positions
                return jax.vmap(lambda k, s: prng.uniform_pair(k, (), dtype, s))(keys, streams)

            return sampler(uniforms, *lanes).reshape(arrays[0].shape)

        @flat.def_vmap
        def batched(size: int, mapped: list[bool], *arrays: Elements) -> tuple[Elements, bool]:
            pairs = zip(arrays, mapped, strict=True)
            return flat(*(a if done else jax.lax.broadcast(a, (size,)) for a, done in pairs)), True

        positions = jnp.arange(count, dtype=jnp.uint32).reshape(shape)
        return flat(*jnp.broadcast_arrays(*prng.words(key), positions), *parameters)

    return keyed


@_over_lanes
def poisson(uniforms: Uniforms, rate: Elements) -> Elements:
    """Poisson draws."""

    def log_prob(k: Elements, excess: Elements) -> Scalar:
        return densities.poisson(k.astype(rate.dtype), rate, excess)

    return _draw(uniforms, rate, jnp.zeros((), rate.dtype), lambda k: rate, log_prob)


@_over_lanes
def binomial(uniforms: Uniforms, n: Elements, p: Elements) -> Elements:
    """Binomial draws, for int32 `n` and `p` of at most a half."""
    trials = n.astype(p.dtype)
    odds = p / (1 - p)

    def log_prob(k: Elements, excess: Elements) -> Scalar:
        chance = densities.Chance(p, 1 - p, jnp.log(p), jnp.log(1 - p))
        counts = k.astype(p.dtype), (n - k).astype(p.dtype)
        return jnp.where(k <= n, densities.binomial(*counts, trials, chance, excess), -jnp.inf)

    return _draw(uniforms, trials * p, p, lambda k: (trials - k) * odds, log_prob)


def negative_binomial(key: Key, mean: Elements, size: Elements) -> Elements:
    """Poisson draws at gamma rates, or -1 where the rate drawn is above `MAX_MEAN`."""
    rate = mean * unit_gamma(prng.fold_in(key, 0), size)
    fits = rate <= MAX_MEAN
    return jnp.where(fits, poisson(key, jnp.where(fits, rate, 0)), -1)


def _draw(
    uniforms: Uniforms,
    mean: Elements,
    p: Elements,
    growth: Callable[[int], Elements],
    log_prob: Callable[[Elements, Elements], Elements],
) -> Elements:
    """Draws from a binomial, or with p = 0 a Poisson, running only the methods that are needed.

    P(k + 1) / P(k) is growth(k) / (k + 1). `log_prob` takes a count and its excess over the mean.
    """

    def attempt(trip: Elements) -> Elements:
        u, v = uniforms(trip)
        offset, height = hat(u, mean, p)
        # The whole part of the mean is added as an integer: float32 has no odd numbers above 2²⁴.
        whole = jnp.floor(mean)
        step = jnp.floor(offset + (mean - whole))
        k = whole.astype(jnp.int32) + jnp.clip(step, -1e8, 1e8).astype(jnp.int32)
        accept = (k >= 0) & (jnp.log(v * height) <= log_prob(k, step - (mean - whole)))
        return jnp.where(accept, k, _PENDING)

    def invert() -> Elements:
        draws = _invert(uniforms(0)[0], growth)
        return jnp.where(mean < INVERSION_LIMIT, draws, _PENDING)

    def by_rejection() -> Elements:
        return _until_accepted(attempt, draws, _COUNT_ATTEMPTS, mean.astype(jnp.int32))

    any_small = mean.min(initial=jnp.inf) < INVERSION_LIMIT
    draws = if_needed(any_small, invert, lambda: jnp.full_like(mean, _PENDING, jnp.int32))
    # Without the branch, the loop's constants would be computed even when it makes no trip.
    return if_needed(_any_pending(draws), by_rejection, lambda: draws)


def _invert(u: Elements, growth: Callable[[int], Elements]) -> Elements:
    """The largest k with P(X ≥ k) > u."""
    weights = [jnp.ones_like(u)]
    for k in range(INVERSION_TERMS[u.dtype.name]):
        weights.append(weights[-1] * (growth(k) * (1 / (k + 1))))
    # Summed from the far end and met by small uniforms, rare large counts keep their precision.
    *tails, total = itertools.accumulate(reversed(weights))
    level, draws = u * total, jnp.zeros_like(u, jnp.int32)
    for k, tail in enumerate(reversed(tails), start=1):
        draws = jnp.where(level < tail, k, draws)
    return draws


def hat(u: Elements, mean: Elements, p: Elements) -> tuple[Elements, Elements]:
    """Maps a uniform to x - mean, and gives a height there that is at least P(floor(x)).

    The map is Hörmann's for the binomial, and p = 0 is the Poisson limit. His height is relative to
    the probability of the mode. This one is absolute, which saves computing that; its constants
    were fitted for means from `INVERSION_LIMIT` up.
    """
    b = 1.15 + 2.53 * jnp.sqrt(mean * (1 - p))
    a = -0.0873 + 0.0248 * b + 0.01 * p
    edge = jnp.minimum(u, 1 - u)
    offset = (2 * a + b * edge) * (u - 0.5) / edge + 0.5
    return offset, (1.13 + 1.6 / b) * (edge * edge) / (a + b * edge * edge)


@_over_lanes
def unit_gamma(uniforms: Uniforms, size: Elements) -> Elements:
    """Gamma draws with shape `size` and mean 1."""
    d = jnp.where(size < 1, size + 1, size) - 1 / 3

    def attempt(trip: Elements) -> Elements:
        u, v = uniforms(trip)
        # Symmetry keeps the fine resolution of small uniforms for the long, upper tail.
        z = -jax.scipy.special.ndtri(u)
        w = z / (3 * jnp.sqrt(d))
        cube = (1 + w) ** 3
        penalty = densities.deviance(d, -d * w * (3 + w * (3 + w)), -jnp.log(cube))
        return jnp.where((cube > 0) & (jnp.log(v) < z * z / 2 - penalty), cube, _PENDING)

    cube = _until_accepted(attempt, jnp.full_like(size, _PENDING), _GAMMA_ATTEMPTS, 1)
    # A shape below 1 was raised by 1, which a power of a uniform undoes.
    u = uniforms(0)[0]
    return cube * (d / size) * jnp.where(size < 1, jnp.exp(jnp.log(u) / size), 1)


def _until_accepted(
    attempt: Callable[[Elements], Elements], draws: Elements, most: int, otherwise: Elements | int
) -> Elements:
    """Replaces each pending draw by the first of attempt(1), ..., attempt(most) that is not."""

    def retry(state: tuple[Elements, Elements]) -> tuple[Elements, Elements]:
        trip, draws = state
        return trip + 1, jnp.where(draws == _PENDING, attempt(trip), draws)

    start = jnp.uint32(1), draws
    draws = iterate(lambda state: _any_pending(state[1]), retry, start, most)[1]
    return jnp.where(draws == _PENDING, otherwise, draws)


def _any_pending(draws: Elements) -> Elements:
    # On a CPU this is faster than a reduction over booleans.
    return draws.min(initial=0) == _PENDING
