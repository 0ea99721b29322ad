"""The way off a plateau: a scan along the coordinates that have ceased to matter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import BATCH, Evaluation, Mask, Vector, average
from smcjax._optimize.objective import Problem, rounding
from smcjax._optimize.quasi_newton import ASSUMED_NOISE, quasi_newton_ascent

# The distances of a scan's points from its start, in units.
_SCAN = np.cumsum(np.linspace(1.5, 5, 24))
# At most this many coordinates are scanned.
_MOST_SCANS = 4
# A point is better if its value is higher by this, beyond rounding and noise.
_LEAST_RISE = 0.01
# A scan ends where the value has fallen by this.
_MOST_FALL = 3
# A coordinate with less information than this in one unit has no effect on the value.
_NO_INFORMATION = 1e-5
# A scan also ends where such information falls to this share of what it was.
_FADING = 0.25
# A noisy value must rise by this much more.
_SLACK = 0.5
# A search that has risen by this began far from the data's scale.
LONG_WAY = 1e4


def leave_plateau(problem: Problem, suspects: Mask, back_only: bool = False) -> Vector | None:
    """A clearly better point along one of the coordinates `suspects`, if there is one.

    A logarithm that has run too far lies on a plateau, where no derivative shows the way back.
    If `back_only`, it looks only towards the point at which the search began.
    """
    _, first, first_value = problem.history.path[0]
    assert first is not None
    x, batch = problem.start, problem.sample(problem.start, BATCH)
    values = [each.value for each in batch] or [-np.inf]
    margin = _LEAST_RISE + rounding(values[0]) + (0 if problem.exact else _SLACK + np.ptp(values))
    goal = max(values) + margin
    information = np.diag(average(batch).information) if batch else np.zeros(len(x))

    def scans(x: Vector, along: Mask, information: Vector) -> Iterator[_Scan]:
        for place in np.flatnonzero(along)[:_MOST_SCANS]:
            back = np.sign(first[problem.moving] - x)[place] or 1
            for side in (back,) if back_only else (1, -1):
                floor = goal - _MOST_FALL - 2 * margin
                yield _scan(problem, x, place, side, floor, information[place])

    seen = list(scans(x, suspects, information))
    points = [pair for scan in seen for pair in scan.points]
    best = max(points, key=lambda pair: pair[1].value, default=None)
    if best is not None and best[1].value > goal:
        return best[0]
    # Noise hides a slight rise, and a larger one may need the other coordinates to give way.
    rims = (
        [] if problem.exact else [s.rim for s in seen if s.rim and _promises(problem, *s.rim, goal)]
    )
    if not back_only and values[0] - first_value > LONG_WAY:
        # One scale has grown to fit the data and left another behind. What that other one governs
        # has since wandered without effect, and is put back.
        idle = suspects | (information < _NO_INFORMATION)
        reset = np.where(idle, first[problem.moving], x)
        rims += [scan.foot for scan in scans(reset, idle, np.zeros(len(x))) if scan.foot]
    for point, there in rims:
        top = quasi_newton_ascent(problem.at(point), there, 0.0 if problem.exact else ASSUMED_NOISE)
        if (there := problem.evaluate(top)).is_finite and there.value > goal:
            return top
    return None


class _Scan(NamedTuple):
    """The points of a scan with their evaluations.

    Attributes:
        rim: The last of them, if the value then fell.
        foot: The point at which it had fallen, if it is finite there.
    """

    points: list[tuple[Vector, Evaluation]]
    rim: tuple[Vector, Evaluation] | None = None
    foot: tuple[Vector, Evaluation] | None = None


def _scan(
    problem: Problem, x: Vector, place: int, side: int, floor: float, information: float
) -> _Scan:
    """Goes from `x` along one coordinate, which has that `information` there, down to `floor`."""
    tried = [x + side * distance * (np.arange(len(x)) == place) for distance in _SCAN]
    points: list[tuple[Vector, Evaluation]] = []
    for point, there in zip(tried, problem.evaluations(tried), strict=True):
        if not there.is_finite or there.value < floor:
            foot = (point, there) if there.is_finite else None
            return _Scan(points, points[-1] if points else None, foot)
        points.append((point, there))
        before, information = information, there.information[place, place]
        if 0 < information < _FADING * min(before, _NO_INFORMATION):
            break
    return _Scan(points)


def _promises(problem: Problem, x: Vector, here: Evaluation, goal: float) -> bool:
    """Whether one step from `x` is expected to pass `goal`."""
    metric = quadratic.as_metric(here.information)
    step = quadratic.boxed_step(metric, here.gradient, problem.box())
    return here.value + quadratic.gain(metric, here.gradient, step) > goal
