"""Trial runs, which show whether the twisted filter or a plain one serves a model better.

They share no draw with the estimate, so that choosing by them leaves it unbiased.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smcjax._core.trees import take
from smcjax._core.types import Flag, Key, Scalar
from smcjax._model.data import is_real
from smcjax._model.step import StepModel
from smcjax._numerics.weights import log_sum_exp
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import StepInfo
from smcjax.filters._scan import scan_steps
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.particle._step import keys_of
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import Reference, points_of
from smcjax.filters.twisted._step import Row, TwistedStep

# The runs of each filter.
RUNS = 6
# The twisted filter all but never draws a state this many standard deviations from the reference.
_TUBE = 5.0
# It has missed a mode if the paths that go further have this share of the mass that it found.
_MISSED = 0.03
# That is a reason to leave it only if a usual plain run is at most this much lower than its own.
_COMPARABLE = 2.0
# Runs show the log-likelihood to be above their mean less this many of its standard errors.
_MARGIN = 1.0
# With a smaller variance and no mode missed, the twisted filter needs no comparison.
_PRECISE = 0.05


class Trials(NamedTuple):
    """The log-likelihoods of R runs of the twisted filter, and of the plain one.

    Attributes:
        outside: The part of each plain estimate that is due to paths far from the reference.
    """

    twisted: Float[Array, " R"]
    plain: Float[Array, " R"]
    outside: Float[Array, " R"]

    @np.errstate(all="ignore")
    def favour_plain(self, cost: float = 1.0) -> Flag:
        """Whether the plain filter is better, if a twisted run takes `cost` times as long."""
        xp: Any = self.twisted.__array_namespace__()
        outside, found = map(xp.logaddexp.reduce, (self.outside, self.twisted))
        comparable = xp.median(self.plain) > self.twisted.mean() - _COMPARABLE
        precise = self.twisted.var(ddof=1) < _PRECISE
        twisted, plain = self.squared_errors()
        missed = outside > found + math.log(_MISSED)
        return (missed & comparable) | (~precise & (twisted * cost >= plain))

    def squared_errors(self) -> Float[Array, " 2"]:
        """The mean squared error of the twisted filter's log-likelihood, and of the plain one's.

        Both are too low on average. One that misses a mode may vary little, and then shows only in
        being lower than the other.
        """
        xp: Any = self.twisted.__array_namespace__()
        values = xp.stack([self.twisted, self.plain])
        usable = xp.isfinite(values).all(1)
        means, variances = values.mean(1), values.var(1, ddof=1)
        floors = means - _MARGIN * xp.sqrt(variances / values.shape[1])
        biases = xp.maximum(xp.where(usable, floors, -xp.inf).max() - means, variances / 2)
        return xp.where(usable, variances + biases**2, xp.inf)


def run_trials(
    key: Key,
    steps: StepModel,
    reference: Reference,
    rows: Row,
    twisted: TwistedStep,
    plain: ParticleFilter,
) -> Trials:
    """Runs both filters a few times."""

    def one(key: Key) -> tuple[Scalar, Scalar, Scalar]:
        value = scan_steps(twisted, steps, twisted.noise_of(keys_of(key, steps), rows))
        return value.log_likelihood, *plain_trial(key, steps, reference, twisted.dynamics, plain)

    return Trials(*jax.vmap(one)(jax.random.split(key, RUNS)))


def plain_trial(
    key: Key, steps: StepModel, reference: Reference, dynamics: Dynamics, plain: ParticleFilter
) -> tuple[Scalar, Scalar]:
    """One entry of `Trials.plain`, and of `Trials.outside`."""
    centres, widths = points_of(dynamics, reference.path), jnp.linalg.norm(reference.spread, axis=2)

    def record(
        strayed: Bool[Array, " N"],
        step: StepModel,
        previous: object,
        state: ParticleState,
        info: StepInfo,
    ) -> tuple[Bool[Array, " N"], None]:
        """Whether each particle or an ancestor of it has left the tube."""
        points = jax.vmap(dynamics.coordinates)(state.particles)
        centre, width = (table[step.data.t, None, : points.shape[1]] for table in (centres, widths))
        far = ((jnp.abs(points - centre) > _TUBE * width) & (width > 0)).any(1)
        far &= is_real(step.data)
        return far | (strayed if info.ancestors is None else take(strayed, info.ancestors)), None

    run = scan_steps(
        plain, steps, keys_of(key, steps), record, carry=jnp.zeros(plain.num_particles, bool)
    )
    share = log_sum_exp(jnp.where(run.carry, run.state.log_weights, -jnp.inf))
    return run.log_likelihood, run.log_likelihood + share
