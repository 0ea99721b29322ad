"""Finds, through Monte Carlo noise, parameters that stand in for each other.

Along a ridge no term's score varies. But noise fills the outer products of the scores, and the wide
differences that a noisy Hessian needs leave a curved ridge on both sides, so that it seems to have
curvature. Products of the scores of independent runs are free of both faults.
"""

import math

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize import tolerances as tol
from smcjax._optimize.evaluation import Batch, Mask, Vector, average
from smcjax._optimize.problem import FEW_COORDINATES, Problem
from smcjax._optimize.tolerances import BATCH

# (runs, share): a direction stays under suspicion while, with this many runs, less than this share
# of its scores' variance is more than noise. Each share is three or more of its standard errors.
_ROUNDS = ((BATCH, 0.25), (3 * BATCH, 0.1), (8 * BATCH, 0.03))
# A ridge's coordinates, taken one at a time, have this many times the signal that it has itself.
_LEAST_CANCELLING = 5.0
# A ridge is followed for this many standard errors.
_DISTANCE = 2.5
# A ridge is level if the value falls by less than this over that distance, beyond noise.
_MOST_FALL = 0.3
# So many Newton steps may seek the crest of a ridge.
_MOST_NEWTON_STEPS = 14


def find_ridge(problem: Problem, batch: Batch) -> Mask:
    """Marks the coordinates that make up for each other at `problem.start`, near the maximum.

    `batch` holds evaluations there. No more are made unless they show a doubtful direction.
    """
    found = np.zeros(len(problem.moving), bool)
    # The folded scores cannot span many coordinates.
    if problem.exact or not 1 < len(found) <= FEW_COORDINATES:
        return found
    batch = [each for each in batch if each.folded.any()]
    if len(batch) < 2:
        return found
    for runs, most in _ROUNDS:
        batch = batch + problem.sample(problem.start, runs - len(batch))
        signal, shares, ways = _signal(batch)
        if not (shares < most).any():
            return found
    for share, way in list(zip(shares, ways.T, strict=True))[:BATCH]:
        parts = way**2 * np.diag(signal).clip(0)
        cancels = share < most and parts.sum() > _LEAST_CANCELLING * max(share, most / 3)
        if cancels and all(_is_level(problem, batch, side * way) for side in (1, -1)):
            found |= parts >= tol.INVOLVED**2 * parts.max()
    return found


def _signal(batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The information without noise; its share in each of some directions, least first; and those.

    Directions in which not even the noise varies are left out: a Hessian shows them plainly.
    """
    scores, runs = np.array([each.folded for each in batch]), len(batch)
    noisy = np.einsum("ksi,ksj->ij", scores, scores) / runs
    mean = scores.mean(0)
    signal = (runs * mean.T @ mean - noisy) / (runs - 1)
    axes = quadratic.informed_axes(noisy)
    shares, vectors = np.linalg.eigh(axes.T @ signal @ axes)
    return signal, shares, axes @ vectors


def _is_level(problem: Problem, batch: Batch, way: Vector) -> bool:
    """Whether a plane across `way`, some distance along it, reaches as high as `batch`.

    Scores also cancel for parameters that bear on a few terms only, such as an initial state's.
    """
    step = way * _DISTANCE
    step /= max(1, np.max(np.abs(step) * problem.has_unit) / tol.LONGEST_STEP)
    errors = np.sqrt(np.diag(quadratic.inverse(quadratic.as_metric(average(batch).information))))
    unit = np.where(problem.has_unit, 1, errors)
    across = unit[:, None] * np.linalg.svd((step / unit)[None])[2][1:].T
    x, top = problem.start + step, [each.value for each in batch]
    for _ in range(_MOST_NEWTON_STEPS):
        if len(there := problem.sample(x, BATCH)) < 2:
            return False
        mean = average(there)
        error = np.std(top) * math.sqrt(1 / len(top) + 1 / len(there))
        if mean.value > np.mean(top) - _MOST_FALL - tol.SURE * error:
            return True
        metric = quadratic.as_metric(across.T @ mean.information @ across)
        x = x + across @ quadratic.boxed_step(
            metric, across.T @ mean.gradient, np.ones(len(metric))
        )
    return False
