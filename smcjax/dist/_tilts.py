"""Exponential tilts: counts and gamma draws that are steered to another mean within their family.

Each such draw also has a smooth stand-in, which maps a standard normal z to the mean that lies
about z standard deviations from its own. Any tilt leaves a weighted estimate unbiased.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from smcjax._core.trees import as_float
from smcjax._core.types import Elements, Key, Scalar
from smcjax.dist._base import Distribution, draw_shape, element_moments, pathwise_sample
from smcjax.dist._compose import Independent
from smcjax.dist._continuous import Gamma
from smcjax.dist._counts import Binomial, NegativeBinomial, Poisson, as_count
from smcjax.dist._rates import EulerMultinomial, GammaNoise, QuickGamma, in_stages
from smcjax.dist._reports import BetaBinomial, RoundedNormal

_GAMMAS = Gamma, QuickGamma, GammaNoise
# A tilt multiplies a mean by no less and no more.
_LEAST, _MOST = 0.3, 4.0
# A mean below this counts as zero.
_NOTHING = 1e-10
# A gamma of a larger concentration varies too little to tilt in single precision.
_RIGID = 1e8
# In a stand-in, a report has this much more variance, so that no state is impossible.
_BLUR = 0.25


class NotTiltable(TypeError):
    """A draw is of no family that can be tilted."""


def as_simple_draws(law: Distribution, draw: Callable[[Distribution], Any]) -> Any:
    """A draw from `law`, made of those of `draw` from binomials, Poissons and gammas."""
    if type(law) is EulerMultinomial:
        return in_stages(law, draw)
    if type(law) is NegativeBinomial:
        size = jnp.broadcast_to(law.dispersion, draw_shape(law))
        return draw(Poisson(law.mean * draw(QuickGamma(size, size))))
    if type(law) not in (Binomial, Poisson, *_GAMMAS):
        raise NotTiltable(type(getattr(law, "other", law)).__name__)
    return draw(law)


def _rarer(law: Binomial) -> tuple[Elements, Elements]:
    """The chance of the rarer outcome, which has all its digits, and whether that is failure."""
    if law.logits is None:
        return jnp.where(law.probs > 0.5, 1 - law.probs, law.probs), law.probs > 0.5
    return jax.nn.sigmoid(jnp.where(law.logits > 0, -law.logits, law.logits)), law.logits > 0


def _ratio(law: Any, z: Elements) -> tuple[Elements, Elements, Elements]:
    """The mean, the factor by which `z` moves it, and the slope in `z` of their product.

    For a binomial the mean is that of the rarer outcome. Its `n` need not be whole.
    """
    if type(law) is Binomial:
        chance, flipped = _rarer(law)
        mean = as_float(law.n) * chance
        variance, z, some = mean * (1 - chance), jnp.where(flipped, -z, z), mean > _NOTHING
    elif type(law) is Poisson:
        mean, variance, some = law.rate, law.rate, law.rate > _NOTHING
    else:
        mean, variance = element_moments(law)
        some = law.concentration < _RIGID
    deviation = jnp.where(some, jnp.sqrt(jnp.where(some, variance, 1)), 0)
    t = z * deviation / jnp.where(some, mean, 1)
    # Like a tilted mean it stays positive, and rises faster than it falls.
    above, below = jnp.maximum(t, 0), jnp.exp(jnp.where(t > 0, 0, t))
    factor = jnp.where(t > 0, (1 + above / 2) ** 2, below)
    return mean, factor, deviation * (below + above / 2)


def stand_in(law: Distribution, z: Elements) -> tuple[Elements, Elements]:
    """A float in the place of a simple draw, and its slope in `z`."""
    mean, factor, slope = _ratio(law, z)
    if not isinstance(law, Binomial):
        return mean * factor, slope
    rarer = jnp.minimum(mean * factor, n := as_float(law.n))
    return jnp.where(_rarer(law)[1], n - rarer, rarer), slope


class Aim(NamedTuple):
    """The normal law that a draw's noise should have, if the draw were linear in it.

    Attributes:
        narrowing: The share of the noise's variance that it lacks.
        origin: The noise about which the draw was taken to be linear.
    """

    mean: Elements
    narrowing: Elements
    origin: Elements


def _fitted_gamma(law: Gamma, aim: Aim) -> tuple[Elements, Elements]:
    """The factors on the mean and on the concentration that suit `aim`.

    The target is the gamma times exp(pull u - bend u² / 2), for the draw u over its mean. Stein's
    identity ties its mean to its variance, which is about that of a concentration larger by a half.
    """
    mean, origin, slope = _ratio(law, aim.origin)
    size, unit = law.concentration, jnp.where(slope > 0, mean / slope, 0)
    sharpness = aim.narrowing / (1 - aim.narrowing)
    # Both are over the concentration.
    bend = sharpness * unit**2 / size
    pull = (aim.mean + sharpness * (aim.mean - aim.origin)) * unit / size + bend * origin
    factor = 2 / (1 - pull + jnp.sqrt((1 - pull) ** 2 + 4 * bend * (1 + 1 / (size + 0.5))))
    factor = _bounded(factor)
    # A small concentration must not double, or the weights near zero would have no variance.
    return factor, 1 + jnp.minimum(bend * factor**2 * size / (size + 0.5), size + 0.5)


def _bounded(factor: Elements) -> Elements:
    return jnp.clip(jnp.nan_to_num(factor, nan=1), _LEAST, _MOST)


def tilted_draw(law: Any, aim: Aim, key: Key, pathwise: bool) -> tuple[Elements, Scalar, Any]:
    """A simple draw with a mean near `stand_in(law, aim.mean)`, its log-weight, and its score."""

    def draw(tilted: Distribution) -> tuple[Elements, Any]:
        return pathwise_sample(tilted, key) if pathwise else (tilted.sample(key), 0.0)

    factor = stop_gradient(_bounded(_ratio(law, aim.mean)[1]))
    if type(law) is Poisson:
        value, score = draw(Poisson(law.rate * factor))
        log_weights = law.rate * (factor - 1) - jnp.log1p(factor - 1) * as_float(value)
    elif type(law) is Binomial:
        chance, flipped = _rarer(law)
        # The odds are multiplied by 1 + rise, which would lose digits that a large n needs.
        rise = (factor - 1) / stop_gradient(1 - jnp.where(factor > 1, chance, chance * factor))
        excess = chance * rise
        rarer, score = draw(Binomial(law.n, probs=(chance + excess) / (1 + excess)))
        value = jnp.where(flipped & (rarer >= 0), as_count(law.n)[1] - rarer, rarer)
        log_weights = as_float(law.n) * jnp.log1p(excess) - jnp.log1p(rise) * as_float(rarer)
    else:
        factor, firmer = stop_gradient(_fitted_gamma(law, aim))
        tilted = QuickGamma(law.concentration * firmer, law.rate * firmer / factor)
        value, score = draw(tilted)
        # A small concentration gives draws that underflow. They share the ratio of the two masses.
        tiny = float(jnp.finfo(value.dtype).tiny)
        least = stop_gradient(jnp.maximum(tiny**0.8 * law.concentration / law.rate, 4 * tiny))
        at = jnp.maximum(value, least)
        log_weights = law.log_prob(at) - tilted.log_prob(at) + (value < least) * jnp.log(firmer)
    return value, log_weights.sum(), score


def for_any_state(observation: Distribution) -> Distribution:
    """An observation like this one, whose density is smooth in a state that is not whole."""
    if isinstance(observation, Independent):
        return Independent(tuple(map(for_any_state, observation.parts)), observation.structure)
    variance: Array
    if type(observation) is Binomial:
        (chance, flipped), n = _rarer(observation), as_float(observation.n)
        mean, variance = n * jnp.where(flipped, 1 - chance, chance), n * chance * (1 - chance)
    elif type(observation) is BetaBinomial:
        mean, variance = element_moments(jax.tree.map(as_float, observation))
    elif type(observation) is RoundedNormal:
        mean, variance = observation.loc, observation.scale**2
    else:
        return observation
    return RoundedNormal(mean, jnp.sqrt(variance + _BLUR))
