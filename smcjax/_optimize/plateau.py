"""The way off a plateau: a scan along the coordinates that have ceased to matter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize import tolerances as tol
from smcjax._optimize.evaluation import Evaluation, Mask, Vector, average
from smcjax._optimize.problem import Problem
from smcjax._optimize.quasi_newton import quasi_newton_ascent

# The distances of a scan's points from its start, in units.
_SCAN = np.cumsum(np.linspace(1.5, 5, 24))
# At most this many coordinates are scanned.
_MOST_SCANS = 4
# A scan ends where the value has fallen by this.
_MOST_FALL = 3
# A scan also ends where the information in one unit is below this, and still falling fast.
_NO_INFORMATION = 1e-5


def leave_plateau(problem: Problem, suspects: Mask) -> tuple[Vector, float] | None:
    """A clearly better point along one of the coordinates `suspects`, and its value, if any is.

    A logarithm that has run too far lies on a plateau, where no derivative shows the way back.
    """
    _, first, first_value = problem.history.path[0]
    assert first is not None
    x, batch = problem.start, problem.sample(problem.start, tol.BATCH)
    first, values = first[problem.moving], [each.value for each in batch] or [-np.inf]
    noise = 0 if problem.exact else tol.SLACK + np.ptp(values)
    goal = max(values) + tol.LEVEL + tol.rounding(values[0]) + noise
    information = np.diag(average(batch).information) if batch else np.zeros(len(x))

    def scans(x: Vector, along: Mask, information: Vector) -> Iterator[_Scan]:
        floor = min(values) - _MOST_FALL - noise
        for place in np.flatnonzero(along)[:_MOST_SCANS]:
            # Without scores, nothing would end a scan that leads further out.
            for side in (np.sign(first - x)[place] or 1,) if problem.by_values else (1, -1):
                yield _scan(problem, x, place, side, floor, information[place])

    def tops() -> Iterator[Vector]:
        seen = list(scans(x, suspects, information))
        points = [pair for scan in seen for pair in scan.points if pair[1].value > goal]
        yield from [max(points, key=lambda pair: pair[1].value)[0]] if points else []
        if problem.by_values:
            return
        # Noise hides a slight rise, and a larger one may need the other coordinates to give way.
        rims = [scan.points[-1] for scan in seen if scan.foot and scan.points and not problem.exact]
        starts = [rim for rim in rims if _promises(problem, *rim, goal)]
        if values[0] - first_value > tol.LONG_WAY:
            # One scale has grown to fit the data and left another behind. What that other one
            # governs has since wandered without effect, and is put back.
            faint = np.where(problem.has_unit, tol.FAINT, _NO_INFORMATION)
            idle = suspects | (information < faint)
            restored = np.where(idle, first, x)
            # A scale may have mattered only because another coordinate had gone to its limit.
            if (there := problem.evaluate(restored)).is_finite:
                idle |= np.diag(there.information) < faint
            afresh = scans(restored, idle, np.zeros(len(x)))
            starts += [scan.foot for scan in afresh if scan.foot and scan.foot[1].is_finite]
        yield from (quasi_newton_ascent(problem.at(point), there) for point, there in starts)

    # The best of many noisy values may be only the luckiest, so each top is evaluated afresh.
    found = ((top, problem.evaluate(top)) for top in tops())
    return next(
        ((top, e.value) for top, e in found if e.is_finite and e.value > goal - noise / 2), None
    )


class _Scan(NamedTuple):
    """The points of a scan with their evaluations, and the one at which the value had fallen."""

    points: list[tuple[Vector, Evaluation]]
    foot: tuple[Vector, Evaluation] | None = None


def _scan(
    problem: Problem, x: Vector, place: int, side: int, floor: float, information: float
) -> _Scan:
    """Goes from `x` along one coordinate, which has that `information` there, down to `floor`."""
    tried = [x + side * distance * (np.arange(len(x)) == place) for distance in _SCAN]
    points: list[tuple[Vector, Evaluation]] = []
    for point, there in zip(tried, problem.evaluations(tried), strict=True):
        if not there.is_finite or there.value < floor:
            return _Scan(points, (point, there))
        points.append((point, there))
        before, information = information, there.information[place, place]
        if 0 < information < min(before, _NO_INFORMATION) / tol.SHRINK:
            break
    return _Scan(points)


def _promises(problem: Problem, x: Vector, here: Evaluation, goal: float) -> bool:
    """Whether one step from `x` is expected to pass `goal`."""
    metric = quadratic.as_metric(here.information)
    step = quadratic.boxed_step(metric, here.gradient, problem.box())
    return here.value + quadratic.gain(metric, here.gradient, step) > goal
