"""Steps along the edge of the feasible region, outside which the objective is not finite.

Shortening a step that crosses the edge only leads up to it, and the next step points the same way.
Nothing but trial tells where the edge lies, so it is sought along each coordinate.
"""

from collections.abc import Iterator

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import Matrix, Vector
from smcjax._optimize.problem import Problem

# The distance to the edge is sought down to this many halvings of the box.
_OCTAVES = 32
# So many bisections find that distance to about 2%.
_BISECTIONS = 9
# A slide along the edge leaves it by this share of its own length, which exceeds the edge's error.
_CLEARANCE = 0.05
# A slide is Newton's step in a metric that is this many times stiffer across the edge.
_STIFFNESS = 1e6


def edge_steps(
    problem: Problem, x: Vector, metric: Matrix, gradient: Vector, box: Vector
) -> Iterator[Vector]:
    """Steps from `x` to try in place of Newton's, which is impossible. The cheapest comes first."""
    step = quadratic.boxed_step(metric, gradient, box)
    barred = np.array([not problem.evaluate(x + move).is_finite for move in np.diag(step)])
    # Most edges are the range of one parameter, and the others can go on without it.
    if barred.any() and not barred.all():
        step_of_rest, rest = np.zeros(len(x)), ~barred
        inner = metric[np.ix_(rest, rest)]
        step_of_rest[rest] = quadratic.boxed_step(inner, gradient[rest], box[rest])
        yield step_of_rest

    # Any other edge is taken for the plane normal @ offset = 1.
    normal = np.zeros(len(x))
    for i, move in enumerate(np.diag(np.copysign(box, step))):
        for way in (move, -move):
            if not problem.evaluate(x + way).is_finite:
                normal[i] = 1 / (way[i] * _share_allowed(problem, x, way))
                break
    if normal.any():
        spring = _STIFFNESS / (normal @ quadratic.inverse(metric) @ normal) * normal
        stiff = metric + np.outer(spring, normal)
        slide = quadratic.boxed_step(stiff, gradient, box)
        clearance = _CLEARANCE * np.abs(normal) @ np.abs(slide)
        yield quadratic.boxed_step(stiff, gradient - clearance * spring, box)


def _share_allowed(problem: Problem, x: Vector, move: Vector) -> float:
    """How much of an impossible `move` from `x` can be made."""
    inside, outside = -float(_OCTAVES), 0.0
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        if problem.evaluate(x + 2**middle * move).is_finite:
            inside = middle
        else:
            outside = middle
    return float(2 ** ((inside + outside) / 2))
