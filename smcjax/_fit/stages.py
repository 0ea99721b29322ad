"""The stages that fit a model whose transition can only be simulated.

Its consistent gradient is too noisy to steer by, if it has one at all. So iterated filtering leaves
a poor start, discounted gradients climb where there are many parameters, and a regression on the
filter's values finishes without their bias. With large counts, an extended Kalman filter takes the
place of those gradients, and guides the regression. Each stage runs only if it is needed.

References: Ionides, Nguyen, Atchadé, Stoev and King (2015); Tan, Hooker and Ionides (2024).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from smcjax._core.jit import jit, partition
from smcjax._core.records import Settings
from smcjax._core.trees import index
from smcjax._core.types import Key, Params, PyTree, State
from smcjax._fit.objective import Objective
from smcjax._fit.swarm import Pass, Walk, swarm_pass
from smcjax._likelihood.likelihood import Likelihood
from smcjax._model.data import Series, StepData, first_row, stack_steps
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._numerics.dependence import arguments_read, count_operations
from smcjax._optimize.corrected import Corrected
from smcjax._optimize.design import Design, survey
from smcjax._optimize.evaluation import (
    CENTRES,
    Evaluation,
    Mask,
    Matrix,
    Vector,
    as_point,
    of_scores,
)
from smcjax._optimize.loop import ImpossibleStart, iterate
from smcjax._optimize.marquardt import Marquardt
from smcjax._optimize.problem import Problem
from smcjax._optimize.surface import Surface
from smcjax.filters._method import tuning_of
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.gradients._pathwise import Pathwise

# If its values have a larger standard deviation than this, the filter has lost the state.
_LOST = 5.0
# On a short series the filter has lost the state if that deviation is this times √T.
_LOST_PER_ROOT = 0.3
# Iterated filtering ends when the random walk of a whole pass has cooled from 1 unit to this.
_LAST_STRIDE = 0.15
# The random walk is multiplied by this after a pass that gains little.
_COOLING = 0.6
# A pass gains little if the value rises by less than this.
_LEAST_RISE = 10.0
# The most passes of iterated filtering.
_MOST_PASSES = 50
# The most ascents from a poor start.
_MOST_ASCENTS = 4
# For so few parameters a stencil costs no more than a gradient, and compiles nothing.
_FEW_PARAMETERS = 4
# What a discounted gradient keeps of a weight's derivative at each resampling.
_DISCOUNT = 0.8
# Without a gradient, this many units are taken for a standard error at first.
_FIRST_WIDTH = 0.05
# The filter's own operations, for each particle and step.
_OWN_OPERATIONS = 100


def leave_poor_start(
    problem: Problem, likelihood: Likelihood, value: float, noise: float
) -> tuple[Problem, float]:
    """The problem at a better start if it needs one, and the values' noise there."""
    is_poor = noise > min(_LOST, max(1, _LOST_PER_ROOT * likelihood.length**0.5))
    if is_poor and likelihood.is_plain and tuning_of(problem.method).carries_swarm:
        problem.history.begin("iterated filtering", "the filter loses the state at the start")
        moved = problem.at(_iterated_filtering(problem, likelihood))
        if (found := survey(moved))[0] > value:
            problem, (value, noise) = moved, found
        problem.mark(problem.start, value)
    if value == -math.inf:
        raise ImpossibleStart(value)
    return problem, noise


class _Top(NamedTuple):
    """Where an ascent has ended. It has no `metric` if no gradient could be used."""

    problem: Problem
    value: float
    noise: float
    metric: Matrix | None


def climb(
    problem: Problem, noise: float, afresh: Callable[[], tuple[Problem, float]] | None
) -> Design:
    """The design to finish with, at the top of the discounted gradient.

    If the start was poor, `afresh` leaves it again. Ascents then go on until two agree on the top.
    """
    best = _ascend(problem, noise)
    for _ in range(_MOST_ASCENTS - 1):
        if afresh is None or best.metric is None:
            break
        problem.history.begin("more ascents", "one from a poor start may end on a lower maximum")
        rise = -math.inf
        try:
            other = _ascend(*afresh())
            best = other if (rise := other.value - best.value) > 0 else best
        finally:  # A fit that is cut short returns the last point that was marked.
            best.problem.mark(best.problem.start, best.value)
        if abs(rise) < _LEAST_RISE:
            break
    metric = _first_metric(best.problem) if best.metric is None else best.metric
    return Design(best.problem, metric, min(best.noise, _LOST**2))


def _ascend(problem: Problem, noise: float) -> _Top:
    history, objective = problem.history, problem.objective
    assert isinstance(objective, Objective)
    unmoved = _Top(problem, -math.inf, noise, None)
    if len(problem.moving) <= _FEW_PARAMETERS or not tuning_of(problem.method).carries_swarm:
        return unmoved
    method = problem.method._replace(gradient=Pathwise(_DISCOUNT))
    rough = problem.replace(
        objective=objective._replace(rough=True), method=method, by_values=False
    )
    try:
        here = rough.evaluate(rough.start)
    except (TypeError, ValueError, NotImplementedError) as error:
        # The same filter has just given values, so it is the derivative that fails.
        cause = str(error).split("\n")[0].split(". ")[0].rstrip(".")
        history.log.append(("no gradients", f"JAX cannot differentiate the model ({cause})"))
        return unmoved
    if not (here.is_finite and np.diag(here.information).all()):
        return unmoved
    history.begin("discounted gradients", "they are biased, but climb quickly with many parameters")
    iterate(solver := Marquardt(problem, rough, here, min(noise, _LOST)))
    top = problem.at(solver.x)
    return _Top(top, *survey(top), solver.metric)


def climb_approximation(
    problem: Problem, tilted: Problem, value: float, noise: float
) -> Corrected | None:
    """As `climb`, with the method of `tilted`, and the extended Kalman filter for a guide.

    None if that is no better than `problem`, which has this `value` and `noise` at its start.
    """
    history, objective = problem.history, problem.objective
    assert isinstance(objective, Objective)
    smooth = tilted.replace(objective=objective._replace(approximate=True))
    if not smooth.evaluate(smooth.start).is_finite:
        return None
    objective.compiled.prepare_terms(tilted.method, objective.key, as_point(problem.origin))
    history.begin("extended Kalman filter", "its likelihood is smooth, cheap and near the true one")
    solver = Surface(design := Design(smooth, _first_metric(smooth), 0.0), math.inf)
    try:
        iterate(solver)
    finally:
        history.reached = tilted.at(solver.x)
    found = survey(moved := tilted.at(solver.x))
    if solver.metric is None or not found[0] > value - min(noise, _LOST) or found[1] > 2 * noise:
        problem.mark(problem.start, value)
        return None
    moved.mark(moved.start, found[0])
    return Corrected(design, moved, min(found[1], _LOST**2))


def _first_metric(problem: Problem) -> Matrix:
    return np.diag((_sizes(problem, problem.start) * _FIRST_WIDTH) ** -2)


class _Outline(Settings):
    """A later step's operations for one particle, and which of the parameters' arrays it reads."""

    operations: float
    reads: tuple[bool, ...]


def operations(likelihood: Likelihood) -> float:
    """Those of one particle on all the data."""
    return likelihood.length * (_outline(likelihood).operations + _OWN_OPERATIONS)


def _sizes(problem: Problem, x: Vector) -> Vector:
    """The units at `x`, but less for a number that has been small since the start."""
    own = np.maximum(np.abs(x), np.abs(problem.start) + (problem.start == 0))
    return np.where(problem.has_unit, 1, np.minimum(own, problem.units(x)))


def _iterated_filtering(problem: Problem, likelihood: Likelihood) -> Vector:
    """A better start. The random walk shrinks whenever a pass has stopped gaining."""
    x, stride, best = problem.start, 1.0, -math.inf
    wanders, spread = _read_after_the_start(likelihood), _sizes(problem, x)
    for _ in range(_MOST_PASSES):
        reach = stride * _sizes(problem, x)
        steps = wanders * reach / math.sqrt(likelihood.length)
        found = _one_pass(problem, x, np.where(wanders, spread, reach), steps)
        x, spread = found.runs[CENTRES:].reshape(2, -1)
        if np.isfinite(found.value):
            problem.mark(x, found.value)
            stride *= _COOLING if found.value < best + _LEAST_RISE else 1
            best = max(best, found.value)
        if stride < _LAST_STRIDE:
            break
    return x


def _one_pass(problem: Problem, x: Vector, spread: Vector, steps: Vector) -> Evaluation:
    """It begins with a normal swarm, so that it needs nothing that a checkpoint lacks."""
    history, method = problem.history, problem.method._replace(quasi_random=False)

    def compute() -> Evaluation:
        objective = problem.objective
        assert isinstance(objective, Objective)
        compiled = objective.compiled
        centre, width, walk = compiled.widen(as_point(np.array([x, spread, steps])))
        call = compiled.general, method, objective.key, centre, width, walk, history.count
        found = problem.timed(lambda: jax.device_get(_pass(*call)), 1)
        found = found._replace(
            swarm=found.swarm[:, compiled.places], estimate=found.estimate[compiled.places]
        )
        mean = np.where(np.isfinite(found.estimate), found.estimate, x)
        runs = np.concatenate([np.ones(CENTRES), mean, np.nan_to_num(found.swarm.std(0))])
        return of_scores(float(found.log_likelihood), np.zeros((1, len(x))))._replace(runs=runs)

    return history.evaluate(compute, method, x, with_runs=True)


@jit
def _pass(
    likelihood: Likelihood,
    method: ParticleFilter,
    key: Key,
    free: Any,
    spread: Any,
    steps: Any,
    stream: int,
) -> Pass:
    swarm_key, key = jax.random.split(prng.fold_in(key, stream))
    noise = prng.normal(swarm_key, (method.num_particles, len(free)))
    walk = Walk(likelihood.transform, free[None] + spread[None] * noise, steps)
    return swarm_pass(key, likelihood.model, walk, likelihood.series, method)


def _outline(likelihood: Likelihood) -> _Outline:
    params, series = likelihood.member(likelihood.transform.params, 0)
    return _later_step(likelihood.model, params, first_row(series))


@jit
def _later_step(model: Model, params: Params, series: Series) -> _Outline:
    (arrays, skeleton), key = partition(params), jax.random.key(0)

    def step_at(series: Series, arrays: list[Array]) -> StepModel:
        return StepModel(model, skeleton.fill(arrays), index(stack_steps(series), 0))

    def first(series: Series, arrays: list[Array]) -> State:
        return (step := step_at(series, arrays)).assimilate(step.draw(key, None), None)

    def later(key: Key, x: State, data: StepData, arrays: list[Array]) -> PyTree:
        step = StepModel(model, skeleton.fill(arrays), data)
        return step.log_observation(x, x), step.draw(key, x)

    x, data = jax.eval_shape(lambda *given: (first(*given), step_at(*given).data), series, arrays)
    step = jax.make_jaxpr(later)(key, x, data, arrays).jaxpr
    read, places = arguments_read(step), range(len(step.invars))[-len(arrays) :]
    return _Outline(count_operations(step), tuple(place in read for place in places))


def _read_after_the_start(likelihood: Likelihood) -> Mask:
    """False for a parameter of the initial state alone, which a random walk would only blur."""
    transform, reads = likelihood.transform, _outline(likelihood).reads
    places = np.cumsum([each is None for each in partition(transform.params)[1].others]) - 1
    return np.concatenate(
        [np.full(len(slot.moving), reads[places[slot.leaf]]) for slot in transform.slots]
    )
