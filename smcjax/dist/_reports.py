"""Counts that are reported with more noise than a binomial's."""

import jax
import jax.numpy as jnp
from jax.scipy import special

from smcjax._core.trees import as_float
from smcjax._core.types import Data, Elements, Key
from smcjax._numerics import prng
from smcjax.dist import _count_densities as densities
from smcjax.dist._base import Restriction, nan_unless, parameter
from smcjax.dist._continuous import positive
from smcjax.dist._count_samplers import MAX_MEAN
from smcjax.dist._counts import Binomial, Counts, as_count, trials
from smcjax.dist._normal import HALF_LOG_TWO_PI
from smcjax.dist._priors import Beta

# Over a cell in which the normal's log-density changes by less, its two tails would cancel.
_NARROW = 0.3


class BetaBinomial(Counts):
    """The successes in `n` trials, whose common chance is drawn from `Beta(a, b)`.

    The parameters broadcast to the shape of a draw, which is int32. Invalid parameters raise an
    error, or if they are traced give the draw -1 and a `log_prob` of NaN.
    """

    _arrays = ("n", "a", "b")

    def __init__(self, n: Data, a: Data, b: Data) -> None:
        self.n = trials("BetaBinomial", n)
        self.a, self.b = positive("BetaBinomial", "a", a), positive("BetaBinomial", "b", b)

    @jax.jit
    def sample(self, key: Key) -> Elements:
        """One draw. For many, `jax.vmap` over keys."""
        first, second = prng.split(key)
        return Binomial(
            self.n, Beta(jnp.broadcast_to(self.a, self._shape), self.b).sample(first)
        ).sample(second)

    @jax.jit
    def _log_probs(self, value: Elements) -> Elements:
        (n_valid, n), (possible, k) = as_count(self.n), as_count(value)
        valid, possible = n_valid & (self.a > 0) & (self.b > 0), possible & (k <= n)
        dtype = jnp.result_type(self.a, self.b)
        k, failures = (
            jnp.where(possible, k, 0).astype(dtype),
            jnp.where(possible, n - k, n).astype(dtype),
        )
        # Bayes' rule holds at any chance. At its posterior mean no term is large.
        a, b, n = self.a + k, self.b + failures, k + failures
        p, q = jax.lax.stop_gradient((a / (a + b), b / (a + b)))
        chance = densities.Chance(p, q, jnp.log(p), jnp.log(q))
        result = densities.binomial(k, failures, n, chance, k * q - failures * p)
        result += densities.beta(self.a, self.b, chance) - densities.beta(a, b, chance)
        return nan_unless(valid, jnp.where(possible, result, -jnp.inf))

    def _restrictions(self, value: Elements) -> list[Restriction]:
        at_most = Restriction(value <= self.n, "BetaBinomial", "counts up to its `n`")
        return [*super()._restrictions(value), at_most]

    def _moments(self) -> tuple[Elements, Elements]:
        total = self.a + self.b
        mean = self.n * self.a / total
        return mean, mean * self.b / total * (total + self.n) / (total + 1)


class RoundedNormal(Counts):
    """A normal, rounded to the nearest count. All that is below ½ counts as 0.

    The parameters broadcast to the shape of a draw, which is int32. A negative `scale` raises an
    error, or if it is traced gives the draw -1 and a `log_prob` of NaN.
    """

    _arrays = ("loc", "scale")

    def __init__(self, loc: Data, scale: Data) -> None:
        self.loc = as_float(loc)
        self.scale = parameter(
            "RoundedNormal", "scale", scale, lambda known: known >= 0, "0 or more"
        )

    def sample(self, key: Key) -> Elements:
        """One draw. For many, `jax.vmap` over keys."""
        return rounded(self, prng.normal(key, self._shape, jnp.result_type(self.loc, self.scale)))

    @jax.jit
    def _log_probs(self, value: Elements) -> Elements:
        possible, k = as_count(value)
        sharp = self.scale == 0
        width = 1 / jnp.where(sharp, 1, self.scale)
        z = (k.astype(width.dtype) - self.loc) * width
        narrow = width * (1 + jnp.abs(z)) < _NARROW
        # The cell is mirrored into the lower tail, where the distribution function has its digits.
        far, half = jnp.where(narrow, 0, jnp.where(z > 0, -z, z)), jnp.where(narrow, 1, width / 2)
        upper, lower = special.log_ndtr(far + half), special.log_ndtr(far - half)
        # Far out, rounding hides the difference, which is at least the width times the slope.
        by_tails = upper + jnp.log(-jnp.expm1(jnp.minimum(lower - upper, 2 * half * far)))
        by_middle = (
            jnp.log(width)
            - z**2 / 2
            - HALF_LOG_TWO_PI
            + jnp.where(narrow, width**2 * (z**2 - 1) / 24, 0)
        )
        result = jnp.where(
            k == 0, special.log_ndtr(z + width / 2), jnp.where(narrow, by_middle, by_tails)
        )
        result = jnp.where(sharp, jnp.where(k == rounded(self, 0.0), 0, -jnp.inf), result)
        return nan_unless(
            (self.scale >= 0) & ~jnp.isnan(self.loc), jnp.where(possible, result, -jnp.inf)
        )

    def _cdf(self, value: Elements) -> Elements:
        below = special.ndtr((jnp.floor(as_float(value)) + 0.5 - self.loc) / self.scale)
        return jnp.where(value < 0, 0, below)

    def _moments(self) -> tuple[Elements, Elements]:
        """Those of the normal with its negative part moved to 0, which leave out the rounding."""
        z = jnp.clip(self.loc / jnp.maximum(self.scale, 1e-15), -10, 10)
        above, peak = special.ndtr(z), jnp.exp(-(z**2) / 2 - HALF_LOG_TWO_PI)
        below = special.ndtr(-z)
        share = above + z**2 * above * below + z * peak * (below - above) - peak**2
        return self.loc * above + self.scale * peak, self.scale**2 * share


def rounded(law: RoundedNormal, noise: Elements | float) -> Elements:
    """The draw that standard normal `noise` stands for."""
    value = jnp.floor(jax.lax.stop_gradient(law.loc + law.scale * noise) + 0.5)
    return jnp.where((law.scale >= 0) & (value <= MAX_MEAN), jnp.maximum(value, 0), -1).astype(
        jnp.int32
    )
