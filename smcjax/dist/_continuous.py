"""Continuous distributions other than the normal."""

import math

import jax
import jax.numpy as jnp
from jax.scipy import special

from smcjax._core.trees import PyTree, as_float, is_traced
from smcjax._core.types import Data, Elements, Flag, Key
from smcjax._numerics import linalg, prng
from smcjax.dist._base import Elementwise, Reparameterized, Restriction, nan_unless, parameter
from smcjax.dist._normal import lost_in_rounding

# Above this, differences of log Γ cancel, and their asymptotic series take over.
_SERIES_FROM = 20
# Above these degrees of freedom, Student's distribution function comes from the normal's.
_NEARLY_NORMAL = 200


def positive(owner: str, name: str, value: Data) -> Elements:
    return parameter(owner, name, value, lambda known: known > 0, "positive")


class StudentT(Reparameterized, Elementwise):
    """Independent elements `loc + scale * t`, where t has `df` degrees of freedom."""

    _arrays = ("df", "loc", "scale")

    def __init__(self, df: Data, loc: Data = 0.0, scale: Data = 1.0) -> None:
        self.df = positive("StudentT", "df", df)
        self.loc = as_float(loc)
        self.scale = positive("StudentT", "scale", scale)

    def sample(self, key: Key) -> Elements:
        """One draw, by the polar method of Bailey (1994), which is smooth in `df`."""
        dtype = jnp.result_type(self.df, self.loc, self.scale)
        first, second = prng.normal(key, (2, *self._shape), dtype)
        radius = first**2 + second**2
        t = first * jnp.sqrt(self.df * jnp.expm1(radius / self.df) / radius)
        return nan_unless((self.df > 0) & (self.scale >= 0), self.loc + self.scale * t)

    def _log_probs(self, value: Elements) -> Elements:
        z = (value - self.loc) * linalg.reciprocal(self.scale)
        constant = _log_gamma_ratio(self.df / 2) - 0.5 * math.log(2 * math.pi) - jnp.log(self.scale)
        return nan_unless(self.df > 0, constant) - (self.df + 1) / 2 * jnp.log1p(z * z / self.df)

    def _cdf(self, value: Elements) -> Elements:
        z = (value - self.loc) / self.scale
        tail = special.betainc(self.df / 2, 0.5, self.df / (self.df + z * z)) / 2
        # In float32 `betainc` fails for large df, where a corrected normal is right to 1 / df².
        normal = special.ndtr(z * (1 - 0.25 / self.df) / jnp.sqrt(1 + z * z / (2 * self.df)))
        return jnp.where(self.df > _NEARLY_NORMAL, normal, jnp.where(z > 0, 1 - tail, tail))

    def _moments(self) -> tuple[Elements, Elements]:
        variance = jnp.where(self.df > 2, self.scale**2 * self.df / (self.df - 2), jnp.inf)
        return jnp.broadcast_to(self.loc, self._shape), jnp.broadcast_to(variance, self._shape)

    def _is_singular(self, value: Elements) -> bool | Flag:
        return lost_in_rounding(self.scale, value)


def _log_gamma_ratio(a: Elements) -> Elements:
    """log[Γ(a + ½) / (Γ(a) √a)]. For large a the difference cancels, so a series takes over."""
    large = a > _SERIES_FROM
    small, r = jnp.where(large, 1, a), 1 / jnp.where(large, a, _SERIES_FROM)
    direct = special.gammaln(small + 0.5) - special.gammaln(small) - 0.5 * jnp.log(small)
    series = r * (-1 / 8 + r**2 * (1 / 192 + r**2 * (-1 / 640 + r**2 * 17 / 14336)))
    return jnp.where(large, series, direct)


class Gamma(Reparameterized, Elementwise):
    """Independent positive elements with mean `concentration / rate`."""

    _arrays = ("concentration", "rate")

    def __init__(self, concentration: Data, rate: Data = 1.0) -> None:
        self.concentration = positive("Gamma", "concentration", concentration)
        self.rate = positive("Gamma", "rate", rate)

    def sample(self, key: Key) -> Elements:
        """One draw, shaped like `concentration` and `rate` broadcast together."""
        dtype = jnp.result_type(self.concentration, self.rate)
        valid = (self.concentration > 0) & (self.rate > 0)
        concentration = jnp.where(self.concentration > 0, self.concentration, 1)
        draw = jax.random.gamma(key, concentration, self._shape, dtype) / self.rate
        # A draw that underflowed to zero would have no density.
        return nan_unless(valid, jnp.maximum(draw, jnp.finfo(dtype).tiny))

    def _log_probs(self, value: Elements) -> Elements:
        a, inside = self.concentration, jnp.where(value <= 0, 1, value)
        # Written about the mean, so that a large concentration does not cancel in float32.
        ratio = inside * self.rate / a
        fits = ratio >= jnp.finfo(ratio.dtype).tiny  # The least draws make it underflow.
        apart = jnp.log(inside) + jnp.log(self.rate / a)
        log_ratio = jnp.where(fits, jnp.log(jnp.where(fits, ratio, 1)), apart)
        density = a * (log_ratio - jnp.expm1(log_ratio)) + _stirling_gap(a) - jnp.log(inside)
        edge = jnp.where((value == 0) & (a == 1), jnp.log(self.rate), -jnp.inf)
        return nan_unless((a > 0) & (self.rate > 0), jnp.where(value <= 0, edge, density))

    def _restrictions(self, value: Elements) -> list[Restriction]:
        return [Restriction(value > 0, "Gamma", "positive numbers")]

    def _cdf(self, value: Elements) -> Elements:
        return special.gammainc(self.concentration, self.rate * jnp.maximum(value, 0))

    def _moments(self) -> tuple[Elements, Elements]:
        return self.concentration / self.rate, self.concentration / self.rate**2


def _stirling_gap(a: Elements) -> Elements:
    """a log a - a - log Γ(a)."""
    large = a > _SERIES_FROM
    small, r = jnp.where(large, 1, a), 1 / jnp.where(large, a, _SERIES_FROM)
    series = r * (1 / 12 + r**2 * (-1 / 360 + r**2 * (1 / 1260 - r**2 / 1680)))
    direct = small * jnp.log(small) - small - special.gammaln(small)
    return jnp.where(large, -0.5 * jnp.log(2 * math.pi * r) - series, direct)


class Uniform(Reparameterized, Elementwise):
    """Independent elements, each uniform from `low` to `high`."""

    _arrays = ("low", "high")
    _statics = ("_fixed",)

    def __init__(self, low: Data = 0.0, high: Data = 1.0) -> None:
        self.low, self.high = as_float(low), as_float(high)
        self._fixed = not is_traced((low, high))
        if self._fixed:
            with jax.ensure_compile_time_eval():
                positive("Uniform", "high - low", jnp.asarray(high) - jnp.asarray(low))

    def sample(self, key: Key) -> Elements:
        """One draw, shaped like `low` and `high` broadcast together."""
        share = prng.uniform(key, self._shape, jnp.result_type(self.low, self.high))
        return nan_unless(self.high >= self.low, self.low + (self.high - self.low) * share)

    def _log_probs(self, value: Elements) -> Elements:
        outside = (value < self.low) | (value > self.high)
        density = jnp.where(outside, -jnp.inf, -jnp.log(self.high - self.low))
        return nan_unless((self.high > self.low) & ~jnp.isnan(value), density)

    def _restrictions(self, value: Elements) -> list[Restriction]:
        return [
            Restriction(value >= self.low, "Uniform", "numbers from its `low` up"),
            Restriction(value <= self.high, "Uniform", "numbers up to its `high`"),
        ]

    def _cdf(self, value: Elements) -> Elements:
        return jnp.clip((value - self.low) / (self.high - self.low), 0, 1)

    def _moments(self) -> tuple[Elements, Elements]:
        return (self.low + self.high) / 2, (self.high - self.low) ** 2 / 12

    def _support_bounds(self) -> PyTree:
        return None if self._fixed else (self.low, self.high)
