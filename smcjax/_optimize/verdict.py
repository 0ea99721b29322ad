"""How a search ended, and what is known of the maximum then."""

import math
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize import tolerances as tol
from smcjax._optimize.evaluation import CENTRES, SOUND, Degeneracy, Mask, Matrix, Vector, pooled
from smcjax._optimize.history import WINDOW, Trajectory
from smcjax._optimize.loop import Outcome, Solver
from smcjax._optimize.problem import Problem
from smcjax._optimize.stopping import usual_degeneracy


class Finish(Solver, Protocol):
    """The `Solver` of a search's last stage. Its attributes hold the best that is known so far.

    Attributes:
        x: The estimate, in the moving coordinates of `problem`.
        metric: The negative Hessian there, made positive definite. None until it is near the top.
        location_error: The Monte Carlo error of `x`, in standard errors.
        curvature_error: The largest relative Monte Carlo error of a standard error.
        suspects: The coordinates to blame for an outcome other than convergence.
    """

    x: Vector
    location_error: float
    curvature_error: float
    suspects: Mask

    @property
    def problem(self) -> Problem: ...

    @property
    def metric(self) -> Matrix | None: ...

    @property
    def values(self) -> list[float]:
        """Estimates of the log-likelihood at `x`, carried over from evaluations near it."""

    def holding_suspects(self) -> Self | None:
        """After `Outcome.BOUNDARY`, the finish of the other coordinates, if they need one."""


class Maximum(NamedTuple):
    """Where a search ended, in terms of the free vector.

    Attributes:
        log: The stages and the changes of method, each with its reason.
        covariance: With NaN for the coordinates that have none. None if none has.
        suspects: The coordinates to blame for the outcome.
        error: The Monte Carlo error of `free`, in standard errors.
        status: That of the evaluations at `free`, and likewise `degeneracy`.
        first_order: Whether the search kept no matrices, and no points in its `path`.
    """

    outcome: Outcome
    free: Vector
    value: float
    value_error: float
    method: Any
    num_steps: int
    path: Trajectory
    log: tuple[tuple[str, str], ...] = ()
    covariance: Matrix | None = None
    suspects: Mask = np.zeros(0, bool)
    error: float = math.inf
    status: int = 0
    degeneracy: Degeneracy = SOUND
    first_order: bool = False


def involved(direction: np.ndarray, metric: Matrix) -> Mask:
    """The coordinates that take part in a `direction`, or in each row of several."""
    shares = np.abs(direction) * np.sqrt(np.diag(metric))
    return shares >= tol.INVOLVED * shares.max(-1, keepdims=True)


def on_boundary(problem: Problem, metric: Matrix, resolution: float = 0.0) -> Mask:
    """The logarithms and logits that have no curvature, beyond the `resolution` of its measure."""
    return problem.has_unit & (np.diag(metric) < tol.LEAST_CURVATURE + resolution)


def conclude(problem: Problem, outcome: Outcome, finish: Finish | None, held: Mask) -> Maximum:
    """Measures the value at `problem.start`. The coordinates `held` lie on a boundary."""
    history, suspects, error = problem.history, np.zeros(len(held), bool), math.inf
    before, runs = history.latest(WINDOW), 1 if problem.exact else 2 * tol.BATCH
    covariance = covariance_at(problem, finish, held) if outcome.has_errors else None
    values = []
    if finish is not None:
        error = 0.0 if problem.exact and outcome.has_errors else finish.location_error
        suspects[problem.moving[finish.suspects]] = outcome is not Outcome.CONVERGED
        values = finish.values if outcome is Outcome.CONVERGED and not problem.exact else []
    due = max(runs - len(values), 0) // (CENTRES if problem.by_values else 1)
    with history.unlimited():
        for each in problem.evaluations([problem.start] * due):
            values += list(each.runs[:CENTRES]) if problem.by_values else [each.value]
    last, (value, value_error) = history.latest(due or runs), pooled(values)
    problem.mark(problem.start, value)
    return Maximum(
        Outcome.BOUNDARY if outcome is Outcome.CONVERGED and held.any() else outcome,
        problem.origin,
        value,
        value_error,
        problem.method,
        history.count,
        list(history.path),
        tuple(history.log),
        covariance,
        suspects if suspects.any() else held,
        error,
        last[-1].status,
        usual_degeneracy(before if outcome is Outcome.DEGENERATE else last),
    )


def best_so_far(problem: Problem, outcome: Outcome, finish: Finish | None, held: Mask) -> Maximum:
    """The best point of a search that was cut short from outside. It evaluates nothing."""
    history = problem.history
    known = history.known()
    exact = len(known) > 1 and known[0][1].repeats(known[1][1])
    # The highest of many noisy values is only the luckiest, so the search's own points are used.
    tried = known if exact or not history.path else known[history.count :]
    points = [(free, value) for _, free, value in history.path if free is not None]
    points += [(free, each.value) for free, each in tried if each.is_finite]
    free, value = problem.origin, math.nan
    if points:
        # Values alone are so noisy that the latest point is a better bet than the highest.
        luck = 0 if exact else math.inf if problem.by_values else 2 * tol.SURE * tol.SLACK
        floor = max(value for _, value in points) - luck
        free, value = next(point for point in reversed(points) if point[1] >= floor)
    path, error = [*history.path, (len(known), free, value)], 0.0 if exact else math.nan
    covariance = covariance_at(problem, finish, held) if outcome.has_errors else None
    log = tuple(history.log)
    return Maximum(outcome, free, value, error, problem.method, len(known), path, log, covariance)


def covariance_at(problem: Problem, finish: Finish | None, held: Mask) -> Matrix | None:
    """The best that is known of it, or None if the search is not yet near the maximum."""
    metric = _outer_products(problem) if finish is None else finish.metric
    if metric is None:
        return None
    covariance, inside = np.full((len(held),) * 2, np.nan), ~held[problem.moving]
    places = np.ix_(*[problem.moving[inside]] * 2)
    covariance[places] = quadratic.inverse(metric[np.ix_(inside, inside)]) if inside.any() else 0
    return covariance


def _outer_products(problem: Problem) -> Matrix | None:
    """Those of the scores where an ascent has stopped, if that is about a standard error off."""
    point = problem.origin.astype(float)
    there = [
        e for x, e in problem.history.known() if np.allclose(x, point, 1e-6, 0) and e.is_finite
    ]
    if problem.by_values or not there or not there[-1].information.size:
        return None
    here = there[-1].of(problem.moving)
    if quadratic.null_directions(here.information).size:
        return None
    distance = here.gradient @ quadratic.inverse(here.information) @ here.gradient
    return here.information if distance < len(here.gradient) + tol.SURE else None
