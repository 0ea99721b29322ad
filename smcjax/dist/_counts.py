"""Distributions of counts."""

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.trees import is_float
from smcjax._core.types import Data, Elements, Key, Scalar
from smcjax._numerics.linalg import total
from smcjax.dist import _count_densities as densities
from smcjax.dist import _count_samplers as samplers
from smcjax.dist._base import Elementwise, Restriction, nan_unless, parameter

_MEAN_RULE = "between 0 and 2e9, so that draws fit in int32"
# A density's mean is capped here, where its square still fits in float32.
_LARGEST_MEAN = 1e18


class Counts(Elementwise):
    """Independent counts, which int32 holds."""

    def _restrictions(self, value: Elements) -> list[Restriction]:
        values = "whole numbers from 0 to 2**31 - 1"
        return [Restriction(as_count(value)[0], type(self).__name__, values)]


class Binomial(Counts):
    """The number of successes in `n` independent trials.

    The parameters broadcast to the shape of a draw, which is int32. Invalid parameters raise an
    error, or if they are traced give the draw -1 and a `log_prob` of NaN.

    Args:
        n: The number of trials, a whole number from 0 to 2³¹ - 1, as an integer or a float.
            It carries no derivative.
        probs: The probability of success, from 0 to 1 inclusive.
        logits: Its log-odds. Give either `probs` or `logits`.
    """

    _arrays = ("n", "probs", "logits")

    def __init__(self, n: Data, probs: Data = None, logits: Data = None) -> None:
        if (probs is None) == (logits is None):
            raise TypeError("Binomial needs exactly one of `probs` and `logits`.")
        self.n = trials("Binomial", n)
        if logits is None:
            probs = parameter("Binomial", "probs", probs, _is_probability, "between 0 and 1")
        else:
            logits = parameter("Binomial", "logits", logits)
        self.probs, self.logits = probs, logits

    @jax.jit
    def sample(self, key: Key) -> Elements:
        """One draw. For many, `jax.vmap` over keys."""
        valid, n, chance = jax.lax.stop_gradient(self._checked())
        n, rarer = jnp.broadcast_arrays(n, jnp.minimum(chance.p, chance.q))
        draws = samplers.binomial(key, n, rarer)
        return jnp.where(valid, jnp.where(chance.p <= chance.q, draws, n - draws), -1)

    def _pathwise_sample(self, key: Key) -> tuple[Elements, Scalar]:
        k = self.sample(key)
        return k, self._score(k)

    @jax.jit
    def _score(self, k: Elements) -> Scalar:
        """The log-probability of a draw, without its terms that have no derivative."""
        _, n, chance = self._checked()
        log_p = chance.log_p if self.probs is None else densities.log_or_zero(chance.p, k > 0)
        return total(k.astype(log_p.dtype) * log_p + (n - k).astype(log_p.dtype) * chance.log_q)

    def _checked(self) -> tuple[Elements, Elements, densities.Chance]:
        """Where the parameters are valid, then `n` as int32 and the chance, harmless elsewhere."""
        n_valid, n = as_count(self.n)
        if self.logits is None:
            valid = _is_probability(self.probs)
            p = jnp.where(valid, _widen(self.probs), 0)
            logs = densities.log_or_zero(p), densities.log_or_zero(1 - p)
            return n_valid & valid, n, densities.Chance(p, 1 - p, *logs)
        valid = ~jnp.isnan(self.logits)
        x = jnp.where(valid, _widen(self.logits), 0)
        # Split by `where`, not `abs` and `maximum`, so that derivatives at 0 are right.
        finite = jnp.where(jnp.isinf(x), 0, x)
        above, below = jnp.where(x > 0, finite, 0), jnp.where(x > 0, 0, finite)
        shared = jnp.log1p(jnp.exp(below - above))
        logs = below - shared, -above - shared
        return n_valid & valid, n, densities.Chance(jax.nn.sigmoid(x), jax.nn.sigmoid(-x), *logs)

    @jax.jit
    def _log_probs(self, value: Elements) -> Elements:
        valid, n, chance = self._checked()
        possible, k = as_count(value)
        if self.logits is None:
            never, always = self.probs == 0, self.probs == 1
            chance = chance._replace(log_p=densities.log_or_zero(chance.p, k > 0))
        else:
            never, always = self.logits == -jnp.inf, self.logits == jnp.inf
        possible &= (k <= n) & ~(never & (k > 0)) & ~(always & (k < n))
        k, failures, n = (x.astype(chance.p.dtype) for x in (k, jnp.maximum(n - k, 0), n))
        # Taken on the side of the rarer outcome, where the terms are smaller.
        excess = jnp.where(chance.p <= chance.q, k - n * chance.p, n * chance.q - failures)
        result = densities.binomial(k, failures, n, chance, jnp.where(possible, excess, 0))
        return nan_unless(valid, jnp.where(possible, result, -jnp.inf))

    def _restrictions(self, value: Elements) -> list[Restriction]:
        at_most = Restriction(value <= self.n, "Binomial", "counts up to its `n`")
        return [*super()._restrictions(value), at_most]

    @jax.jit
    def _cdf(self, value: Elements) -> Elements:
        valid, n, (p, q, *_) = self._checked()
        k = _floor(value)
        successes, failures = k.astype(p.dtype), jnp.maximum(n - k, 1).astype(p.dtype)
        density = jnp.exp(self._log_probs(k)) * failures * p
        result = jnp.where(k >= n, 1, densities.beta_cdf(successes, failures, p, q, density))
        return nan_unless(valid, _with_ends(value, result))

    def _moments(self) -> tuple[Elements, Elements]:
        valid, n, chance = self._checked()
        mean = nan_unless(valid, n * chance.p)
        return mean, mean * chance.q


class Poisson(Counts):
    """Counts whose mean and variance are both `rate`.

    A draw is int32, with the shape of `rate`. An invalid rate raises an error, or if it is traced
    gives the draw -1 and a `log_prob` of NaN.

    Args:
        rate: The mean, from 0 to 2e9 inclusive.
    """

    _arrays = ("rate",)

    def __init__(self, rate: Data) -> None:
        self.rate = parameter("Poisson", "rate", rate, _is_mean, _MEAN_RULE)

    @jax.jit
    def sample(self, key: Key) -> Elements:
        """One draw. For many, `jax.vmap` over keys."""
        valid, rate = jax.lax.stop_gradient(self._checked())
        return jnp.where(valid, samplers.poisson(key, rate), -1)

    def _pathwise_sample(self, key: Key) -> tuple[Elements, Scalar]:
        k, rate = self.sample(key), self._checked()[1]
        return k, total(k.astype(rate.dtype) * densities.log_or_zero(rate, k > 0) - rate)

    def _checked(self) -> tuple[Elements, Elements]:
        """Where the rate is valid, and the rate, harmless elsewhere."""
        rate = _widen(self.rate)
        valid = _is_mean(rate)
        return valid, jnp.where(valid, rate, 0)

    @jax.jit
    def _log_probs(self, value: Elements) -> Elements:
        valid, rate = _for_density(_widen(self.rate))
        possible, k = as_count(value)
        possible &= (rate > 0) | (k == 0)
        k = k.astype(rate.dtype)
        result = densities.poisson(k, rate, k - rate)
        return nan_unless(valid, jnp.where(possible, result, -jnp.inf))

    @jax.jit
    def _cdf(self, value: Elements) -> Elements:
        valid, rate = _for_density(_widen(self.rate))
        k = _floor(value)
        result = densities.poisson_cdf(k.astype(rate.dtype), rate, jnp.exp(self._log_probs(k)))
        return nan_unless(valid, _with_ends(value, result))

    def _moments(self) -> tuple[Elements, Elements]:
        mean = nan_unless(*self._checked())
        return mean, mean


class NegativeBinomial(Counts):
    """Overdispersed counts, with variance `mean + mean**2 / dispersion`.

    The parameters broadcast to the shape of a draw, which is int32. Invalid parameters raise an
    error, or if they are traced give the draw -1 and a `log_prob` of NaN. A draw from so far in the
    tail that it would pass 2e9 is -1 too.

    Args:
        mean: From 0 to 2e9 inclusive.
        dispersion: Positive and finite. The larger it is, the closer the counts are to Poisson.
    """

    _arrays = ("mean", "dispersion")

    def __init__(self, mean: Data, dispersion: Data) -> None:
        owner = "NegativeBinomial"
        self.mean = parameter(owner, "mean", mean, _is_mean, _MEAN_RULE)
        self.dispersion = parameter(
            owner, "dispersion", dispersion, _is_dispersion, "positive and finite"
        )

    @jax.jit
    def sample(self, key: Key) -> Elements:
        """One draw. For many, `jax.vmap` over keys."""
        valid, mean, size = jax.lax.stop_gradient(self._checked())
        draws = samplers.negative_binomial(key, *jnp.broadcast_arrays(mean, size))
        return jnp.where(valid, draws, -1)

    def _checked(self) -> tuple[Elements, Elements, Elements]:
        """Where the parameters are valid, then the mean and dispersion, harmless elsewhere."""
        dtype = _widen(self.mean + self.dispersion).dtype
        mean, size = self.mean.astype(dtype), self.dispersion.astype(dtype)
        mean_valid, size_valid = _is_mean(mean), _is_dispersion(size)
        mean, size = jnp.where(mean_valid, mean, 0), jnp.where(size_valid, size, 1)
        return mean_valid & size_valid, mean, size

    def _for_density(self) -> tuple[Elements, Elements, Elements]:
        """As `_checked`, but a mean may be too large to draw from."""
        _, _, size = self._checked()
        valid, mean = _for_density(self.mean.astype(size.dtype))
        return valid & _is_dispersion(self.dispersion), mean, size

    @jax.jit
    def _log_probs(self, value: Elements) -> Elements:
        valid, mean, size = self._for_density()
        possible, k = as_count(value)
        possible &= (mean > 0) | (k == 0)
        result = densities.negative_binomial(k.astype(mean.dtype), mean, size)
        return nan_unless(valid, jnp.where(possible, result, -jnp.inf))

    @jax.jit
    def _cdf(self, value: Elements) -> Elements:
        valid, mean, size = self._for_density()
        k = _floor(value).astype(mean.dtype)
        p, q = mean / (size + mean), size / (size + mean)
        density = jnp.exp(self._log_probs(k)) * (k + size) * p
        result = densities.beta_cdf(k, size, p, q, density)
        return nan_unless(valid, _with_ends(value, result))

    def _moments(self) -> tuple[Elements, Elements]:
        valid, mean, size = self._checked()
        mean = nan_unless(valid, mean)
        return mean, mean + mean * mean / size


def trials(owner: str, n: Data) -> Elements:
    """A checked number of trials. Integers stay integers: float32 would round those above 2²⁴."""
    rounded = parameter(owner, "n", n, _is_count, "a whole number from 0 to 2**31 - 1")
    return rounded if is_float(jnp.asarray(n)) else jnp.asarray(n)


def _is_count(x: Data) -> Data:
    return (x >= 0) & (x < 2.0**31) & (x == x.round())


def _is_probability(x: Data) -> Data:
    return (x >= 0) & (x <= 1)


def _is_mean(x: Data) -> Data:
    return (x >= 0) & (x <= samplers.MAX_MEAN)


def _for_density(mean: Elements) -> tuple[Elements, Elements]:
    """Where a mean is valid, and the mean. One too large to draw from still has a density.

    A single wild particle then gets a negligible weight, and does not fail the filter.
    """
    return mean >= 0, jnp.where(mean >= 0, jnp.minimum(mean, _LARGEST_MEAN), 0)


def _is_dispersion(x: Data) -> Data:
    return (x > 0) & (x < np.inf)


def as_count(value: Data) -> tuple[Elements, Elements]:
    """Where `value` is a count that int32 holds, and that count, with 0 elsewhere."""
    value = jnp.asarray(value)
    if is_float(value):
        valid = _is_count(_widen(value))
    else:
        count = value.astype(jnp.int32)
        valid = (count >= 0) & (count.astype(value.dtype) == value)
    return valid, jnp.where(valid, value, 0).astype(jnp.int32)


def _floor(value: Elements) -> Elements:
    """The largest count that is at most `value`, or 0 if there is none."""
    if is_float(value):
        # The bound is the last float32 that int32 holds.
        value = jnp.floor(jnp.minimum(_widen(value), 2.0**31 - 128))
    return as_count(value)[1]


def _with_ends(value: Elements, cdf: Elements) -> Elements:
    """Completes a distribution function that was computed at `_floor(value)`."""
    cdf = jnp.where(value < 0, 0, jnp.where(_widen(value) > 2.0**31, 1, cdf))
    return nan_unless(~jnp.isnan(value), cdf)


def _widen(x: Elements) -> Elements:
    """At least float32: half precision cannot count."""
    return x.astype(np.float64 if x.dtype == np.float64 else np.float32)
