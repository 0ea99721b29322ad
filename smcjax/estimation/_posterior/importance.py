"""Importance sampling, from a proposal that is led from the prior to the posterior.

Each round fits a `Mixture` to all the draws so far, under a higher power of the likelihood. The
sample itself is drawn afresh from the last, so it is unbiased.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from scipy import special

from smcjax.estimation._posterior.density import BATCH, Found
from smcjax.estimation._posterior.flow import Points, Values
from smcjax.estimation._posterior.mixture import Mixture, fit_mixture
from smcjax.estimation._posterior.pool import DEFENSIVE, Pool, log_proposal
from smcjax.estimation._posterior.priors import Base
from smcjax.estimation._posterior.run import Draws, Run, impossible
from smcjax.estimation._posterior.weights import (
    deviation_size,
    flattened,
    mean_size,
    normalized,
    pareto_shape,
    squared_scores,
    worth,
)
from smcjax.filters._status import Status

# A round has at least so many draws, and so many for each parameter.
_FEWEST_DRAWS, _DRAWS_EACH = 256, 64
# The power rises as far as leaves the draws worth this share of a round.
_KEPT = 0.2
# The most rounds, of which so many may be at the posterior itself.
_MOST_ROUNDS, _MOST_AT_THE_END = 60, 5
# A proposal is good enough once its draws are worth this share of their number,
_GOOD = 0.35
# and is given up below this share.
_POOR = 0.04
# A sample that fails its checks improves the proposal, at most so many times.
_MOST_SAMPLES = 4
# Weights are too heavy if their tail has a larger Pareto shape, and one is so many times the mean.
_MOST_SHAPE, _HEAVY = 0.6, 20
# At most this share of the mass that any round has found may lie where the sample seldom goes.
_MOST_MISSED = 0.004
# For the standard deviations' sake the sample may be up to this many times as large.
_FOR_DEVIATIONS = 4
# If a parameter has a larger kurtosis, this share of the draws aims at the posterior's tails.
_MOST_KURTOSIS, _FOR_TAILS = 5.0, 0.3
# A variance of the log-likelihood that need not be measured again before the posterior is reached.
_QUIET = 0.05
# The share of the posterior that is too far from its middle to share the twisted filter's path.
_OUTLYING = 0.02
NECK = "the posterior narrows like a funnel, whose neck a proposal would miss"


class _Batch(NamedTuple):
    points: Points
    log_base: Values
    log_weights: Values
    found: Found
    is_defensive: np.ndarray


class Importance:
    """`reconsider(usual points)` is called at the posterior, and says if it has changed the method.

    Attributes:
        proposal: The latest.
    """

    def __init__(
        self, run: Run, base: Base, size: int, reconsider: Callable[[Points], bool]
    ) -> None:
        self.proposal: Mixture | None = None
        self._run, self._base, self._reconsider, self._size = run, base, reconsider, size
        self._count = BATCH * math.ceil(max(_FEWEST_DRAWS, _DRAWS_EACH * size) / BATCH)
        self._pool, self._power = Pool(), 0.0
        self._is_near: Callable[[Points], np.ndarray] | None = None

    def draws(self) -> Draws:
        """The sample, which has a `fault` if no proposal fits the posterior."""
        found = self._adapt()
        for number in range(_MOST_SAMPLES if self._power == 1 else 0):
            if (found := self._sample(hasty=number == 0)).fault in ("", NECK):
                break
            self._refit()
        return found

    def usual(self, count: int) -> Points:
        """So many of the points so far, drawn as from the posterior."""
        weights = flattened(self._pool.weights(self._power), 2 * count)
        few = bool(np.count_nonzero(weights) < count)
        return self._pool.points[self._run.rng.choice(len(weights), count, few, weights)]

    def _adapt(self) -> Draws:
        run, at_the_end = self._run, 0
        for number in range(_MOST_ROUNDS):
            run.density.stage = {"stage": "adapting", "power": self._power}
            batch, before = self._draw(self._count), self._power
            self._pool.add(self.proposal, batch.points, batch.log_base, batch.found)
            if len(self._pool.points) <= self._size + 1:
                if self.proposal is None and number >= _MOST_AT_THE_END:
                    raise impossible(batch.found, run.density.runs)
                continue
            self._power = self._pool.highest_power(before, _KEPT * self._count)
            weights, at_the_end = self._refit(), at_the_end + (before == 1)
            fault = "the proposal had not reached the posterior, so these draws are too wide"
            run.best = Draws(self._pool.points, self._pool.natural, weights, 0, fault)
            efficiency = np.nan_to_num(worth(normalized(batch.log_weights))) / self._count
            if self._has_changed_method(before < self._power == 1, efficiency):
                # The noisier values would keep the heaviest weights for good.
                self._pool, at_the_end, self._is_near = Pool(), 0, None
                continue
            if before < self._power == 1:
                self._share_reference()
            is_good = efficiency > _GOOD and worth(self._pool.weights(1)) > self._count / 2
            if before == 1 and (is_good or at_the_end >= _MOST_AT_THE_END):
                break
        run.log.append(("adaptation", f"{number + 1} rounds led the proposal from the prior"))
        assert run.best is not None
        return run.best

    def _has_changed_method(self, arrived: bool, efficiency: float) -> bool:
        # The noise seldom grows on the way to the posterior.
        is_quiet = 0 < self._run.variance * self._power**2 < _QUIET or efficiency > 2 * _GOOD
        if is_quiet and not arrived:
            return False
        usual = self.usual(BATCH // 2)
        return (arrived and self._reconsider(usual)) or self._run.sharpen(usual, self._power)

    def _share_reference(self) -> None:
        bulk, usual = self._bulk, self.usual(4 * BATCH)
        least = np.quantile(bulk.log_density(usual), _OUTLYING)
        if self._run.share_reference(usual[bulk.log_density(usual) > least]):
            self._is_near = lambda points: bulk.log_density(points) > least

    def _refit(self) -> Values:
        pool, wanted = self._pool, _KEPT * self._count
        weights = flattened(pool.weights(self._power), wanted)
        self.proposal = self._bulk = fit_mixture(pool.points, weights)
        squares = (
            squared_scores(pool.natural, weights)
            if self._power == 1
            else np.zeros((len(weights), 1))
        )
        if (weights @ squares**2).max() > _MOST_KURTOSIS:
            # A variance is best estimated from draws in proportion to their shares of it.
            shares = weights * np.maximum(squares.max(1) - 4, 0)
            tails = fit_mixture(pool.points, flattened(shares / shares.sum(), wanted / 2))
            self.proposal = self._bulk.mixed_with(tails, _FOR_TAILS)
        return weights

    def _draw(self, count: int) -> _Batch:
        rng = self._run.rng
        defensive = count if self.proposal is None else rng.binomial(count, DEFENSIVE)
        points = self._base.sample(rng, defensive)
        if self.proposal is not None:
            points = np.vstack([points, self.proposal.sample(rng, count - defensive)])
        found = self._run.density(points, near=self._is_near and self._is_near(points))
        log_base = self._base.log_density(points, found.log_prior)
        log_weights = found.total - log_proposal(self.proposal, points, log_base)
        log_weights = np.where(found.total > -np.inf, log_weights, -np.inf)
        return _Batch(points, log_base, log_weights, found, np.arange(count) < defensive)

    def _sample(self, hasty: bool) -> Draws:
        """If `hasty`, it gives up a proposal that serves the tails poorly, to refit it."""
        run, batches, count, most = (
            self._run,
            list[_Batch](),
            max(self._count, self._run.ess),
            math.inf,
        )
        while True:
            run.density.stage = {"stage": "sampling", "ess": round(run.best.ess if run.best else 0)}
            batches.append(self._draw(BATCH * math.ceil(min(count, 4 * self._count) / BATCH)))
            whole = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
            total, weights = len(whole.points), normalized(whole.log_weights)
            ess, of_deviations = (
                mean_size(whole.points, weights),
                deviation_size(whole.found.natural, weights),
            )
            run.best = found = self._judged(whole, weights, ess)
            if hasty and of_deviations < ess / _FOR_DEVIATIONS:
                found = found._replace(fault="the proposal seldom reaches the tails")
                break
            most = min(most, _FOR_DEVIATIONS * total) if ess >= run.ess else most
            short = run.ess / (ess if total >= most else min(ess, of_deviations))
            if short <= 1 or not ess > _POOR * total:
                break
            count = max(
                math.ceil(min(total * short, max(most, total * run.ess / ess)) - total), 2 * BATCH
            )
        if run.has_neck(whole.points, whole.found.total, weights):
            return found._replace(fault=NECK)
        if fault := found.fault or self._missed(found):
            self._pool.add(self.proposal, whole.points, whole.log_base, whole.found)
            return found._replace(fault=fault)
        shape = f"their weights have a Pareto shape of {pareto_shape(weights):.2f}"
        run.log.append(
            ("importance sampling", f"{total:,} draws are worth {ess:,.0f}, and {shape}")
        )
        return found

    def _judged(self, batch: _Batch, weights: Values, ess: float) -> Draws:
        total, fault = len(weights), ""
        if not ess > _POOR * total:
            fault = f"the proposal's draws are worth only {ess / total:.1%} of their number"
        elif weights.max() * total > _HEAVY and (shape := pareto_shape(weights)) > _MOST_SHAPE:
            fault = f"the importance weights have a heavy tail, with a Pareto shape of {shape:.2f}"
        evidence = float(special.logsumexp(batch.log_weights)) - math.log(total)
        error = math.sqrt(max(weights @ weights - 1 / total, 0))
        # A run that was impossible has no weight, so it counts by how often it was proposed.
        shares = np.where(batch.log_weights > -np.inf, weights, ~batch.is_defensive / total)
        failures = np.bincount(batch.found.status, shares, len(Status))
        return Draws(
            batch.points, batch.found.natural, weights, ess, fault, evidence, error, failures
        )

    def _missed(self, found: Draws) -> str:
        """A fault, if earlier rounds found mass where one draw would outweigh 1% of the sample."""
        pool, noise = self._pool, 3 * math.sqrt(self._run.variance)
        log_weights = pool.log_target - log_proposal(self.proposal, pool.points, pool.log_base)
        limit = (
            cast(float, found.log_evidence) + math.log(max(len(found.points) / 100, _HEAVY)) + noise
        )
        missed = pool.weights(1) @ (log_weights > limit)
        return f"the proposal all but misses {missed:.1%} of the posterior" * bool(
            missed > _MOST_MISSED
        )
