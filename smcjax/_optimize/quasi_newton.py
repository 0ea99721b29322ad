"""The way from a poor start to near the maximum.

The steps are quasi-Newton. Their metric starts afresh at each point from the outer products of the
scores (Berndt, Hall, Hall and Hausman, 1974), which knows every parameter's scale, and the last few
secants correct it, for far from the maximum it can be wrong by orders of magnitude.
"""

import collections

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize import tolerances as tol
from smcjax._optimize.evaluation import Evaluation, Matrix, Vector
from smcjax._optimize.feasible import edge_steps
from smcjax._optimize.loop import Outcome, iterate
from smcjax._optimize.problem import Problem

# The gradient's variance as a share of the information, where it has not been measured.
_ASSUMED_NOISE = 0.05
# With very little noise, steps go on until they promise only that noise over this.
_FAINT_NOISE = 1e-3
# A large number without a unit may change by this times itself. At 1 it would land on zero.
SHARE_OF_SIZE = 1.3
# So many of the latest secants correct the metric.
SECANTS = 5
# The search ends if only this share of a step could be taken.
_LEAST_SHARE = 1e-9
# After this many steps without a new best value, noise has the upper hand.
_PATIENCE = 12
# If even this share of a step is infeasible, the search stands at the edge of what is feasible.
_AT_THE_EDGE = 0.1


class QuasiNewton:
    """A `Solver` that ascends from `problem.start`, where `here` was found, until little is left.

    `noise` is the gradient's variance as a share of the information.
    """

    # A refusal may bring a new evaluation of `here`, so the shorter step is proposed afresh.
    attempts = 1

    def __init__(self, problem: Problem, here: Evaluation, noise: float) -> None:
        self.x, self._problem, self._here, self._noise = problem.start, problem, here, noise
        self._secants: collections.deque[tuple[Vector, Vector]] = collections.deque(maxlen=SECANTS)
        noisy = min(tol.LEAST_GAIN, noise / _FAINT_NOISE) + noise * len(self.x)
        self._enough = tol.LEVEL**2 if problem.exact else max(tol.LEVEL**2, noisy)
        self._scale, self._share, self._last_gain = 1.0, 1.0, 0.0
        self._best, self._waited, self._cornered, self._done = here.value, 0, False, False

    def propose(self) -> Vector | Outcome:
        if self._done or self._waited >= _PATIENCE or self._share <= _LEAST_SHARE:
            return Outcome.CONVERGED
        self._outer = quadratic.as_metric(self._here.information)
        metric = self._metric()
        self._box = np.maximum(
            tol.LONGEST_STEP, SHARE_OF_SIZE * np.abs(self.x) * ~self._problem.has_unit
        )
        step = quadratic.boxed_step(metric, self._here.gradient, self._box)
        self._gain = gain = quadratic.gain(metric, self._here.gradient, step)
        # On a plateau the gains are small too, but they grow on the way off it.
        leaving = gain > self._last_gain and np.isclose(np.abs(step), self._box).any()
        self._is_minor = gain < self._enough and not leaving
        # Until a secant has checked the metric, its promise may be far too low.
        if self._is_minor and (self._secants or gain < self._enough * tol.LEVEL):
            return Outcome.CONVERGED
        return step * self._share

    def _metric(self) -> Matrix:
        """The outer products, corrected by the secants.

        On its way to a boundary, a logarithm's curvature falls several times over at each step. Its
        secants would spoil those of the other coordinates, so it is left to itself.
        """
        own, pull = np.diag(self._here.information), np.abs(self._here.gradient) / tol.LONGEST_STEP
        apart = self._problem.has_unit & (own < np.minimum(pull, tol.FAINT))
        metric = self._scale * np.where(apart[:, None] | apart, np.diag(pull), self._outer)
        for step, fall in self._secants:
            metric = quadratic.with_secant(metric, step * ~apart, fall * ~apart)
        return metric

    def accept(self, step: Vector, attempt: int) -> bool:
        there = self._problem.evaluate(self.x + step)
        if not there.is_finite and self._share < _AT_THE_EDGE and not self._cornered:
            way = self._along_the_edge()
            self._cornered = way is None
            step, there = way or (step, there)
        if not there.is_finite:
            return False
        size = quadratic.length(self._outer, step)
        if not self._is_no_worse(there):
            self._waited += size < 1
            return False
        self.x, fall = self.x + step, self._here.gradient - there.gradient
        if size**2 > tol.LEAST_SIGNAL * self._noise and size > 0:
            self._secants.append((step, fall))
            self._scale = float(np.clip(step @ fall / size**2, self._scale / tol.SHRINK, 1))
        elif self._is_minor:
            self._done = True
            return True
        self._here, self._last_gain = there, self._gain
        self._share = min(1.0, tol.SHRINK * self._share)
        self._problem.mark(self.x, there.value)
        self._waited = 0 if there.value > self._best else self._waited + 1
        self._best = max(self._best, there.value)
        return True

    def reject(self, step: Vector) -> None:
        self._share /= tol.SHRINK

    def _is_no_worse(self, there: Evaluation) -> bool:
        here, exact = self._here, self._problem.exact
        slack = tol.rounding(here.value) + (0 if exact else tol.SLACK)
        if there.value >= here.value - slack or exact:
            return there.value >= here.value - slack
        # A second look tells how noisy the values are, and keeps a lucky one from barring steps.
        again = self._problem.evaluate(self.x)
        floor = min(here.value, again.value) - slack - abs(here.value - again.value)
        if not again.is_finite or there.value >= floor:
            return True
        self._here = again
        return False

    def _along_the_edge(self) -> tuple[Vector, Evaluation] | None:
        """A feasible step that is worth taking, and the evaluation at its end."""
        problem, gradient, metric = self._problem, self._here.gradient, self._outer * self._scale
        floor = self._here.value - (0 if problem.exact else tol.SURE * tol.SLACK)
        for step in edge_steps(problem, self.x, metric, gradient, self._box):
            while quadratic.gain(metric, gradient, step) > max(self._enough, tol.LEAST_GAIN / 2):
                there = problem.evaluate(self.x + step)
                if there.is_finite and there.value > floor:
                    return step, there
                step = step / tol.SHRINK
        return None


def quasi_newton_ascent(problem: Problem, here: Evaluation, noise: float | None = None) -> Vector:
    """The point at which `QuasiNewton` ends. Without a measured `noise`, a small one is assumed."""
    noise = _ASSUMED_NOISE * (not problem.exact) if noise is None else noise
    iterate(solver := QuasiNewton(problem, here, noise))
    return solver.x
