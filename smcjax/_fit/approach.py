"""The way from the start to the finish that suits a method: by gradients, or by values."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from smcjax._fit import stages
from smcjax._likelihood.likelihood import Likelihood
from smcjax._numerics.derivatives import GradientError
from smcjax._optimize import quadratic
from smcjax._optimize.design import survey
from smcjax._optimize.evaluation import Batch, Evaluation, Vector, average, gradient_covariance
from smcjax._optimize.loop import ImpossibleStart
from smcjax._optimize.newton import Newton
from smcjax._optimize.problem import Problem
from smcjax._optimize.quasi_newton import quasi_newton_ascent
from smcjax._optimize.surface import Surface
from smcjax._optimize.tolerances import BATCH, CURVATURE_ERROR, SLACK
from smcjax._optimize.verdict import Finish
from smcjax._plan.plan import in_brief
from smcjax._plan.planner import Planner
from smcjax.filters.twisted._filter import TwistedFilter

# (problem, the evaluation at its start, the gradient's relative noise) -> a point near the maximum
Ascent: TypeAlias = Callable[[Problem, Evaluation, float], Vector]

# The most ascents before Newton's method. Each has a fresh look at the noise and the method.
_MOST_ASCENTS = 5
# After so many ascents the method is tuned as if the search were near the maximum.
_SURELY_ARRIVED = 3


@dataclasses.dataclass(frozen=True)
class Approach:
    """See `_optimize.search.Approach`."""

    planner: Planner
    likelihood: Likelihood
    ascent: Ascent = quasi_newton_ascent
    curvature_goal: float = CURVATURE_ERROR

    def __call__(self, problem: Problem) -> Finish:
        if self.planner.needs_values(problem.method):
            return self._by_values(problem)
        return self._by_gradients(problem)

    def _by_gradients(self, problem: Problem) -> Finish:
        """Ascends, and tunes the method, until a fresh batch shows little left to gain."""
        history, planner = problem.history, self.planner
        with history.unlimited():  # The start is checked however few steps are allowed.
            problem, batch = planner.begin(problem.replace(by_values=False))
        for turn in range(_MOST_ASCENTS + 1):
            if not batch:
                return self._by_values(problem)
            arrived = turn >= _SURELY_ARRIVED or (turn > 0 and _outlook(problem, batch)[0] < SLACK)
            if arrived and (other := planner.reconsider(problem)) is not problem:
                return self(other)
            before = problem.method
            problem, batch = planner.improve(problem, batch, arrived)
            left, noise = _outlook(problem, batch)
            if turn == _MOST_ASCENTS or (arrived and left < SLACK and problem.method == before):
                break
            own = self.ascent is not quasi_newton_ascent
            history.begin(
                "ascent", f"{'your optimizer' if own else 'quasi-Newton'} steps to near the maximum"
            )
            moved = problem.at(self.ascent(problem, average(batch), noise))
            if not (fresh := moved.sample(moved.start, BATCH)):
                break
            problem, batch = moved, fresh
        gradients = "exact gradients" if problem.exact else "averages of noisy gradients"
        history.begin("Newton steps", f"{gradients} give the maximum and the standard errors")
        # A twist that misses part of the smoother can be quiet and yet biased.
        finer = planner.less_biased if isinstance(problem.method, TwistedFilter) else None
        return Newton(problem, batch, self.curvature_goal, finer)

    def _by_values(self, problem: Problem) -> Finish:
        """Each stage runs only if it is needed. See `stages`."""
        history, planner, likelihood = problem.history, self.planner, self.likelihood
        problem = problem.replace(by_values=True, exact=False)
        with history.unlimited():
            value, noise = survey(problem)
        if math.isnan(value):
            raise ImpossibleStart(value)
        problem.mark(problem.start, value)
        first, leave = problem, partial(stages.leave_poor_start, problem, likelihood, value, noise)
        problem, noise = leave()
        if (other := planner.reconsider(problem)) is not problem:
            return self(other)
        if noise == 0 and problem.method.capabilities.differentiable:
            with contextlib.suppress(GradientError, ImpossibleStart):
                return self._by_gradients(problem)
        tilted, value = planner.with_tilts(problem, noise), history.path[-1][2]
        found = tilted and stages.climb_approximation(problem, tilted, value, noise)
        if found and tilted is not problem:
            history.log.append(
                (in_brief(found.problem.method), "the counts are large enough to guide")
            )
        design = found or stages.climb(problem, noise, None if problem is first else leave)
        reason = planner.needs_values(design.problem.method)
        history.begin(
            "regression", f"values give the maximum and the standard errors, since {reason}"
        )
        operations = stages.operations(likelihood)
        refine, cost = partial(planner.refine, operations), partial(planner.cost, operations)
        return Surface(design, self.curvature_goal, refine, cost)


def _outlook(problem: Problem, batch: Batch) -> tuple[float, float]:
    """The gain that a step promises beyond what noise would, and the gradient's relative noise."""
    here = average(batch)
    metric = quadratic.as_metric(here.information)
    noise = quadratic.relative_noise(metric, gradient_covariance(batch))
    step = quadratic.boxed_step(metric, here.gradient, problem.box())
    return quadratic.gain(metric, here.gradient, step) - noise * len(step) / len(batch), noise
