"""Trial runs, which show whether the twisted filter or a plain one serves a model better.

They share no draw with the estimate, so that choosing by them leaves it unbiased.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax._core.trees import take
from smcjax._core.types import Flag, Key, Scalar
from smcjax._model.step import StepModel
from smcjax._numerics.weights import log_sum_exp
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import Method, StepInfo
from smcjax.filters._scan import scan_steps
from smcjax.filters.particle._step import keys_of
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._step import Row, TwistedStep

# The runs of each filter.
_RUNS = 6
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

    def favour_plain(self, cost: float = 1.0) -> Flag:
        """Whether the plain filter is better, if a twisted run takes `cost` times as long."""
        missed = log_sum_exp(self.outside) > log_sum_exp(self.twisted) + math.log(_MISSED)
        comparable = jnp.median(self.plain) > self.twisted.mean() - _COMPARABLE
        precise = self.twisted.var(ddof=1) < _PRECISE
        twisted, plain = self.squared_errors()
        return jnp.where(missed & comparable, True, ~precise & (twisted * cost >= plain))

    def squared_errors(self) -> Float[Array, " 2"]:
        """The mean squared error of the twisted filter's log-likelihood, and of the plain one's.

        Both are too low on average. One that misses a mode may vary little, and then shows only in
        being lower than the other.
        """
        values = jnp.stack([self.twisted, self.plain])
        usable = jnp.isfinite(values).all(1)
        means, variances = values.mean(1), values.var(1, ddof=1)
        floors = means - _MARGIN * jnp.sqrt(variances / values.shape[1])
        biases = jnp.maximum(jnp.where(usable, floors, -jnp.inf).max() - means, variances / 2)
        return jnp.where(usable, variances + biases**2, jnp.inf)


def run_trials(
    key: Key, steps: StepModel, reference: Reference, rows: Row, twisted: TwistedStep, plain: Method
) -> Trials:
    """Runs both filters a few times."""
    widths = jnp.linalg.norm(reference.spread, axis=2)

    def record(
        strayed: Bool[Array, " N"] | None,
        step: StepModel,
        previous: object,
        state: ParticleState,
        info: StepInfo,
    ) -> tuple[Bool[Array, " N"], None]:
        """Whether each particle or an ancestor of it has left the tube."""
        points = jax.vmap(twisted.dynamics.coordinates)(state.particles)
        centre, width = (
            table[step.data.t, None, : points.shape[1]] for table in (rows.centre, widths)
        )
        far = ((jnp.abs(points - centre) > _TUBE * width) & (width > 0)).any(1)
        return far if strayed is None or info.ancestors is None else far | take(
            strayed, info.ancestors
        ), None

    def one(key: Key) -> tuple[Scalar, Scalar, Scalar]:
        keys = keys_of(key, steps)
        run = scan_steps(plain, steps, keys, record)
        share = log_sum_exp(jnp.where(run.carry, run.state.log_weights, -jnp.inf))
        return (
            scan_steps(twisted, steps, twisted.noise_of(keys, rows)).log_likelihood,
            run.log_likelihood,
            run.log_likelihood + share,
        )

    return Trials(*jax.vmap(one)(jax.random.split(key, _RUNS)))
