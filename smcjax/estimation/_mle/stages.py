"""The stages that fit a model whose transition can only be simulated.

Its consistent gradient is too noisy to steer by, if it has one at all. So iterated filtering leaves
a poor start, discounted gradients climb where there are many parameters, and a regression on the
filter's values finishes without their bias. Each stage runs only if it is needed.

References: Ionides, Nguyen, Atchadé, Stoev and King (2015); Tan, Hooker and Ionides (2024).
"""

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from smcjax._core.jit import jit, partition
from smcjax._core.trees import default_float, index
from smcjax._core.types import Key, PyTree, State
from smcjax._model.data import Series, StepData, stack_steps
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._numerics.dependence import arguments_read, count_operations
from smcjax._numerics.derivatives import GradientError, unguarded
from smcjax._optimize.design import survey
from smcjax._optimize.evaluation import (
    Evaluation,
    Mask,
    Matrix,
    Vector,
    of_scores,
)
from smcjax._optimize.history import Degenerate, OutOfSteps
from smcjax._optimize.loop import iterate
from smcjax._optimize.marquardt import Marquardt
from smcjax._optimize.maximize import (
    Ascent,
    ImpossibleStart,
    Maximum,
    maximize,
    maximize_on_values,
)
from smcjax._optimize.newton import CURVATURE_ERROR
from smcjax._optimize.objective import Problem
from smcjax._optimize.quasi_newton import quasi_newton_ascent
from smcjax._plan.defaults import PLAIN
from smcjax.estimation._augmented.swarm import Pass, Walk, swarm_pass
from smcjax.estimation._mle.likelihood import Likelihood
from smcjax.estimation._mle.tuning import (
    MOST_PARTICLES,
    FilterTuner,
    MethodChoice,
    PlainIsBetter,
    most_variance,
    params_at,
)
from smcjax.filters._method import Method
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.gradients._pathwise import Pathwise

_POOR_START = 5.0  # If its values have a larger standard deviation, the filter has lost the state.
_POOR_PER_ROOT = 0.3  # On a short series that limit is this times √T.
_MOST_NOISE = 25.0  # The first stencil is made for no more than this.

# Iterated filtering. A stride is the random walk of a whole pass, in units.
_FIRST_STRIDE, _LAST_STRIDE = 1.0, 0.15
_COOLING = 0.6  # The stride is cut so much after a pass that gains less than
_LEAST_RISE = 10.0  # this.
_MOST_PASSES = 50

# Discounted gradients.
_FEW_PARAMETERS = 4  # For so few, a stencil costs no more than a gradient, and compiles nothing.
_DISCOUNT = 0.8
_FIRST_WIDTH = 0.05  # Without them, this many units are taken for a standard error at first.

# Particles. A run of up to so many operations is cheap, and its variance is cut to this.
_CHEAP, _SMALL_VARIANCE = 2.5e9, 0.03
_OWN_OPERATIONS = 100  # The filter's, for each particle and step.


def maximize_by(
    choice: MethodChoice,
    problem: Problem,
    ascent: Ascent = quasi_newton_ascent,
    curvature_goal: float = CURVATURE_ERROR,
) -> Maximum:
    """The search that suits `choice`, for a problem whose objective is a `Likelihood`."""
    likelihood, history, limit = problem.objective, problem.history, problem.history.limit
    assert isinstance(likelihood, Likelihood)

    def by_gradients(choice: MethodChoice, problem: Problem) -> Maximum:
        tuner = FilterTuner(choice, likelihood.length)
        return maximize(problem.replace(setting=choice.method), tuner, ascent, curvature_goal)

    if not choice.staged:
        return by_gradients(choice, problem)
    if not isinstance(choice.method, ParticleFilter):
        try:
            return by_gradients(choice, problem)
        except (GradientError, ImpossibleStart, PlainIsBetter) as error:
            problem = problem.at(error.args[0]) if isinstance(error, PlainIsBetter) else problem
            problem, choice = problem.replace(setting=PLAIN), choice._replace(settled=True)
    # The values are so noisy that the latest point is a better bet than the highest.
    history.luck, history.limit, metric = math.inf, math.inf, None
    value, noise = survey(problem)
    if math.isnan(value):
        raise ImpossibleStart(value)
    problem.mark(problem.start, value)
    history.limit = limit
    try:
        problem, noise = _leave_poor_start(problem, likelihood, value, noise)
        if (method := _with_sound_gradient(choice, problem, likelihood, noise)) is not None:
            with contextlib.suppress(GradientError, ImpossibleStart):
                return by_gradients(choice._replace(method=method, settled=True), problem)
        history.limit = limit
        if len(problem.moving) > _FEW_PARAMETERS:
            problem, metric = _climb(problem, noise)
            noise = survey(problem)[1]
    except (OutOfSteps, Degenerate):  # The last stage will stop for the same reason, and say so.
        problem = problem.replace(origin=history.path[-1][1])
    operations = likelihood.length * (count_operations(_later_step(likelihood)) + _OWN_OPERATIONS)
    effort = _Particles(likelihood.length, operations, choice.may_grow)
    if metric is None:
        metric = np.diag((_sizes(problem, problem.start) * _FIRST_WIDTH) ** -2)
    return maximize_on_values(problem, metric, min(noise, _MOST_NOISE), curvature_goal, effort)


def _leave_poor_start(
    problem: Problem, likelihood: Likelihood, value: float, noise: float
) -> tuple[Problem, float]:
    """The problem at a better start if it needs one, and the values' noise there."""
    is_poor = noise > min(_POOR_START, max(1, _POOR_PER_ROOT * likelihood.length**0.5))
    if is_poor and likelihood.time_axes == 1:
        moved = problem.at(_iterated_filtering(problem, likelihood))
        if (found := survey(moved))[0] > value:
            problem, (value, noise) = moved, found
        problem.mark(problem.start, value)
    if value == -math.inf:
        raise ImpossibleStart(value)
    return problem, noise


def _with_sound_gradient(
    choice: MethodChoice, problem: Problem, likelihood: Likelihood, noise: float
) -> Method | None:
    """A method whose gradient needs no stages: the twisted filter, or one without any noise."""
    if noise == 0:
        return problem.setting
    if choice.pilot is None or choice.settled:
        return None
    method, _ = choice.pilot.choose(params_at(likelihood, problem.origin), gradient=True)
    return None if isinstance(method, ParticleFilter) else method


def _sizes(problem: Problem, x: Vector) -> Vector:
    """The units at `x`, but less for a number that has been small since the start."""
    own = np.maximum(np.abs(x), np.abs(problem.start) + (problem.start == 0))
    return np.where(problem.has_unit, 1, np.minimum(own, problem.units(x)))


class _Particles(NamedTuple):
    """The `Effort` of a filter whose every particle takes so many `operations` on the series."""

    length: int
    operations: float
    may_grow: bool

    def refine(self, method: ParticleFilter, variance: float) -> ParticleFilter:
        count, allowed = method.num_particles, max(1.0, most_variance(self.length) / 2)
        needed = min(count * variance / allowed, MOST_PARTICLES[ParticleFilter])
        cheap = min(count * variance / _SMALL_VARIANCE, _CHEAP / self.operations)
        doublings = math.ceil(math.log2(max(needed, cheap / 2, count) / count))
        if not self.may_grow or not doublings:
            return method
        # Each change compiles, and discards the values so far. So it is at least fourfold.
        return method._replace(
            num_particles=min(count * 2 ** max(doublings, 2), MOST_PARTICLES[ParticleFilter])
        )

    def cost(self, method: ParticleFilter) -> float:
        return max(1.0, method.num_particles * self.operations / _CHEAP)


@dataclasses.dataclass(frozen=True, eq=False)
class _Swarm:
    """A setting whose evaluation is a pass of iterated filtering, from a normal swarm.

    That evaluation's gradient is the way to the new estimate, and its information holds the
    variances of the last swarm. So a pass needs nothing that a checkpoint lacks.
    """

    inner: ParticleFilter
    spread: Vector
    steps: Vector

    def evaluate(self, likelihood: Likelihood, free: Vector, stream: int) -> Evaluation:
        centre, spread, steps = np.asarray([free, self.spread, self.steps], default_float())
        found = jax.device_get(_pass(likelihood, self.inner, centre, spread, steps, stream))
        way = np.nan_to_num(np.asarray(found.estimate, np.float64) - free)
        evaluation = of_scores(float(found.log_likelihood), way[None], keep_products=True)
        return evaluation._replace(information=np.diag(np.nan_to_num(found.swarm.var(0))))


@jit
def _pass(
    likelihood: Likelihood, method: ParticleFilter, free: Any, spread: Any, steps: Any, stream: int
) -> Pass:
    swarm_key, key = jax.random.split(prng.fold_in(likelihood.key, stream))
    noise = prng.normal(swarm_key, (method.num_particles, len(free)))
    walk = Walk(likelihood.transform, free[None] + spread[None] * noise, steps)
    return swarm_pass(key, likelihood.model, walk, likelihood.series, method)


def _iterated_filtering(problem: Problem, likelihood: Likelihood) -> Vector:
    """A better start. The random walk shrinks whenever a pass has stopped gaining."""
    problem.history.stage = "iterated filtering"
    x, stride, values = problem.start, _FIRST_STRIDE, [-math.inf]
    wanders, spread = _read_after_the_start(likelihood), stride * _sizes(problem, x)
    for _ in range(_MOST_PASSES):
        reach = stride * _sizes(problem, x)
        steps = wanders * reach / math.sqrt(likelihood.length)
        swarm = _Swarm(
            problem.setting._replace(quasi_random=False), np.where(wanders, spread, reach), steps
        )
        found = problem.replace(setting=swarm).evaluate(x)
        x, spread = x + found.gradient, np.sqrt(np.diag(found.information))
        if not np.isfinite(found.value):
            continue
        problem.mark(x, found.value)
        if found.value < max(values) + _LEAST_RISE:
            stride *= _COOLING
        values.append(found.value)
        if stride < _LAST_STRIDE:
            break
    return x


def _later_step(likelihood: Likelihood) -> ClosedJaxpr:
    """One particle's step after the first. Its last arguments are the parameters' arrays."""
    params, series = likelihood.example()
    (arrays, skeleton), model, key = partition(params), likelihood.model, jax.random.key(0)

    def step_at(series: Series, arrays: list[Array]) -> StepModel:
        return StepModel(model, skeleton.fill(arrays), index(stack_steps(series), 0))

    def first(series: Series, arrays: list[Array]) -> State:
        return (step := step_at(series, arrays)).assimilate(step.draw(key, None), None)

    def later(key: Key, x: State, data: StepData, arrays: list[Array]) -> PyTree:
        step = StepModel(model, skeleton.fill(arrays), data)
        return step.log_observation(x, x), step.draw(key, x)

    x, data = jax.eval_shape(lambda *given: (first(*given), step_at(*given).data), series, arrays)
    return jax.make_jaxpr(later)(key, x, data, arrays)


def _read_after_the_start(likelihood: Likelihood) -> Mask:
    """False for a parameter of the initial state alone, which a random walk would only blur."""
    transform = likelihood.transform
    step, others = _later_step(likelihood), partition(transform.params)[1].others
    # The leaves that are arrays are the last arguments.
    places = (
        len(step.in_avals) - others.count(None) + np.cumsum([each is None for each in others]) - 1
    )
    read = arguments_read(step.jaxpr)
    return np.concatenate(
        [np.full(len(slot.moving), places[slot.leaf] in read) for slot in transform.slots]
    )


@dataclasses.dataclass(frozen=True)
class _Discounted:
    """A setting whose gradient is discounted, and passes through jumps as if there were none."""

    inner: ParticleFilter

    def evaluate(self, likelihood: Likelihood, free: Vector, stream: int) -> Evaluation:
        with unguarded():
            return likelihood.evaluate(
                self.inner._replace(gradient=_Rough(_DISCOUNT)), free, stream
            )


class _Rough(Pathwise):
    """Its own class keeps the programs that are traced `unguarded` apart from all others."""


def _climb(problem: Problem, noise: float) -> tuple[Problem, Matrix | None]:
    """The problem at the top of the discounted gradient, and a guess at the negative Hessian."""
    problem.history.stage = "discounted gradients"
    rough = problem.replace(setting=_Discounted(problem.setting))
    try:
        here = rough.evaluate(rough.start)
    except (TypeError, ValueError, NotImplementedError):  # JAX cannot differentiate the simulator.
        return problem, None
    if not here.is_finite or not np.diag(here.information).all():
        return problem, None
    iterate(solver := Marquardt(rough, here, min(noise, _POOR_START)))
    return problem.at(solver.x), solver.metric
