"""The choices that a fit makes by itself: the method, its gradient, and the number of particles."""

import math
from typing import NamedTuple

import numpy as np

from smcjax._core.jit import partition
from smcjax._core.records import Later
from smcjax._core.types import Params
from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import BATCH, Batch, Vector, average, gradient_covariance
from smcjax._optimize.maximize import Maximum
from smcjax._optimize.objective import Problem
from smcjax._optimize.stencil import inner_of
from smcjax._plan.defaults import PLAIN, as_named, is_open, leaving_open
from smcjax._plan.pilot import Pilot
from smcjax._storage.checkpoint import CheckpointLike, lacks_entry, open_journal
from smcjax._storage.journal import Journal
from smcjax.estimation._mle.likelihood import Likelihood, through_draws
from smcjax.estimation._mle.natural import MOST_PARAMETERS, started_at
from smcjax.filters._method import Method
from smcjax.filters.grid._filter import Grid
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.twisted._filter import TwistedFilter
from smcjax.gradients._block import Automatic

_GROWTH = 4
MOST_PARTICLES = {ParticleFilter: 16384, TwistedFilter: 1024}

# "Noise" is the gradient's variance as a share of the information.
_MIX = Automatic(pathwise=0.8)  # The estimator that is tried first, if the model is smooth.
_QUIET, _QUIET_ON_THE_WAY = 0.1, 0.5  # With less noise it is kept without a comparison.
_CLEAR_WIN = 0.1  # On the way, it yields only to a product of two noise ratios below this.
_MOST_NOISE = 0.4  # With more noise, particles are added,
_VARIANCE_PER_ROOT = 0.1  # and also if the values' variance is above 1 and above this times √T.
_DOUBTFUL = 0.4  # From this share of either limit on, it is measured on a larger batch,
_FEWEST_FINITE = 3  # of which this many runs must be finite.
_QUARTILE_RANGE = 1.2  # That of a small normal sample, in standard deviations.


class AnyParticles(Method):
    """As `method=`, it asks for a `ParticleFilter` and leaves its size open."""


class PlainIsBetter(Exception):
    """A twisted filter's search should go on by stages, from the free vector that this holds."""


class MethodChoice(NamedTuple):
    """The method that a search starts with, and what a `FilterTuner` may change about it.

    Attributes:
        requested: The user's `method=`, by which a checkpoint knows the run.
        may_mix: Whether the gradient estimator is open, and the model allows the pathwise mix.
        may_grow: Whether the number of particles is open.
        pilot: The one that chose `method`, if one did.
        settled: Whether it need not be asked again near the maximum.
        staged: Whether the transition can only be simulated, so that a `ParticleFilter` is fitted
            by the stages of `_mle/stages.py`.
    """

    requested: Method | None
    method: Method
    may_mix: bool
    may_grow: bool
    pilot: Pilot | None = None
    settled: bool = True
    staged: bool = False


def choose_method(likelihood: Likelihood, requested: Method | None) -> MethodChoice:
    """Settles what the user's `method=` leaves open. Each task that maximises calls it once."""
    if requested is not None and is_open(requested):
        return choose_method(likelihood, None)._replace(requested=as_named(requested))
    any_size = requested is None or isinstance(requested, AnyParticles)
    method = PLAIN if requested is None or any_size else requested
    if not isinstance(method, ParticleFilter) or method.gradient is not None:
        return MethodChoice(method, method, may_mix=False, may_grow=False)
    params, series = likelihood.longest(likelihood.transform.params)
    pilot = Pilot.of(likelihood.key, likelihood.model, params, series)
    may_mix = likelihood.transform.size <= MOST_PARAMETERS and pilot.traits.smooth
    staged = pilot.traits.simulated and likelihood.transform.size <= MOST_PARAMETERS
    staged &= type(method) is ParticleFilter and method.move is None and method.ess_threshold > 0
    if requested is not None:
        return MethodChoice(
            None if any_size else requested, method, may_mix, any_size, staged=staged
        )
    chosen, settled = pilot.choose(params, gradient=True)
    return MethodChoice(None, chosen, may_mix, True, pilot, settled, staged)


def open_search(
    checkpoint: CheckpointLike, task: str, identity: dict[str, object], choice: MethodChoice
) -> tuple[Journal, MethodChoice]:
    """A search's journal, and its choice. A run that began without a pilot or stages goes on so."""
    if choice.pilot is not None and lacks_entry(checkpoint, "pilot"):
        choice = choice._replace(method=choice.requested or PLAIN, pilot=None, settled=True)
    if choice.staged and lacks_entry(checkpoint, "stages"):
        choice = choice._replace(staged=False)
    entries = {"method": choice.requested, "pilot": choice.pilot is not None or None}
    entries |= {"stages": choice.staged or None}
    return open_journal(checkpoint, task, identity | entries), choice


def method_for_filtering(
    likelihood: Likelihood, choice: MethodChoice, found: Maximum
) -> Method | Later:
    """The method of a fit's result. Unless the user named another, it is a `ParticleFilter`."""
    if choice.pilot is None or isinstance(inner_of(found.setting), ParticleFilter):
        return inner_of(found.setting)
    method = leaving_open(PLAIN._replace(gradient=_MIX if choice.may_mix else None))
    if found.outcome.is_cut_short:
        return method
    # Half the limit, since a few runs measure a variance only roughly.
    limit = most_variance(likelihood.length) / 2 * len(choice.pilot.series) / likelihood.length
    # This copy does not keep the model's programs alive.
    arrays, skeleton = partition((choice.pilot, params_at(likelihood, found.free)))
    pilot, params = skeleton.fill(arrays)

    def sized() -> Method:
        limits = PLAIN.num_particles, MOST_PARTICLES[ParticleFilter]
        return method._replace(num_particles=pilot.plain_particles(params, limit, *limits))

    # Sizing it would take as long as the fit, and most results are never asked for it.
    return Later(sized)


def params_at(likelihood: Likelihood, free: Vector) -> Params:
    return likelihood.longest(started_at(likelihood.transform, free).params)[0]


def most_variance(length: int) -> float:
    """A fit's bias is the slope of half the values' variance, per standard error (of 1 / √T)."""
    return max(1.0, _VARIANCE_PER_ROOT * math.sqrt(length))


class FilterTuner:
    """The `Tuner` of one search, on `length` time steps. It seldom acts: every change compiles."""

    def __init__(self, choice: MethodChoice, length: int) -> None:
        self._may_mix, self._may_grow = choice.may_mix, choice.may_grow
        self._pilot = None if choice.settled else choice.pilot
        self._chosen, self._staged = choice.pilot is not None, choice.staged
        self._most_variance, self._has_yielded = most_variance(length), False

    def candidates(self, method: Method) -> list[Method]:
        if isinstance(method, TwistedFilter | Grid) and self._chosen and not self._staged:
            return [method, *self.candidates(PLAIN)]
        mixes = self._may_mix and isinstance(method, ParticleFilter)
        return [method._replace(gradient=_MIX), method] if mixes else [method]

    def improve(self, problem: Problem, batch: Batch, arrived: bool) -> tuple[Problem, Batch]:
        if arrived and self._pilot is not None:
            problem, batch = self._choose_again(self._pilot, problem, batch)
        if arrived and self._has_yielded:
            problem, batch = self._mix_again(problem, batch)
        if any(each.singular for each in batch):
            problem = problem.replace(setting=through_draws(problem.setting))
        method = problem.setting
        if problem.exact or not isinstance(method, ParticleFilter | TwistedFilter):
            return problem, batch
        if self._may_mix and isinstance(method, ParticleFilter) and method.gradient == _MIX:
            problem, batch = self._compare(problem, batch, arrived)
        if arrived and self._may_grow and self._is_too_noisy(problem, batch):
            count = _GROWTH * method.num_particles
            larger = problem.replace(setting=problem.setting._replace(num_particles=count))
            fresh = larger.sample(larger.start, BATCH)
            self._may_grow = bool(fresh) and count < MOST_PARTICLES[type(method)]
            if fresh:
                problem, batch = larger, fresh
        return problem, batch

    def _choose_again(self, pilot: Pilot, problem: Problem, batch: Batch) -> tuple[Problem, Batch]:
        """What served at a poor start need not serve near the maximum."""
        self._pilot = None
        assert isinstance(problem.objective, Likelihood)
        method, _ = pilot.choose(params_at(problem.objective, problem.origin), gradient=True)
        if type(method) is type(problem.setting):
            return problem, batch
        if self._staged:
            raise PlainIsBetter(problem.origin)
        other = problem.replace(setting=self.candidates(method)[0])
        fresh = other.sample(other.start, BATCH)
        return (other, fresh) if fresh else (problem, batch)

    def _mix_again(self, problem: Problem, batch: Batch) -> tuple[Problem, Batch]:
        """Goes back to a mix that lost on the way, so that it is compared near the maximum too."""
        self._has_yielded, method = False, problem.setting
        if not isinstance(method, ParticleFilter) or method.gradient is not None:
            return problem, batch
        mixed = problem.replace(setting=method._replace(gradient=_MIX))
        fresh = mixed.sample(mixed.start, BATCH)
        return (mixed, fresh) if len(fresh) == BATCH else (problem, batch)

    def _compare(self, problem: Problem, batch: Batch, arrived: bool) -> tuple[Problem, Batch]:
        """Keeps the mix if its noise is low, or below that of the plain estimator."""
        limit = _QUIET if arrived else _QUIET_ON_THE_WAY
        if _noise(batch) > limit:
            batch = batch + problem.sample(problem.start, 2 * BATCH - len(batch))
        if _noise(batch) <= limit:
            return problem, batch
        plain = problem.replace(setting=problem.setting._replace(gradient=None))
        other = plain.sample(plain.start, 2 * BATCH)
        self._may_mix = not arrived
        if len(other) < 2:
            return problem, batch
        # Noise inflates an estimator's own information, so each is also judged by the other's.
        ratio = math.prod(
            _noise(other, judge) / max(_noise(batch, judge), 1e-30) for judge in (batch, other)
        )
        if ratio >= (1 if arrived else _CLEAR_WIN):
            return problem, batch
        self._has_yielded = not arrived
        return plain, other

    def _is_too_noisy(self, problem: Problem, batch: Batch) -> bool:
        """It adds to `batch` any evaluations that it makes."""

        def excess() -> float:
            # Quartiles, since a rare run that loses the state says little about the bias.
            quartiles = np.quantile([each.value for each in batch], [0.25, 0.75])
            variance = (np.ptp(quartiles) / _QUARTILE_RANGE) ** 2
            return max(variance / self._most_variance, _noise(batch) / _MOST_NOISE)

        if excess() > _DOUBTFUL:
            batch += problem.sample(problem.start, 3 * BATCH - len(batch))
        return excess() > 1 or len(batch) < _FEWEST_FINITE


def _noise(batch: Batch, judge: Batch | None = None) -> float:
    metric = quadratic.as_metric(average(judge or batch).information)
    return quadratic.relative_noise(metric, gradient_covariance(batch))
