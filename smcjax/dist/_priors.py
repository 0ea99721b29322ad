"""Continuous distributions that mostly serve as priors."""

import math

import jax
import jax.numpy as jnp
from jax.scipy import special

from smcjax._core.types import Data, Elements, Key
from smcjax._numerics import prng
from smcjax.dist import _count_densities as densities
from smcjax.dist._base import Elementwise, Reparameterized, Restriction, nan_unless
from smcjax.dist._continuous import positive


class Beta(Reparameterized, Elementwise):
    """Independent elements between 0 and 1, with mean `a / (a + b)`."""

    _arrays = ("a", "b")

    def __init__(self, a: Data, b: Data) -> None:
        self.a, self.b = positive("Beta", "a", a), positive("Beta", "b", b)

    def sample(self, key: Key) -> Elements:
        """One draw, shaped like `a` and `b` broadcast together."""
        valid, dtype = (self.a > 0) & (self.b > 0), jnp.result_type(self.a, self.b)
        a, b = (jnp.where(valid, each, 1) for each in (self.a, self.b))
        draw, limits = jax.random.beta(key, a, b, self._shape, dtype), jnp.finfo(dtype)
        # A draw that rounded to an end would have no density.
        return nan_unless(valid, jnp.clip(draw, limits.tiny, 1 - limits.epsneg))

    def _log_probs(self, value: Elements) -> Elements:
        a, b, outside = self.a, self.b, (value <= 0) | (value >= 1)
        p = jnp.where(outside, 0.5, value)
        density = densities.beta(a, b, densities.Chance(p, 1 - p, jnp.log(p), jnp.log1p(-p)))
        at_end = ((value == 0) & (a == 1)) | ((value == 1) & (b == 1))
        edge = jnp.where(at_end, jnp.log(a * b), -jnp.inf)
        return nan_unless((a > 0) & (b > 0), jnp.where(outside, edge, density))

    def _restrictions(self, value: Elements) -> list[Restriction]:
        return [Restriction((value > 0) & (value < 1), "Beta", "numbers between 0 and 1")]

    def _cdf(self, value: Elements) -> Elements:
        return special.betainc(self.a, self.b, jnp.clip(value, 0, 1))

    def _moments(self) -> tuple[Elements, Elements]:
        total = self.a + self.b
        return self.a / total, self.a * self.b / (total**2 * (total + 1))


class Exponential(Reparameterized, Elementwise):
    """Independent elements from 0 up, with mean `1 / rate`."""

    _arrays = ("rate",)

    def __init__(self, rate: Data = 1.0) -> None:
        self.rate = positive("Exponential", "rate", rate)

    def sample(self, key: Key) -> Elements:
        """One draw, shaped like `rate`."""
        return nan_unless(
            self.rate > 0, -jnp.log(prng.uniform(key, self._shape, self.rate.dtype)) / self.rate
        )

    def _log_probs(self, value: Elements) -> Elements:
        density = jnp.log(self.rate) - self.rate * value
        return nan_unless(self.rate > 0, jnp.where(value < 0, -jnp.inf, density))

    def _restrictions(self, value: Elements) -> list[Restriction]:
        return [Restriction(value >= 0, "Exponential", "numbers from 0 up")]

    def _cdf(self, value: Elements) -> Elements:
        return -jnp.expm1(-self.rate * jnp.maximum(value, 0))

    def _moments(self) -> tuple[Elements, Elements]:
        return 1 / self.rate, 1 / self.rate**2


class HalfNormal(Reparameterized, Elementwise):
    """Independent elements, each the size of a normal with mean 0 and this `scale`."""

    _arrays = ("scale",)

    def __init__(self, scale: Data = 1.0) -> None:
        self.scale = positive("HalfNormal", "scale", scale)

    def sample(self, key: Key) -> Elements:
        """One draw, shaped like `scale`."""
        return nan_unless(
            self.scale > 0, self.scale * jnp.abs(prng.normal(key, self._shape, self.scale.dtype))
        )

    def _log_probs(self, value: Elements) -> Elements:
        density = math.log(2 / math.pi) / 2 - jnp.log(self.scale) - (value / self.scale) ** 2 / 2
        return nan_unless(self.scale > 0, jnp.where(value < 0, -jnp.inf, density))

    def _restrictions(self, value: Elements) -> list[Restriction]:
        return [Restriction(value >= 0, "HalfNormal", "numbers from 0 up")]

    def _cdf(self, value: Elements) -> Elements:
        return special.erf(jnp.maximum(value, 0) / (self.scale * math.sqrt(2)))

    def _moments(self) -> tuple[Elements, Elements]:
        return self.scale * math.sqrt(2 / math.pi), self.scale**2 * (1 - 2 / math.pi)
