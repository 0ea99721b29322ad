"""The way off a plateau: a scan along the coordinates that have ceased to matter."""

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import BATCH, Evaluation, Mask, Vector, average
from smcjax._optimize.objective import Problem, rounding
from smcjax._optimize.quasi_newton import ASSUMED_NOISE, quasi_newton_ascent

# The scan's distances, and the most coordinates that it tries.
_SCAN, _MOST_SCANS = np.cumsum(np.linspace(1.5, 5, 24)), 4
_SCAN_RISE, _SCAN_FALL = 0.01, 3  # The least rise that counts, and the fall that ends a scan.
# It ends too if the information falls to this share of less than that.
_FADING, _FADED = 0.25, 1e-5
_SLACK = 0.5  # A noisy value must rise by this much more.


def leave_plateau(problem: Problem, suspects: Mask, back_only: bool = False) -> Vector | None:
    """A clearly better point along one of the coordinates `suspects`, if there is one.

    A logarithm that has run too far lies on a plateau, where no derivative shows the way back.
    If `back_only`, it looks only towards the point at which the search began.
    """
    x, first = problem.start, problem.history.path[0][1]
    batch = problem.sample(x, BATCH)
    values = [each.value for each in batch] or [-np.inf]
    margin = _SCAN_RISE + rounding(values[0]) + (0 if problem.exact else _SLACK + np.ptp(values))
    best, found, rims = max(values) + margin, None, []
    for axis in np.eye(len(x))[suspects][:_MOST_SCANS]:
        for side in (np.sign(axis @ (first - x)) or 1,) if back_only else (1, -1):
            points = [x + side * distance * axis for distance in _SCAN]
            before = axis @ average(batch).information @ axis if batch else 0
            last: list[tuple[Vector, Evaluation]] = []
            for point, there in zip(points, problem.evaluations(points), strict=True):
                if not there.is_finite or there.value < best - _SCAN_FALL - 2 * margin:
                    rims += last
                    break
                if there.value > best:
                    best, found = there.value, point
                # Scores that were faint and are fading show that the plateau only goes on.
                if 0 < (signal := axis @ there.information @ axis) < _FADING * min(before, _FADED):
                    break
                before, last = signal, [(point, there)]
    if found is not None or problem.exact:
        return found
    # Noise hides a slight rise, and a larger one may need the other coordinates to give way.
    tops = (_climb(problem, point, there, best) for point, there in rims)
    return next((top for top in tops if top is not None), None)


def _climb(problem: Problem, x: Vector, here: Evaluation, goal: float) -> Vector | None:
    """A point above `goal` that an ascent from `x` reaches. It is tried if a step promises one."""
    metric = quadratic.as_metric(here.information)
    step = quadratic.boxed_step(metric, here.gradient, problem.box())
    if here.value + quadratic.gain(metric, here.gradient, step) <= goal:
        return None
    top = quasi_newton_ascent(problem.at(x), here, ASSUMED_NOISE)
    there = problem.evaluate(top)
    return top if there.is_finite and there.value > goal else None
