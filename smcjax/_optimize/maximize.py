"""A whole search: an ascent to near the maximum, then Newton's method, then the verdict."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from smcjax._numerics.derivatives import GradientError
from smcjax._optimize import quadratic
from smcjax._optimize.clock import OutOfTime
from smcjax._optimize.design import Design, survey
from smcjax._optimize.evaluation import (
    BATCH,
    CENTRES,
    SOUND,
    Batch,
    Degeneracy,
    Evaluation,
    Mask,
    Matrix,
    Vector,
    average,
    gradient_covariance,
    pooled,
)
from smcjax._optimize.history import WINDOW, Degenerate, OutOfSteps, Trajectory
from smcjax._optimize.loop import Outcome, iterate
from smcjax._optimize.newton import CURVATURE_ERROR, LOCATION_ERROR, Newton
from smcjax._optimize.objective import Problem, Setting, Tuner
from smcjax._optimize.plateau import leave_plateau
from smcjax._optimize.quasi_newton import quasi_newton_ascent
from smcjax._optimize.ridge import find_ridge
from smcjax._optimize.stencil import Stencil, inner_of, values_only
from smcjax._optimize.stopping import usual_degeneracy
from smcjax._optimize.surface import Effort, Surface

# (problem, the evaluation at its start, the gradient's relative noise) -> a point near the maximum
Ascent: TypeAlias = Callable[[Problem, Evaluation, float], Vector]

_MOST_ASCENTS = 5  # Before Newton's method. Each has a fresh look at the noise and the setting.
_ARRIVED = 0.5  # The search is near the maximum if a step promises less than this,
_SURELY_ARRIVED = 3  # or after this many ascents.
_MOST_RESTARTS = 4  # From a better point beyond a plateau.
_GOOD_ENOUGH = 2.5 * LOCATION_ERROR  # Errors within this count as converged when the steps run out.
_WORST_CURVATURE_ERROR = 0.25  # Standard errors that are less sure than this share are withheld.


class ImpossibleStart(ValueError):
    """The log-likelihood or its gradient is not finite at the start."""

    def __init__(self, value: float) -> None:
        what = "gradient" if np.isfinite(value) else "log-likelihood"
        super().__init__(f"The {what} is not finite at the starting parameters.")
        self.value = value


class Maximum(NamedTuple):
    """Where a search ended, in terms of the free vector.

    Attributes:
        covariance: With NaN for the coordinates that have none. None if none has.
        suspects: The coordinates to blame for the outcome.
        error: The Monte Carlo error of `free`, in standard errors.
        status: That of the evaluations at `free`, and likewise `degeneracy`.
    """

    outcome: Outcome
    free: Vector
    value: float
    value_error: float
    setting: Setting
    num_steps: int
    path: Trajectory
    covariance: Matrix | None = None
    suspects: Mask = np.zeros(0, bool)
    error: float = math.inf
    status: int = 0
    degeneracy: Degeneracy = SOUND


def cut_short(
    outcome: Outcome,
    free: Vector,
    value: float,
    value_error: float,
    setting: Setting,
    num_steps: int,
    path: Trajectory,
) -> Maximum:
    """The end of a search that was stopped from outside, with `free` as its best point."""
    path = [*path, (num_steps, free, value)]
    return Maximum(outcome, free, value, value_error, setting, num_steps, path)


def outcome_of(cause: BaseException) -> Outcome:
    return Outcome.OUT_OF_TIME if isinstance(cause, OutOfTime) else Outcome.INTERRUPTED


def best_so_far(problem: Problem, cause: BaseException) -> Maximum:
    """The best point of a search that `cause` has cut short. It evaluates nothing."""
    history = problem.history
    known = history.known()
    exact = len(known) > 1 and known[0][1].repeats(known[1][1])
    # The highest of many noisy values is only the luckiest, so the search's own points are used.
    tried = known if exact or not history.path else known[history.count :]
    points = [(free, value) for _, free, value in history.path if free is not None]
    points += [(free, each.value) for free, each in tried if each.is_finite]
    free, value = problem.origin, math.nan
    if points:
        floor = max(value for _, value in points) - (0 if exact else history.luck)
        free, value = next(point for point in reversed(points) if point[1] >= floor)
    setting, error = inner_of(history.setting or problem.setting), 0.0 if exact else math.nan
    return cut_short(outcome_of(cause), free, value, error, setting, len(known), history.path)


def maximize(
    problem: Problem,
    tuner: Tuner,
    ascent: Ascent = quasi_newton_ascent,
    curvature_goal: float = CURVATURE_ERROR,
) -> Maximum:
    """Finds the maximum and the covariance there. A coordinate on a boundary is held there."""
    history, on_boundary = problem.history, np.zeros(len(problem.origin), bool)
    newton, restarts = None, 0
    # The start is checked however few steps are allowed.
    limit, history.limit = history.limit, math.inf
    problem, batch = _begin(problem, tuner)
    history.limit = limit
    try:
        problem, batch = _approach(problem, batch, tuner, ascent)
        while True:
            history.stage = "Newton steps"
            newton = Newton(problem, batch, curvature_goal)
            newton.suspects = find_ridge(problem, batch)
            outcome = Outcome.NOT_DEFINITE if newton.suspects.any() else iterate(newton)
            problem = problem.at(newton.x)
            if outcome in (Outcome.BOUNDARY, Outcome.NOT_DEFINITE) and restarts < _MOST_RESTARTS:
                better = leave_plateau(problem, newton.suspects)
                if better is not None and (batch := problem.sample(better, BATCH)):
                    problem, newton, restarts = problem.at(better), None, restarts + 1
                    problem.mark(better, average(batch).value)
                    problem, batch = _approach(problem, batch, tuner, ascent)
                    continue
            if outcome is not Outcome.BOUNDARY:
                break
            on_boundary[problem.moving[newton.suspects]] = True
            problem, newton = problem.replace(moving=problem.moving[~newton.suspects]), None
            if not len(problem.moving) or not (batch := problem.sample(problem.start, BATCH)):
                break
    except Degenerate:
        outcome, newton = Outcome.DEGENERATE, None
        problem = problem.replace(origin=history.path[-1][1], setting=history.setting)
    except OutOfSteps:
        outcome = Outcome.OUT_OF_STEPS
        problem = problem.at(newton.x) if newton else problem.replace(origin=history.path[-1][1])
        if newton and max(newton.location_error, newton.curvature_error) <= _GOOD_ENOUGH:
            outcome = Outcome.CONVERGED
    return _conclude(problem, outcome, newton, on_boundary)


def maximize_on_values(
    problem: Problem,
    metric: Matrix,
    noise: float,
    curvature_goal: float,
    effort: Effort,
) -> Maximum:
    """Finds the maximum and the covariance from values. See `Design` and `Surface`."""
    history, size = problem.history, len(problem.origin)
    history.stage = "regression"
    try:
        for restart in range(_MOST_RESTARTS + 1):
            surface = Surface(Design(problem, metric, noise), curvature_goal, effort)
            outcome = iterate(surface)
            problem = surface.design.problem.at(surface.x)
            if restart == _MOST_RESTARTS or outcome is Outcome.BLOCKED or not surface.held.any():
                break
            plain = problem.replace(setting=values_only(problem.setting, size))
            if (better := leave_plateau(plain, surface.held, back_only=True)) is None:
                break
            # The best of many noisy values may be only the luckiest.
            if survey(problem.at(better))[0] < survey(problem)[0] + surface.design.noise:
                break
            problem = problem.at(better)
    except (Degenerate, OutOfSteps) as error:
        outcome = Outcome.DEGENERATE if isinstance(error, Degenerate) else Outcome.OUT_OF_STEPS
        problem = surface.design.problem.at(surface.x)
    return _conclude(problem, outcome, surface, surface.held)


def _begin(problem: Problem, tuner: Tuner) -> tuple[Problem, Batch]:
    """The problem with a setting that works, and some evaluations at its start."""
    candidates = tuner.candidates(problem.setting)
    for setting in candidates:
        problem = problem.replace(setting=setting)
        try:
            pair = [problem.evaluate(problem.start) for _ in range(2)]
        except GradientError:
            if setting is candidates[-1]:
                raise
            continue
        batch = [each for each in pair if each.is_finite]
        exact = len(batch) == 2 and pair[0].repeats(pair[1])
        if len(batch) < 2:
            batch += problem.sample(problem.start, 2 * BATCH)
        if batch:
            problem.mark(problem.start, average(batch).value)
            return problem.replace(exact=exact), batch
    raise ImpossibleStart(pair[0].value)


def _approach(
    problem: Problem, batch: Batch, tuner: Tuner, ascent: Ascent
) -> tuple[Problem, Batch]:
    """Ascends, and tunes the setting, until the mean of a fresh batch shows little left to gain."""
    problem.history.stage = "ascent"
    for turn in range(_MOST_ASCENTS + 1):
        # Far from the maximum any estimate is noisy, which is no reason to make it dearer.
        arrived = turn >= _SURELY_ARRIVED or (turn > 0 and _outlook(problem, batch)[0] < _ARRIVED)
        before = problem.setting
        problem, batch = tuner.improve(problem, batch, arrived)
        left, noise = _outlook(problem, batch)
        if turn == _MOST_ASCENTS or (arrived and left < _ARRIVED and problem.setting == before):
            break
        moved = problem.at(ascent(problem, average(batch), noise))
        if not (fresh := moved.sample(moved.start, BATCH)):
            break
        problem, batch = moved, fresh
    return problem, batch


def _outlook(problem: Problem, batch: Batch) -> tuple[float, float]:
    """The gain that a step promises beyond what noise would, and the gradient's relative noise."""
    here = average(batch)
    metric = quadratic.as_metric(here.information)
    noise = quadratic.relative_noise(metric, gradient_covariance(batch))
    step = quadratic.boxed_step(metric, here.gradient, problem.box())
    return quadratic.gain(metric, here.gradient, step) - noise * len(step) / len(batch), noise


def _conclude(
    problem: Problem, outcome: Outcome, solver: Newton | Surface | None, held: Mask
) -> Maximum:
    """Measures the value at `problem.start`. The coordinates `held` lie on a boundary."""
    history, size, converged = problem.history, len(held), outcome is Outcome.CONVERGED
    covariance, suspects, error, values = None, np.zeros(size, bool), math.inf, []
    if solver is not None:
        usable = converged or outcome is Outcome.OUT_OF_STEPS
        error = 0.0 if problem.exact and usable else solver.location_error
        suspects[problem.moving[solver.suspects]] = not converged
        values = solver.values if converged and not problem.exact else []
        if usable and solver.curvature_error < _WORST_CURVATURE_ERROR:
            covariance, inside = np.full((size, size), np.nan), ~held[problem.moving]
            metric, places = solver.metric[np.ix_(inside, inside)], problem.moving[inside]
            covariance[np.ix_(places, places)] = quadratic.inverse(metric) if len(places) else 0
    before, runs = history.latest(WINDOW), 1 if problem.exact else 2 * BATCH
    history.limit = math.inf
    if isinstance(problem.setting, Stencil):
        plain = problem.replace(setting=values_only(problem.setting, size))
        runs //= CENTRES
        values = [v for _ in range(runs) for v in plain.evaluate(plain.start).runs[:CENTRES]]
    values += [each.value for each in problem.evaluations([problem.start] * (runs - len(values)))]
    last, (value, value_error) = history.latest(runs), pooled(values)
    problem.mark(problem.start, value)
    return Maximum(
        Outcome.BOUNDARY if converged and held.any() else outcome,
        problem.origin,
        value,
        value_error,
        problem.setting,
        history.count,
        list(history.path),
        covariance,
        suspects if suspects.any() else held,
        error,
        last[-1].status,
        usual_degeneracy(before if outcome is Outcome.DEGENERATE else last),
    )
