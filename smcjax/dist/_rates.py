"""The draws of a compartment model's sub-step: exits at competing rates, and noise on a rate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from smcjax._core.types import Data, Elements, Flag, Key, PyTree, Scalar
from smcjax._numerics import prng
from smcjax.dist._base import Distribution, nan_unless, parameter, pathwise_sample
from smcjax.dist._continuous import Gamma
from smcjax.dist._count_samplers import unit_gamma
from smcjax.dist._counts import Binomial
from smcjax.dist._custom import all_or_nothing

# A gamma draw of this concentration is its mean, to six digits.
_LARGEST_CONCENTRATION = 1e14
# Above this concentration, the cube root of a gamma draw is taken to be normal.
_NEARLY_CUBE = 200


def _not_negative(owner: str, name: str, value: Data) -> Array:
    return parameter(owner, name, value, lambda known: known >= 0, "zero or more")


class EulerMultinomial(Distribution):
    """How many of `n` individuals leave a compartment by each of K competing exits, in a time `dt`.

    One leaves with probability 1 - exp(-`dt` Σ `rates`), by an exit that is chosen in proportion
    to its rate. A draw is int32, of shape (..., K), and never sums to more than `n`. Invalid
    parameters raise an error, or if they are traced give the draw -1 and a `log_prob` of NaN.
    Reference: Bretó, He, Ionides and King (2009).

    Args:
        n: The number in the compartment, of shape (...).
        rates: The rate of each exit, zero or more, of shape (..., K).
        dt: The length of the step, zero or more.
    """

    _arrays = ("n", "rates", "dt")

    def __init__(self, n: Data, rates: Data, dt: Data) -> None:
        self.n = Binomial(n, probs=0.0).n
        self.rates = _not_negative("EulerMultinomial", "rates", rates)
        self.dt = _not_negative("EulerMultinomial", "dt", dt)
        if self.rates.ndim == 0 or self.rates.shape[-1] == 0:
            raise ValueError(
                "EulerMultinomial needs a rate for each exit, on the last axis. For one exit, "
                "pass [rate]."
            )

    def sample(self, key: Key) -> Int[Array, "... K"]:
        """One draw: the number that takes each exit."""
        return self._pathwise_sample(key)[0]

    def _pathwise_sample(self, key: Key) -> tuple[PyTree, Scalar | float]:
        first, scores = prng.fold_in(key, 0), list[Scalar | float]()

        def draw(law: Binomial) -> Elements:
            own = prng.nth_key(first, len(scores)) if scores else first
            value, score = pathwise_sample(law, own)
            scores.append(score)
            return value

        return in_stages(self, draw), sum(scores[1:], scores[0])

    def log_prob(self, value: Data) -> Scalar:
        """The log-probability of the counts `value` (..., K)."""
        value, (leaving, *shares) = jnp.asarray(value), _chances(self)
        possible = ((value >= 0) & (value == value.round())).all()
        value = jnp.where(possible, value, 0)
        left = value.sum(-1)
        total = Binomial(self.n, probs=leaving).log_prob(left)
        for k, share in enumerate(shares):
            total += Binomial(left, probs=share).log_prob(value[..., k])
            left -= value[..., k]
        return total + jnp.where(possible, 0, -jnp.inf)

    def _failed(self, value: Array) -> Flag:
        return (value < 0).any()

    def _observed_log_prob(self, value: Array, observed: Array) -> Scalar:
        return all_or_nothing(lambda: self.log_prob(value), observed)


def _chances(law: EulerMultinomial) -> list[Array]:
    """That of leaving, and then of each exit but the last, given that no earlier was taken."""
    rates = nan_unless(law.rates >= 0, law.rates)
    chances, later = [], rates[..., -1]
    for k in reversed(range(rates.shape[-1] - 1)):
        later = later + rates[..., k]
        # Rounding may leave the quotient above one.
        chances.append(jnp.minimum(rates[..., k] / jnp.where(later == 0, 1, later), 1))
    return [-jnp.expm1(-later * nan_unless(law.dt >= 0, law.dt)), *reversed(chances)]


def in_stages(law: EulerMultinomial, draw: Callable[[Binomial], Elements]) -> Elements:
    """A draw that is made of binomial ones: those who leave, and then each exit's share of them."""
    leaving, *shares = _chances(law)
    left, counts = draw(Binomial(law.n, probs=leaving)), []
    for share in shares:
        counts.append(taken := draw(Binomial(left, probs=share)))
        left = jnp.where(taken < 0, -1, left - taken)
    return jnp.where(left[..., None] < 0, -1, jnp.stack([*counts, left], -1))


class QuickGamma(Gamma):
    """A `Gamma` with a quicker sampler. That class keeps its own, on which checkpoints depend."""

    @jax.jit
    def sample(self, key: Key) -> Elements:
        """One draw, shaped like the parameters broadcast together."""
        dtype, a = jnp.result_type(self.concentration, self.rate), self.concentration
        valid = (a > 0) & (a < jnp.inf) & (self.rate > 0)
        a = jnp.where(valid, a, 1).astype(dtype if dtype == jnp.float64 else jnp.float32)
        unit = _with_slope(unit_gamma(key, jax.lax.stop_gradient(a)), a)
        draw = unit.astype(dtype) * (self.concentration / self.rate)
        # A draw that underflowed to zero would have no density.
        return nan_unless(valid, jnp.maximum(draw, jnp.finfo(dtype).tiny))


@jax.custom_jvp
def _with_slope(unit: Elements, a: Elements) -> Elements:
    """A gamma draw of mean 1, which moves with its concentration `a` as its quantile does."""
    # Under `vmap`, JAX needs the result to be batched if the tangent is.
    return jnp.where(a > 0, unit, unit)


@_with_slope.defjvp
def _with_slope_jvp(
    primals: tuple[Elements, Elements], tangents: tuple[Elements, Elements]
) -> tuple[Elements, Elements]:
    unit, a = primals
    large = a > _NEARLY_CUBE
    x = jnp.where(large, 1, jnp.maximum(unit * a, jnp.finfo(a.dtype).tiny))
    exact = jax.lax.random_gamma_grad(jnp.where(large, 1, a), x) - unit
    # That series is long and inexact for large a, where a draw is (a - ⅓)(1 + w)³ with normal w.
    d = jnp.maximum(a, _NEARLY_CUBE) - 1 / 3
    w = jnp.cbrt(unit * (1 + 1 / (3 * d))) - 1
    cube = unit / (3 * d) - 1.5 * w * (1 + w) ** 2
    return _with_slope(unit, a), jnp.where(large, cube, exact) / a * tangents[1]


class GammaNoise(QuickGamma):
    """White noise to multiply a rate by, over a step of length `dt`. It keeps the rate positive.

    Its elements are independent, with mean 1 and variance `scale`² / `dt`, so the noise that adds
    up over a unit of time has the variance `scale`² whatever `dt` is. Times `dt`, a draw is an
    increment of a gamma process. Reference: Bretó, He, Ionides and King (2009).

    Args:
        scale: The noise's intensity. Zero gives none.
        dt: The length of the step, zero or more.
    """

    def __init__(self, scale: Data, dt: Data) -> None:
        scale, dt = (
            _not_negative("GammaNoise", "scale", scale),
            _not_negative("GammaNoise", "dt", dt),
        )
        still = (dt == 0) | (scale * scale * _LARGEST_CONCENTRATION <= dt)
        size = jnp.where(still, _LARGEST_CONCENTRATION, dt / jnp.where(still, 1, scale) ** 2)
        size = nan_unless((scale >= 0) & (dt >= 0), size)
        super().__init__(size, size)
