"""Distributions over a few outcomes."""

import jax
import jax.numpy as jnp

from smcjax._core.trees import as_float
from smcjax._core.types import Data, Elements, Key
from smcjax._numerics import linalg, prng
from smcjax.dist._base import Elementwise, Restriction, nan_unless, parameter


def _one_of(owner: str, probs: object, logits: object) -> None:
    if (probs is None) == (logits is None):
        raise TypeError(f"{owner} takes exactly one of probs= and logits=.")


def _safe_log(value: Elements) -> Elements:
    return jnp.where(value == 0, -jnp.inf, jnp.log(jnp.where(value == 0, 1, value)))


class Bernoulli(Elementwise):
    """Independent int32 elements that are 1 with probability `probs`, or `sigmoid(logits)`."""

    _arrays = ("probs", "logits")

    def __init__(self, probs: Data = None, logits: Data = None) -> None:
        _one_of("Bernoulli", probs, logits)
        if probs is not None:
            probs = parameter(
                "Bernoulli", "probs", probs, lambda p: abs(p - 0.5) <= 0.5, "in [0, 1]"
            )
        self.probs = probs
        self.logits = None if logits is None else as_float(logits)

    @property
    def _chance(self) -> Elements:
        if self.logits is not None:
            return jax.nn.sigmoid(self.logits)
        return nan_unless((self.probs >= 0) & (self.probs <= 1), self.probs)

    def sample(self, key: Key) -> Elements:
        """One draw, shaped like `probs` or `logits`."""
        chance = self._chance
        draw = prng.uniform(key, self._shape, chance.dtype) < chance
        return jnp.where(jnp.isnan(chance), -1, draw.astype(jnp.int32))

    def _log_probs(self, value: Elements) -> Elements:
        if self.logits is None:
            log_prob = _safe_log(jnp.where(value == 1, self._chance, 1 - self._chance))
        else:
            log_prob = jax.nn.log_sigmoid(jnp.where(value == 1, self.logits, -self.logits))
        return jnp.where((value == 0) | (value == 1), log_prob, -jnp.inf)

    def _restrictions(self, value: Elements) -> list[Restriction]:
        return [Restriction((value == 0) | (value == 1), "Bernoulli", "0 and 1")]

    def _cdf(self, value: Elements) -> Elements:
        return jnp.where(value < 0, 0, jnp.where(value < 1, 1 - self._chance, 1))

    def _moments(self) -> tuple[Elements, Elements]:
        return self._chance, self._chance * (1 - self._chance)


class Categorical(Elementwise):
    """Independent int32 elements from 0 to K - 1.

    Args:
        probs: Weights of shape (..., K), which are scaled to sum to one. Zeros are allowed.
        logits: Their logarithms, up to a constant. Give one of the two.
    """

    _arrays = ("probs", "logits")

    def __init__(self, probs: Data = None, logits: Data = None) -> None:
        _one_of("Categorical", probs, logits)
        if probs is not None:
            probs = parameter("Categorical", "probs", probs, lambda p: p >= 0, "zero or more")
        self.probs = probs
        self.logits = None if logits is None else as_float(logits)
        if jax.tree.leaves(self)[0].ndim == 0:
            raise ValueError(
                "Categorical needs one probability for each outcome, but got a scalar. "
                "For two outcomes, Bernoulli takes one."
            )

    @property
    def _shape(self) -> tuple[int, ...]:
        return jax.tree.leaves(self)[0].shape[:-1]

    @property
    def _chances(self) -> Elements:
        if self.logits is not None:
            return jax.nn.softmax(self.logits)
        probs = nan_unless(self.probs >= 0, self.probs)
        return probs / probs.sum(-1, keepdims=True)

    def _outcomes(self) -> Elements:
        count = jax.tree.leaves(self)[0].shape[-1]
        return jnp.arange(count, dtype=jnp.int32).reshape((1,) * len(self._shape) + (count,))

    def sample(self, key: Key) -> Elements:
        """One draw, shaped like `probs` or `logits` without its last axis."""
        return self._at(prng.uniform(key, self._shape, self._chances.dtype))

    def _at(self, uniforms: Elements) -> Elements:
        chances = jax.lax.stop_gradient(self._chances)
        count = chances.shape[-1]
        if count <= linalg.SMALL:
            sums = [chances[..., 0]]
            for k in range(1, count):
                sums.append(sums[-1] + chances[..., k])
            cumulative = jnp.stack(sums, axis=-1)
        else:
            cumulative = jnp.cumsum(chances, axis=-1)
        point = uniforms * cumulative[..., -1]
        # The last possible outcome that starts at or below the point: rounding cannot then
        # choose one of probability zero.
        reached = (chances > 0) & (cumulative - chances <= point[..., None])
        return jnp.where(reached, self._outcomes(), -1).max(-1)

    def _log_probs(self, value: Elements) -> Elements:
        chosen = value[..., None] == self._outcomes()
        if self.logits is None:
            return _safe_log((chosen * self._chances).sum(-1))
        log_prob = jnp.where(chosen, jax.nn.log_softmax(self.logits), 0).sum(-1)
        return jnp.where(chosen.any(-1), log_prob, -jnp.inf)

    def _restrictions(self, value: Elements) -> list[Restriction]:
        holds, last = (value[..., None] == self._outcomes()).any(-1), self._outcomes().size - 1
        return [Restriction(holds, "Categorical", f"whole numbers from 0 to {last}")]

    def _cdf(self, value: Elements) -> Elements:
        return ((self._outcomes() <= value[..., None]) * self._chances).sum(-1)

    def _moments(self) -> tuple[Elements, Elements]:
        mean = (self._outcomes() * self._chances).sum(-1)
        return mean, ((self._outcomes() - mean[..., None]) ** 2 * self._chances).sum(-1)


def category_at(distribution: Categorical, uniforms: Elements) -> Elements:
    """The draw that these uniforms stand for."""
    return distribution._at(uniforms)
