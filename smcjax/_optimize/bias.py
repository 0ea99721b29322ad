"""How far a filter's bias has moved a maximum.

A likelihood estimate and its gradient are unbiased, but their ratio is not. Pooling runs by their
likelihoods does what more particles would, and moves the gradient by its covariance with the
log-likelihood. So the test needs no larger filter, and compiles nothing.
"""

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import Batch, Matrix
from smcjax._optimize.problem import Problem
from smcjax._optimize.tolerances import BATCH, MANY_GRADIENTS, SURE

# A bias of fewer standard errors than this does no harm.
_HARMLESS = 0.2


def harmful_bias(problem: Problem, batches: list[Batch], metric: Matrix) -> float:
    """The largest bias of an estimate, in standard errors, or 0 if it is harmless.

    Args:
        problem: It starts at the maximum, where it is evaluated until the answer is clear.
        batches: Each holds evaluations at one point near there.
        metric: The negative Hessian.
    """
    covariance = quadratic.inverse(metric)
    to_shifts = covariance / np.sqrt(np.diag(covariance))
    while True:
        rows = [np.array([[e.value, *(e.gradient @ to_shifts)] for e in each]) for each in batches]
        deviations = np.concatenate([each - each.mean(0) for each in rows])
        freedom, bias = len(deviations) - len(rows), 0.0
        if freedom >= BATCH - 1:
            moments = deviations.T @ deviations / freedom
            biases = np.abs(moments[0, 1:])
            errors = np.sqrt((moments[0, 0] * np.diag(moments)[1:] + biases**2) / freedom)
            if (biases + SURE * errors).max() < _HARMLESS:
                return 0.0
            bias = float(biases.max())
            if (biases - SURE * errors).max() > _HARMLESS:
                return bias
        if freedom >= MANY_GRADIENTS or len(more := problem.sample(problem.start, 2 * BATCH)) < 2:
            return bias * (bias > _HARMLESS)
        batches = [*batches, more]
