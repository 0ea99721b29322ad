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
from smcjax.dist._counts import Binomial, NegativeBinomial, Poisson
from smcjax.dist._rates import EulerMultinomial, GammaNoise, QuickGamma, in_stages
from smcjax.dist._reports import BetaBinomial, RoundedNormal

_GAMMAS = Gamma, QuickGamma, GammaNoise
# A tilt multiplies a mean by no less and no more.
_LEAST, _MOST = 0.4, 3.0
# Below a half, a gamma's weights would have no finite variance.
_LEAST_FOR_GAMMA = 0.55
# A mean below this counts as zero.
_NOTHING = 1e-10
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


def _chances(law: Binomial) -> tuple[Elements, Elements]:
    if law.logits is None:
        return law.probs, 1 - law.probs
    return jax.nn.sigmoid(law.logits), jax.nn.sigmoid(-law.logits)


def _ratio(law: Any, z: Elements) -> tuple[Elements, Elements, Elements]:
    """The mean, the factor by which `z` moves it, and the slope in `z` of their product.

    For a binomial the mean is that of the rarer outcome. Its `n` need not be whole.
    """
    if type(law) is Binomial:
        p, q = _chances(law)
        mean = as_float(law.n) * jnp.minimum(p, q)
        variance, z = mean * jnp.maximum(p, q), jnp.where(p > q, -z, z)
    elif type(law) is Poisson:
        mean = variance = law.rate
    else:
        mean, variance = law.concentration / law.rate, law.concentration / law.rate**2
    some = variance > _NOTHING * (mean if isinstance(law, Gamma) else 1)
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
    (p, q), n = _chances(law), as_float(law.n)
    rarer = jnp.minimum(mean * factor, n)
    return jnp.where(p > q, n - rarer, rarer), slope


def tilted_draw(law: Any, z: Elements, key: Key, pathwise: bool) -> tuple[Elements, Scalar, Any]:
    """A simple draw whose mean is about `stand_in(law, z)`, its log-weight, and its score."""
    factor = stop_gradient(jnp.clip(jnp.nan_to_num(_ratio(law, z)[1], nan=1), _LEAST, _MOST))
    tilted: Distribution
    if type(law) is Binomial:
        # The factor multiplies the odds of the rarer outcome.
        p, q = _chances(law)
        factor = jnp.where(p > q, 1 / factor, factor)
        excess = p * (factor - 1)
        chance = jnp.where(p == 1, p, jnp.minimum(p * factor / (1 + excess), jnp.maximum(p, 1)))
        tilted, cumulant = Binomial(law.n, probs=chance), as_float(law.n) * jnp.log1p(excess)
        if law.logits is not None:
            tilted = Binomial(law.n, logits=law.logits + jnp.log(factor))
    elif type(law) is Poisson:
        tilted, cumulant = Poisson(law.rate * factor), law.rate * (factor - 1)
    else:
        size = jnp.broadcast_to(law.concentration, factor.shape)
        factor = jnp.maximum(factor, _LEAST_FOR_GAMMA)
        tilted, cumulant = QuickGamma(size, law.rate / factor), size * jnp.log(factor)
    value, score = pathwise_sample(tilted, key) if pathwise else (tilted.sample(key), 0.0)
    tilt = law.rate * (1 - 1 / factor) if isinstance(law, Gamma) else jnp.log(factor)
    return value, (cumulant - tilt * as_float(value)).sum(), score


def for_any_state(observation: Distribution) -> Distribution:
    """An observation like this one, whose density is smooth in a state that is not whole."""
    if isinstance(observation, Independent):
        return Independent(tuple(map(for_any_state, observation.parts)), observation.structure)
    variance: Array
    if type(observation) is Binomial:
        p, q = _chances(observation)
        mean = as_float(observation.n) * p
        variance = mean * q
    elif type(observation) is BetaBinomial:
        mean, variance = element_moments(jax.tree.map(as_float, observation))
    elif type(observation) is RoundedNormal:
        mean, variance = observation.loc, observation.scale**2
    else:
        return observation
    return RoundedNormal(mean, jnp.sqrt(variance + _BLUR))
