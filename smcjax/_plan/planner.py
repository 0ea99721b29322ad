"""The changes of method during a search. Each compiles, so they are few, and each is logged.

"Noise" is the gradient's variance as a share of the information.
"""

import math

import numpy as np

from smcjax._core.platform import on_accelerator
from smcjax._likelihood.blocks import run_bytes
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.natural import started_at
from smcjax._numerics.derivatives import GradientError
from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import Batch, average, gradient_covariance
from smcjax._optimize.history import History
from smcjax._optimize.loop import ImpossibleStart
from smcjax._optimize.problem import FEW_COORDINATES, Problem
from smcjax._optimize.tolerances import BATCH
from smcjax._plan.choice import MIX, Choice
from smcjax._plan.defaults import NOISELESS, PLAIN, TILTED, at_each_point
from smcjax._plan.plan import enough_particles, in_brief, most_variance
from smcjax.filters._method import Method, tuning_of
from smcjax.filters.twisted._counts import TiltedFilter
from smcjax.gradients._pathwise import Pathwise

# The particles grow by at least this factor at a time.
GROWTH = 4
# With less noise than this near the maximum, a gradient estimator is kept without a comparison.
_QUIET = 0.1
# With more noise than this near the maximum, particles are added.
MOST_NOISE = 0.4
# From this share of a limit on, the noise is measured again on a larger batch.
_DOUBTFUL = 0.4
# The range between the quartiles of a small normal sample, in standard deviations.
_QUARTILE_RANGE = 1.2
# A run of a filter counts as cheap up to so many operations.
_CHEAP = 2.5e9
# A regression on the values of cheap runs adds particles until their variance is this.
_SMALL_VARIANCE = 0.03
# Values with no larger a standard deviation than this are not worth compiling tilts for.
_WORTH_TILTS = 0.6
# An accelerator's launches outlast the work on some 100,000 numbers, which eight runs share.
_FREE_BYTES = 2**16


def through_draws(method: Method) -> Method:
    """`method` with the gradient that needs no transition density, if it has a choice of them."""
    return method._replace(gradient=Pathwise()) if hasattr(method, "gradient") else method


def needs_values(choice: Choice, method: Method) -> str:
    """Why `method` must be fitted by its values alone. Empty if its gradient will serve."""
    if not method.capabilities.differentiable:
        return "the method has no gradient"
    if isinstance(method, TiltedFilter):
        return "a gradient through the counts is too noisy"
    is_staged = choice.staged and tuning_of(method).carries_swarm
    return "the transition has no density, so its gradient is too noisy" * bool(is_staged)


def grown(method: Method, excess: float) -> Method:
    """`method` with particles enough for a variance that is `excess` times its limit, if it may."""
    if not (most := tuning_of(method).most_particles):
        return method
    return method._replace(num_particles=enough_particles(method.num_particles, excess, most))  # type: ignore[attr-defined]


class Planner:
    """Makes the changes that `choice` leaves open, in one search of `likelihood`."""

    def __init__(self, choice: Choice, likelihood: Likelihood, history: History) -> None:
        self._choice, self._likelihood, self._history = choice, likelihood, history
        self._most_variance = most_variance(likelihood.length)

    def needs_values(self, method: Method) -> str:
        return needs_values(self._choice, method)

    def begin(self, problem: Problem) -> tuple[Problem, Batch]:
        """The problem with a method that works, and some evaluations at its start.

        There are none if it `needs_values`.
        """
        problem = self._filled(problem)
        if self._choice.may_mix and tuning_of(problem.method).open_gradient:
            try:
                return self._checked(problem.replace(method=problem.method._replace(gradient=MIX)))
            except (GradientError, ImpossibleStart):
                self._choice = self._choice._replace(may_mix=False)
        try:
            return self._checked(problem)
        except (GradientError, ImpossibleStart):
            if self._choice.pilot is None or self._choice.pilot.traits.linear_gaussian:
                raise
            if tuning_of(problem.method).carries_swarm:
                raise
        self._choice = self._choice._replace(settled=True)
        problem = self._change(
            problem, PLAIN, "the first choice has no finite gradient at the start"
        )
        return (problem, []) if self.needs_values(PLAIN) else self.begin(problem)

    def reconsider(self, problem: Problem) -> Problem:
        """Asks a pilot that was unsure again: what served at a poor start need not serve here."""
        if (pilot := self._choice.pilot) is None or self._choice.settled:
            return problem
        params = started_at(self._likelihood.transform, problem.origin).params
        method, reason, _ = pilot.choose(self._likelihood.filtered(params)[1], gradient=True)
        method = at_each_point(method) if self._likelihood.is_mixed else method
        self._choice = self._choice._replace(settled=True)
        if type(method) is type(problem.method):
            return problem
        return self._filled(self._change(problem, method, f"nearer the maximum, {reason}"))

    def with_tilts(self, problem: Problem, noise: float) -> Problem | None:
        """With a `TiltedFilter`, if it was named or may well beat values of this `noise`."""
        likelihood, pilot = self._likelihood, self._choice.pilot
        if not likelihood.is_plain:
            return None
        if isinstance(problem.method, TiltedFilter):
            return problem
        if pilot is None or not self._choice.may_tilt or noise <= _WORTH_TILTS:
            return None
        if not pilot.has_large_counts(started_at(likelihood.transform, problem.origin).params):
            return None
        return problem.replace(method=TILTED)

    def improve(self, problem: Problem, batch: Batch, arrived: bool) -> tuple[Problem, Batch]:
        """A method with less noise if need be, and evaluations of it in place of `batch`.

        Far from the maximum any estimate is noisy, so particles are added only once `arrived`.
        """
        if any(each.singular for each in batch) and through_draws(problem.method) != problem.method:
            self._choice = self._choice._replace(may_mix=False)
            reason = "a draw has no density, so derivatives pass through the draws"
            problem = self._change(problem, through_draws(problem.method), reason)
        if problem.exact:
            return problem, batch
        is_mixed = getattr(problem.method, "gradient", None) == MIX
        if self._choice.may_mix and (
            is_mixed or (arrived and tuning_of(problem.method).open_gradient)
        ):
            problem, batch = self._compare(problem, batch, None if is_mixed else MIX, arrived)
        method = problem.method
        if arrived and self._grown(method, GROWTH) != method and self._is_too_noisy(problem, batch):
            larger = problem.replace(method=self._grown(method, GROWTH))
            if fresh := larger.sample(larger.start, BATCH):
                return self._change(problem, larger.method, "fewer particles were too noisy"), fresh
            self._choice = self._choice._replace(may_grow=False)
        return problem, batch

    def less_biased(self, problem: Problem) -> Problem:
        """With more particles, if it may have them."""
        if (larger := self._grown(problem.method, GROWTH)) == problem.method:
            return problem
        return self._change(problem, larger, "fewer particles left a bias")

    def refine(self, operations: float, method: Method, variance: float) -> Method:
        """The method for a regression on values of that `variance`.

        One particle takes so many `operations` on all the data.
        """
        affordable = _CHEAP / operations / getattr(method, "num_particles", 1)
        needed = variance / max(1.0, self._most_variance / 2)
        excess = max(needed, min(variance / _SMALL_VARIANCE, affordable) / 2)
        if excess <= 1 or (larger := self._grown(method, max(excess, GROWTH))) == method:
            return method
        self._history.log.append((in_brief(larger), "more particles make the values more precise"))
        return larger

    @staticmethod
    def cost(operations: float, method: Method) -> float:
        """The number of cheap runs that one of `method` is worth, at least 1."""
        return max(1.0, getattr(method, "num_particles", 1) * operations / _CHEAP)

    def _change(self, problem: Problem, method: Method, reason: str) -> Problem:
        self._history.log.append((in_brief(method), reason))
        problem = problem.replace(method=method)
        self._history.reached = self._history.reached and problem
        return problem

    def _filled(self, problem: Problem) -> Problem:
        """With as many particles as cost an accelerator nothing. A panel fills it by itself."""
        method, likelihood = problem.method, self._likelihood
        if not (on_accelerator() and likelihood.is_plain and self._choice.may_grow):
            return problem
        if method == NOISELESS or not tuning_of(method).most_particles:
            return problem
        cloud = run_bytes(likelihood, likelihood.transform.params, method)
        room = _FREE_BYTES / (cloud * (1 + min(likelihood.transform.size, FEW_COORDINATES)))
        if (larger := grown(method, room / 2)) == method:
            return problem
        return self._change(problem, larger, "on an accelerator, so many take no longer")

    def _grown(self, method: Method, excess: float) -> Method:
        return grown(method, excess) if self._choice.may_grow else method

    def _compare(
        self, problem: Problem, batch: Batch, estimator: object, arrived: bool
    ) -> tuple[Problem, Batch]:
        """Keeps the method's gradient estimator if it is quiet, or more so than the other."""
        limit = _QUIET if arrived else MOST_NOISE
        if _noise(batch) > limit:
            batch = batch + problem.sample(problem.start, 2 * BATCH - len(batch))
        if _noise(batch) <= limit:
            return problem, batch
        self._choice = self._choice._replace(may_mix=not arrived)
        method = problem.method._replace(gradient=estimator)
        if len(other := problem.replace(method=method).sample(problem.start, 2 * BATCH)) < 2:
            return problem, batch
        # Noise inflates an estimator's own information, so each is also judged by the other's.
        noises = [math.prod(_noise(b, judge) for judge in (batch, other)) for b in (other, batch)]
        if noises[0] >= noises[1] * (1 if arrived else _QUIET):
            return problem, batch
        share = "without" if estimator is None else "with"
        return self._change(
            problem, method, f"the gradient is less noisy {share} a pathwise part"
        ), other

    def _is_too_noisy(self, problem: Problem, batch: Batch) -> bool:
        """It adds to `batch` any evaluations that it makes."""

        def excess() -> float:
            # Quartiles, since a rare run that loses the state says little about the bias.
            quartiles = np.quantile([each.value for each in batch], [0.25, 0.75])
            variance = (np.ptp(quartiles) / _QUARTILE_RANGE) ** 2
            return max(variance / self._most_variance, _noise(batch) / MOST_NOISE)

        if excess() > _DOUBTFUL:
            batch += problem.sample(problem.start, 3 * BATCH - len(batch))
        return excess() > 1 or len(batch) < BATCH - 1

    def _checked(self, problem: Problem) -> tuple[Problem, Batch]:
        """Evaluations at the start. Two tell whether a method is exact that does not say so."""
        exact = problem.method.capabilities.exact and not self._likelihood.is_mixed
        problem = problem.replace(exact=exact)
        pair = [problem.evaluate(problem.start) for _ in range(2)]
        batch = [each for each in pair if each.is_finite]
        problem = problem.replace(exact=len(batch) == 2 and pair[0].repeats(pair[1]))
        if len(batch) < 2 and not exact:
            batch += problem.sample(problem.start, 2 * BATCH)
        if not batch:
            raise ImpossibleStart(pair[0].value)
        problem.mark(problem.start, average(batch).value)
        return problem, batch


def _noise(batch: Batch, judge: Batch | None = None) -> float:
    metric = quadratic.as_metric(average(judge or batch).information)
    return quadratic.relative_noise(metric, gradient_covariance(batch))
