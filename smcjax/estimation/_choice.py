"""The pilot that chooses a method when the user names none.

It counts operations and never reads a clock, so one key always gives one choice.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from smcjax._core.jit import brief_jit, jit
from smcjax._core.records import Settings
from smcjax._core.trees import index, is_float, leading_size
from smcjax._core.types import Flag, Key, Params, Scalar
from smcjax._model.data import Series, stack_steps
from smcjax._model.model import Model
from smcjax._model.smoothness import jumps_in_state
from smcjax._model.step import StepModel
from smcjax._model.whitened import parts
from smcjax._numerics import prng
from smcjax.dist._base import has_density, support_bounds
from smcjax.dist._steps import Steps, has_kinks
from smcjax.filters._method import Method
from smcjax.filters._scan import scan_filter
from smcjax.filters.grid._filter import Grid
from smcjax.filters.grid._finite import Outcomes, finite_states, outcomes_of
from smcjax.filters.kalman._filter import Kalman, is_linear_gaussian
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import TwistedFilter, compare, search_for

PLAIN = ParticleFilter(1024)
TWISTED = TwistedFilter()._replace(_vetted=True)
# The runs of the plain filter that measure its variance.
_RUNS = 6
# Up to this many coordinates, a run of TWISTED takes no longer than one of PLAIN. Beyond, the ratio
# of their times grows with the number.
_EQUAL_COST_SIZE = 4
# With a larger variance the plain filter's gradient is of no use.
_HOPELESS_VARIANCE = 4.0
# No evaluation of a search has this number.
_PILOT_STREAM = -1


class Traits(Settings):
    """What a model's code shows, without running it.

    Attributes:
        smooth: Whether the state has a continuous part, which the model never compares or rounds,
            and which moves no edge of the observation's support.
        dynamics: None if the model cannot be twisted, or is not worth the try.
        simulated: Whether the transition has no density.
        outcomes: Those of a state that may have few values, and otherwise None.
    """

    linear_gaussian: bool
    smooth: bool
    dynamics: Dynamics | None
    simulated: bool
    outcomes: Outcomes | None = None


class Pilot(NamedTuple):
    """A model and its data, to be tried at some parameters."""

    key: Key
    model: Model
    series: Series
    traits: Traits

    @classmethod
    def of(cls, key: Key, model: Model, params: Params, series: Series) -> "Pilot":
        return cls(key, model, series, traits_of(model, params, series))

    def choose(self, params: Params, *, gradient: bool) -> tuple[Method, bool]:
        """`Kalman()`, `TWISTED` or `PLAIN`, and whether that holds at other parameters too.

        For a gradient, which discrete draws make very noisy, it may also be a `Grid`.
        """
        dynamics = self.traits.dynamics
        if self.traits.linear_gaussian:
            return Kalman(), True
        if gradient and (outcomes := self.traits.outcomes):
            states = finite_states(self.model, params, self.series, outcomes)
            return PLAIN if states is None else Grid(states), True
        if dynamics is None:
            return PLAIN, True
        # Where derivatives cannot pass through all draws, 64 particles give a noisy gradient.
        pathwise = dynamics.smooth and dynamics.gaussian
        if gradient and not pathwise and self._plain_variance(params) < _HOPELESS_VARIANCE:
            return PLAIN, True
        call = self.key, self.model, params, self.series
        reference, trusted = reference_for(*call, _PILOT_STREAM)
        if trusted:
            return TWISTED, True
        plain = _favours_plain(*call, reference, max(1.0, dynamics.point_size / _EQUAL_COST_SIZE))
        return PLAIN if plain else TWISTED, False

    def plain_particles(self, params: Params, variance: float, fewest: int, most: int) -> int:
        """A power of two in that range, which brings the plain filter's variance to `variance`."""
        wanted = PLAIN.num_particles * self._plain_variance(params) / variance
        return 2 ** math.ceil(math.log2(min(max(wanted, fewest), most)))

    def _plain_variance(self, params: Params) -> float:
        values = np.asarray(_plain_runs(self.key, self.model, params, self.series))
        return float(np.var(values, ddof=1)) if np.isfinite(values).all() else math.inf


@jit
def traits_of(model: Model, params: Params, series: Series) -> Traits:
    """Reads a model's traits by tracing it, once for each model and shape of the data."""
    found = []
    # Nothing of the model is left in the program, not even what it prints.
    jax.eval_shape(lambda: found.append(_traits(model, params, series)))
    return found[0]


def _traits(model: Model, params: Params, series: Series) -> Traits:
    step = StepModel(model, params, index(stack_steps(series), 0))
    simulated, rough, outcomes = False, False, None
    try:
        x = step.assimilate(step.draw(jax.random.key(0), None), None)
        edges = jax.tree.leaves(support_bounds(step.observation(x, x)))
        smooth = (
            any(map(is_float, jax.tree.leaves(x))) and not edges and not jumps_in_state(step, x)
        )
        simulated = not has_density(transition := step.prior(x))
        rough = any(isinstance(part, Steps) and has_kinks(part) for (part,) in parts(transition))
        outcomes = outcomes_of(step, x)
    except TypeError:  # The filter itself will say what is wrong.
        smooth = False
    if is_linear_gaussian(step):
        return Traits(True, smooth, None, simulated)
    dynamics = _dynamics(step)
    # Trying a twist takes long, and with these it seldom settles.
    if dynamics and simulated:
        hopeful = dynamics.gaussian and not (rough and dynamics.point_size > _EQUAL_COST_SIZE)
        dynamics = dynamics if hopeful else None
    return Traits(False, smooth, dynamics, simulated, outcomes)


def _dynamics(step: StepModel) -> Dynamics | None:
    try:
        dynamics = Dynamics.of(step)
    except TypeError:
        return None
    return None if dynamics.has_edges else dynamics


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
    return method._replace(_vetted=False) if isinstance(method, TwistedFilter) else method


def in_brief(method: Method) -> str:
    """A chosen method for a printed result, such as "TwistedFilter(64)"."""
    if isinstance(method, Grid):
        return f"a Grid of all {leading_size(method.points)} states"
    return f"{type(method).__name__}({getattr(method, 'num_particles', '')})"
