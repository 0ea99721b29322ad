"""Signs of a funnel's neck. No proposal comes near enough to its axis for weights to show it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._core.jit import brief_jit
from smcjax._optimize.evaluation import as_point
from smcjax.estimation._bayes.prior import Prior
from smcjax.estimation._posterior.flow import Points, Values
from smcjax.estimation._posterior.priors import JointPrior

FUNNEL_ADVICE = (
    "Write a group's parameters as its scale times standard normals, or use "
    "smcjax.models.random_effects"
)
# How much further than a log-concave one a log-density may rise, as at a narrow second mode.
_MOST_RISE = 3.0
# The draws at which a prior's curvature is taken.
_LOOKED_AT = 256
# At a neck the prior ties parameters together so many times as tightly as at a usual draw, and as
# the posterior's own deviations do.
_TIGHTER = 5.0


def has_peak(log_densities: Values, weights: Values, size: int, variance: float) -> bool:
    """Whether the density, whose logarithm has noise of that `variance`, has a very narrow part.

    A log-concave density's logarithm tops its own mean by at most the `size` (Fradelizi, 1997).
    """
    kept = weights > 0
    rise = log_densities[kept].max() - weights[kept] @ log_densities[kept]
    return bool(rise > size + _MOST_RISE + 4 * math.sqrt(variance))


def prior_narrows(prior: Prior | JointPrior, points: Points, weights: Values) -> bool:
    """Whether a hierarchical prior's scale nears zero among the draws that have weight."""
    if not isinstance(prior, JointPrior):
        return False
    mean, half = weights @ points, _LOOKED_AT // 2
    deviations, points = np.sqrt(weights @ (points - mean) ** 2), points[weights > 0]
    weights = weights[weights > 0]
    usual = np.searchsorted(np.cumsum(weights), (np.arange(half) + 0.5) / half)
    # The ends of each coordinate, without the draws that the data rule out.
    likely = points[weights > 0.01 / len(weights)]
    order = np.argsort(likely, axis=0)
    ends = np.resize(np.stack([order, order[::-1]], 1), half)
    chosen = as_point(np.vstack([points[usual], likely[ends]]))
    ties = np.nan_to_num(np.asarray(_ties(prior, chosen, as_point(deviations))))
    return bool(ties.max() > _TIGHTER * max(np.median(ties[:half]), 1))


@brief_jit
def _ties(prior: JointPrior, points: Any, deviations: Any) -> Array:
    """The largest curvature between two coordinates. An independent prior has none."""

    def at(free: Array) -> Array:
        curvature = jax.hessian(prior.log_density)(free) * jnp.outer(deviations, deviations)
        return jnp.abs(jnp.triu(curvature, 1)).max()

    return jax.lax.map(at, points)
