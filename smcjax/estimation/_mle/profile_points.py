"""The points of a profile: a walk to either side of the maximum."""

import functools
import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import Mask, Vector, average, gradient_covariance, pooled
from smcjax._optimize.problem import Problem
from smcjax._optimize.quasi_newton import quasi_newton_ascent
from smcjax._optimize.tolerances import BATCH, SHRINK
from smcjax._optimize.verdict import Maximum

# The most points on each side of the maximum.
_MOST_POINTS_A_SIDE = 30
# The points go this many standard errors past the interval's end.
_OVERSHOOT = 0.4
# The most that a logarithm or a logit changes from one point to the next.
_WIDEST = 2.0
# The first step, if there is no standard error to halve.
_FIRST_WIDTH = 0.5
# A point is a miss if it falls by this many times the depth of the whole walk, beyond its error.
_CLIFF_DEPTHS = 2
# Two values differ surely if they are this many Monte Carlo errors apart.
_CLIFF_ERRORS = 4
# A walk ends after so many misses, each of which shortens its step.
_MOST_MISSES = 6
# A point this far above the maximum, beyond its error, shows that it was none.
_CLEAR_RISE = 1
# Gradients are averaged until their variance is this share of the information.
_WANTED_NOISE = 0.015
# At most so many gradients are averaged at one point.
_LARGEST_BATCH = 32
# The error to reach in the rise from one point to the next.
_RISE_ERROR = 0.04
# The most Newton steps in the other parameters at one point.
_ROUNDS = 3
# A Newton step is taken only if it promises this much.
_LEAST_GAIN = 0.05
# A Newton step is no longer than this in a logarithm or a logit.
_BOX = 0.5


class ProfilePoint(NamedTuple):
    """The profile at one value `x` of a free coordinate, where the maximum is at `free`."""

    x: float
    value: float
    value_error: float
    slope: float
    slope_error: float
    free: Vector


def profile_points(
    problem: Problem, top: Maximum, coordinate: int, level: float
) -> list[ProfilePoint]:
    """`walk`, in a problem whose parameters are found all together."""
    row = None if top.covariance is None else top.covariance[coordinate]
    point_at = functools.partial(_point, problem, coordinate)
    return walk(point_at, top.free, row, problem.bounded, problem.exact, coordinate, level)


def walk(
    point_at: Callable[[Vector, float], ProfilePoint | None],
    top: Vector,
    covariances: Vector | None,
    bounded: Mask,
    exact: bool,
    coordinate: int,
    level: float,
) -> list[ProfilePoint]:
    """Points on both sides, about half a standard error apart, to well below the cutoff.

    `point_at(guess, width)` maximises over the other coordinates, and `covariances` are its own.
    """
    depth = (statistics.NormalDist().inv_cdf((1 + level) / 2) + _OVERSHOOT) ** 2 / 2
    widest = _WIDEST if bounded[coordinate] else math.inf
    first_width, first_way = _FIRST_WIDTH, 1.0 * (np.arange(len(top)) == coordinate)
    if covariances is not None and np.isfinite(variance := covariances[coordinate]):
        first_width = min(math.sqrt(variance) / 2, widest / 2)
        first_way = np.nan_to_num(covariances) / variance
    if (middle := point_at(top, first_width)) is None:
        return []
    points = [middle]
    for side in (-1, 1):
        last, width, way, drop, misses = middle, first_width, first_way, 0.0, 0
        for _ in range(_MOST_POINTS_A_SIDE):
            shift = side * width * way
            guess = last.free + np.where(bounded, shift.clip(-_WIDEST, _WIDEST), shift)
            point = point_at(guess, width)
            cliff = last.value - _CLIFF_DEPTHS * depth - _CLIFF_ERRORS * last.value_error
            if point is None or point.value < cliff:
                width, misses = width / SHRINK, misses + 1
                if misses > _MOST_MISSES:
                    break
                continue
            rise = side * width * (last.slope + point.slope) / 2
            drop = max(drop - (point.value - last.value if exact else rise), 0)
            way, last = (point.free - last.free) / (point.x - last.x), point
            points.append(point)
            if drop > depth:
                break
            # The further fall of a parabola over half a standard error.
            wanted = math.sqrt(drop / 2) + 1 / 8
            width = min(2 * width, widest, wanted / max(abs(point.slope), 1e-300))
    return sorted(points, key=lambda point: point.x)


def still_rising(points: list[ProfilePoint], top: Maximum) -> Vector | None:
    """The end of a walk that stopped on its way up, clearly above `top`, if there is one."""
    for end, side in zip(points[:1] + points[-1:], (-1, 1), strict=False):
        margin = _CLEAR_RISE + _CLIFF_ERRORS * math.hypot(end.value_error, top.value_error)
        if side * end.slope > 0 and end.value > top.value + margin:
            return end.free
    return None


def _point(whole: Problem, coordinate: int, free: Vector, width: float) -> ProfilePoint | None:
    """The profile where `coordinate` is as in `free`, or None if it is not finite there.

    Its slope has to serve for a step of `width`.
    """
    rest = np.delete(whole.moving, coordinate)
    others = whole.replace(origin=free, moving=rest)
    if len(rest):
        if not (here := others.evaluate(others.start)).is_finite:
            return None
        free = others.whole(quasi_newton_ascent(others, here))
    for turn in range(_ROUNDS):
        if not (batch := whole.sample(free, BATCH)):
            return None
        metric = quadratic.as_metric(average(batch).information)
        inner, weights = metric[np.ix_(rest, rest)], np.eye(len(free))[coordinate]
        if len(rest) and not whole.exact:
            weights[rest] = -quadratic.inverse(inner) @ metric[rest, coordinate]
        # A few gradients may agree by luck, so the noise is measured again as the batch grows.
        while True:
            noise = quadratic.relative_noise(metric, covariance := gradient_covariance(batch))
            of_rise = weights @ covariance @ weights * (width / _RISE_ERROR) ** 2
            due = int(min(max(noise / _WANTED_NOISE, of_rise), _LARGEST_BATCH)) - len(batch)
            if due <= 0 or not (more := whole.sample(free, due)):
                break
            batch += more
        gradient, step = average(batch).gradient, np.zeros(len(free))
        step[rest] = quadratic.boxed_step(inner, gradient[rest], others.box(_BOX))
        gain = quadratic.gain(metric, gradient, step)
        if (
            whole.exact
            or turn == _ROUNDS - 1
            or gain < _LEAST_GAIN + noise * len(rest) / len(batch)
        ):
            break
        free = free + step
    value, value_error = pooled([each.value for each in batch])
    # What is left of the others' gradient corrects the value and the slope, and cancels noise,
    # unless they are still far from their maximum.
    if np.abs(step * whole.bounded).max() >= _BOX:
        weights[rest] = 0
    elif not whole.exact:
        value += gain
    slope_error = math.sqrt(max(weights @ covariance @ weights, 0) / len(batch))
    whole.mark(free, value)
    value_error = np.nan_to_num(value_error)
    return ProfilePoint(free[coordinate], value, value_error, weights @ gradient, slope_error, free)
