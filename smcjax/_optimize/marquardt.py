"""An ascent for a gradient that is dear and not to be trusted, when values alone are cheap.

Each gradient gives a damped Gauss-Newton step, in the outer products of the scores. Values decide
how much to damp it. References: Marquardt (1963); Berndt, Hall, Hall and Hausman (1974).
"""

import math

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import Evaluation, Vector
from smcjax._optimize.loop import Outcome
from smcjax._optimize.problem import Problem
from smcjax._optimize.tolerances import BATCH

# The damping at first: a curvature, in units, that is added to every coordinate's.
_FIRST_DAMPING = 30.0
# A success divides the damping by this, down to 1, and a failure multiplies it.
_FACTOR = 4


class Marquardt:
    """A `Solver` that ascends from `problem.start`, where `rough` has found `here`.

    Args:
        problem: It gives values.
        rough: The same, with a method that gives gradients.
        here: A finite evaluation.
        noise: The standard deviation of a value.
    """

    attempts = 1

    def __init__(self, problem: Problem, rough: Problem, here: Evaluation, noise: float) -> None:
        self.x, self.here, self._noise = problem.start, here, noise
        self._problem, self._rough = problem, rough
        self._damping, self._failures = _FIRST_DAMPING, 0
        self._levels = [here.value]

    @property
    def metric(self) -> np.ndarray:
        """The damped guess at the negative Hessian."""
        return self.here.information + np.diag(self._damping / self._problem.units(self.x) ** 2)

    def propose(self) -> Vector | Outcome:
        recent = self._levels[-BATCH - 1 :]
        if len(recent) > BATCH and max(recent[-2:]) < recent[0] + max(self._noise, 1):
            return Outcome.CONVERGED
        return quadratic.inverse(self.metric) @ self.here.gradient

    def accept(self, step: Vector, attempt: int) -> bool:
        value = self._value(self.x + step)
        if not value > self._levels[-1] - self._noise:
            return False
        # Far from the maximum the outer products overstate the curvature.
        while value > self._levels[-1] + self._noise:
            if not (further := self._value(self.x + 2 * step)) > value + self._noise:
                break
            step, value = 2 * step, further
        self._damping = max(self._damping / _FACTOR, 1)
        return self._arrive(self.x + step, [value])

    def reject(self, step: Vector) -> Outcome | None:
        self._damping *= _FACTOR
        self._failures += 1
        if self._failures < BATCH:
            return None
        self._damping /= _FACTOR ** (BATCH - 1)
        return None if self._arrive(self.x, []) else Outcome.BLOCKED

    def _value(self, x: Vector) -> float:
        found = self._problem.evaluate(x).value
        return found if math.isfinite(found) else -math.inf

    def _arrive(self, x: Vector, values: list[float]) -> bool:
        if not (there := self._rough.evaluate(x)).is_finite:
            return False
        self.x, self.here, self._failures = x, there, 0
        self._levels.append(float(np.mean([*values, there.value])))
        self._problem.mark(x, self._levels[-1])
        return True
