"""The pilot that chooses a method when the user names none.

It counts operations and never reads a clock, so one key always gives one choice.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from smcjax._core.jit import brief_jit
from smcjax._core.types import Flag, Key, Params, Scalar
from smcjax._model.data import Series, stack_steps
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._plan.defaults import PLAIN
from smcjax._plan.plan import enough_particles
from smcjax._plan.traits import Traits, traits_of
from smcjax.filters._method import Method
from smcjax.filters._scan import scan_filter
from smcjax.filters.kalman._filter import Kalman
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import (
    TwistedFilter,
    compare,
    is_vetted,
    relative_cost,
    search_for,
)

TWISTED = TwistedFilter()._replace(_vetted=True)
# The runs of the plain filter that measure its variance.
_RUNS = 6
# With a larger variance the plain filter's gradient is of no use.
_HOPELESS_VARIANCE = 4.0
# No evaluation of a search has this number.
_PILOT_STREAM = -1


class Verdict(NamedTuple):
    """A pilot's method, its reason, and whether that holds at other parameters too."""

    method: Method
    reason: str
    settled: bool = True


class Pilot(NamedTuple):
    """A model and its data, to be tried at some parameters."""

    key: Key
    model: Model
    series: Series
    traits: Traits

    @classmethod
    def of(cls, key: Key, model: Model, params: Params, series: Series) -> "Pilot":
        return cls(key, model, series, traits_of(model, params, series))

    def choose(self, params: Params, *, gradient: bool) -> Verdict:
        """`Kalman()`, `TWISTED` or `PLAIN`. For a `gradient` it may also be a `Grid`."""
        dynamics = self.traits.dynamics
        if self.traits.linear_gaussian:
            return Verdict(Kalman(), "the model is linear and Gaussian, so this is exact")
        if gradient and self.traits.grid is not None:
            return Verdict(self.traits.grid, "the states are few, so summing over all is exact")
        if dynamics is None:
            return Verdict(PLAIN, "no exact or twisted filter suits the model")
        # Where derivatives cannot pass through all draws, 64 particles give a noisy gradient.
        if (
            gradient
            and not dynamics.is_pathwise
            and self._plain_variance(params) < _HOPELESS_VARIANCE
        ):
            return Verdict(PLAIN, "some draws are discrete, and its values are precise enough")
        call = self.key, self.model, params, self.series
        reference, trusted = reference_for(*call, _PILOT_STREAM)
        if trusted:
            return Verdict(TWISTED, "a Gaussian approximation fits the whole series, and guides it")
        plain = _favours_plain(*call, reference, relative_cost(dynamics))
        return Verdict(
            PLAIN if plain else TWISTED, "in trial runs it had the least error for its cost", False
        )

    def plain_particles(self, params: Params, variance: float, fewest: int, most: int) -> int:
        """So many in that range bring the plain filter's variance to `variance`."""
        wanted = PLAIN.num_particles * self._plain_variance(params) / variance
        return enough_particles(fewest, wanted / fewest, most)

    def _plain_variance(self, params: Params) -> float:
        values = np.asarray(_plain_runs(self.key, self.model, params, self.series))
        return float(np.var(values, ddof=1)) if np.isfinite(values).all() else math.inf


@brief_jit
def _plain_runs(key: Key, model: Model, params: Params, series: Series) -> Float[Array, " R"]:
    def run(key: Key) -> Scalar:
        return scan_filter(key, model, params, series, PLAIN).log_likelihood

    return jax.lax.map(run, jax.random.split(prng.stream(key, prng.Stream.PILOT), _RUNS))


@brief_jit
def reference_for(
    key: Key, model: Model, params: Params, series: Series, stream: int
) -> tuple[Reference, Flag]:
    """The twisted filter's reference, and whether it is known to fit. Pilot and fit share it."""
    steps = StepModel(model, params, stack_steps(series))
    return search_for(TWISTED, jax.random.fold_in(key, stream), steps)


@brief_jit
def _favours_plain(
    key: Key, model: Model, params: Params, series: Series, reference: Reference, cost: float
) -> Flag:
    steps = StepModel(model, params, stack_steps(series))
    return compare(prng.stream(key, prng.Stream.PILOT), steps, reference, PLAIN).favour_plain(cost)


def as_reported(method: Method) -> Method:
    """A chosen method as a user would build it."""
    return method._replace(_vetted=False) if is_vetted(method) else method
