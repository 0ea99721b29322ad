"""Exponential tilts: counts and gamma draws that are steered to another mean within their family.

Each such draw also has a smooth stand-in, which maps a standard normal z to the mean that lies
about z standard deviations from its own. Any tilt leaves a weighted estimate unbiased.
"""

from collections.abc import Callable
from typing import Any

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
_LEAST, _MOST = 0.4, 3.0
# Below a half, a gamma's weights would have no finite variance.
_LEAST_FOR_GAMMA = 0.55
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


def tilted_draw(law: Any, z: Elements, key: Key, pathwise: bool) -> tuple[Elements, Scalar, Any]:
    """A simple draw whose mean is about `stand_in(law, z)`, its log-weight, and its score."""

    def draw(tilted: Distribution) -> tuple[Elements, Any]:
        return pathwise_sample(tilted, key) if pathwise else (tilted.sample(key), 0.0)

    factor = stop_gradient(jnp.clip(jnp.nan_to_num(_ratio(law, z)[1], nan=1), _LEAST, _MOST))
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
        size = jnp.broadcast_to(law.concentration, factor.shape)
        factor = jnp.maximum(factor, _LEAST_FOR_GAMMA)
        value, score = draw(QuickGamma(size, law.rate / factor))
        # In terms of the factor less one, lest a large concentration magnify rounding.
        log_weights = size * jnp.log1p(factor - 1) - (factor - 1) * value * law.rate / factor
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
