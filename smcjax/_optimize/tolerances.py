"""The tolerances of a search. Only the step sizes of a single solver stand elsewhere."""

from typing import Any

import numpy as np

from smcjax._core.trees import default_float

# The Monte Carlo error to reach in the estimates, in standard errors.
LOCATION_ERROR = 0.05
# The relative Monte Carlo error to reach in the standard errors.
CURVATURE_ERROR = 0.04
# Goals for the Monte Carlo error begin to ease once so many gradients have been spent on them.
MANY_GRADIENTS = 32
# A goal eases by at most this factor.
MOST_EASING = 1.8
# So many evaluations at one point measure their noise.
BATCH = 4
# A step that promises a smaller rise is not worth taking with a noisy gradient.
LEAST_GAIN = 0.1
# Two exact values that differ by less than this are level.
LEVEL = 0.01
# A noisy value may be this much lower than another, and still be as good.
SLACK = 0.5
# A noisy estimate is believed beyond this many of its errors.
SURE = 2
# The longest step in a logarithm or a logit, in units.
LONGEST_STEP = 1.5
# A step that fails is divided by this, and one that succeeds may grow as much.
SHRINK = 3
# A secant corrects a metric if its squared length is this many times the gradient's noise.
LEAST_SIGNAL = 6
# A curvature is positive if it is above this share of the one that was expected.
DEFINITE = 0.1
# With less curvature than this in a logarithm or a logit, the boundary fits as well.
LEAST_CURVATURE = 0.02
# With less information than this, a logarithm or a logit may be on its way to a boundary.
FAINT = 0.25
# A coordinate takes part in a direction if it has this share of the largest part.
INVOLVED = 0.3
# A search that has risen by this much began far from the data's scale.
LONG_WAY = 1e4
# A search begins afresh from a better point at most this often.
MOST_RESTARTS = 4
# A long sum is taken to be off by this many times the machine's precision.
_ROUNDINGS = 16


def precision() -> float:
    """The machine's, for the floats in use."""
    return float(np.finfo(default_float()).eps)


def rounding(value: Any) -> Any:
    """How far rounding alone may move a log-likelihood of this size."""
    return _ROUNDINGS * precision() * (1 + abs(value))


def eased(goal: float, gradients: float) -> float:
    """The error to be content with in place of `goal`, after so many `gradients`."""
    return goal * min(max(gradients / MANY_GRADIENTS, 1), MOST_EASING)
