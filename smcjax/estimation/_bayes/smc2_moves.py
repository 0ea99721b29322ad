"""How `smc2` takes in an observation that makes its weights uneven: by moves."""

import math
from typing import Any

import jax
import numpy as np

from smcjax._core.jit import jit
from smcjax._core.memory import check_fits, size_of
from smcjax._core.trees import default_float, select, take
from smcjax._core.types import Key
from smcjax._numerics import prng
from smcjax.estimation._bayes import stages
from smcjax.estimation._bayes.filters import Filters, Fleet, filter_until
from smcjax.estimation._bayes.smc2_run import (
    _Run,
    possible,
    with_particles,
)
from smcjax.estimation._bayes.target import Points

# The fewest moves after a resampling.
_FEWEST_MOVES = 2
# The most moves after a resampling, before those that each parameter adds.
_MOST_MOVES = 10
# Each parameter adds so many to the most moves.
_MOVES_PER_PARAMETER = 2
_WELL_MOVED = 0.7  # The moves end when they have changed this share of the draws.
_DOUBTFUL_RATE = 0.35  # With a lower acceptance rate the filter's noise is measured.
# With a larger variance in the log-likelihood, particles are added.
_MOST_VARIANCE = 1.0
# The factor by which the particles grow.
_GROWTH = 4
_QUARTILE_RANGE = 1.35  # That of a normal, in standard deviations.
_MOST_STAGES = 1000  # For one observation.


def take_in(
    fleet: Fleet, key: Key, run: _Run, threshold: float, most: int
) -> tuple[Fleet, _Run, float, float]:
    """Takes in step `t` with moves. Also gives their acceptance rate, and the step's increment."""
    is_nan = (np.arange(len(run.rows.ess)) == int(run.t)) & np.isnan(run.filters.last).any()
    run = run._replace(rows=run.rows._replace(saw_nan=run.rows.saw_nan | is_nan))
    power, gain = 0.0, 0.0
    for stage in range(_MOST_STAGES):
        run, rate, power, more = _stage(fleet, key, 2 * stage, run, power, threshold / 2)
        gain += more
        if power == 1:
            break
    else:
        raise RuntimeError(
            f"smc2 could not take in step {int(run.t)} in {_MOST_STAGES} stages. Look for a "
            "likelihood without an upper bound, or narrow the prior."
        )
    count = min(_GROWTH * int(run.num_particles), most)
    if rate < _DOUBTFUL_RATE and count > run.num_particles:
        keys, old = jax.random.split(prng.fold_in(key, 2 * _MOST_STAGES)), _total(run.filters)
        with np.errstate(invalid="ignore"):
            again = _total(filter_until(fleet, keys[0], run.filters.free, run.t))
            spread = np.ptp(np.quantile(again - old, [0.25, 0.75])) / _QUARTILE_RANGE
        if not spread**2 / 2 <= _MOST_VARIANCE:
            check_fits(
                4
                * size_of(run.filters.state)
                * count
                / int(run.num_particles)
                / len(fleet.devices),
                f"smc2, with {len(old):,} filters of {count:,} particles,",
                "Lower max_particles or num_samples.",
            )
            # The weights that exchange the filters have a mean of 1, and are left out of the
            # evidence.
            fleet = with_particles(fleet, count)
            filters = filter_until(fleet, keys[1], run.filters.free, run.t)
            ratios = np.where(
                old > -np.inf, _total(filters) - np.where(old > -np.inf, old, 0), -np.inf
            )
            run = run._replace(filters=filters, log_weights=ratios, num_particles=np.int32(count))  # type: ignore[arg-type]
            run, rate, _, _ = _stage(fleet, key, 1, run, 1.0, 0.0)
    return fleet, run, rate, gain


def _total(filters: Filters) -> np.ndarray:
    return possible(np.asarray(filters.before) + np.asarray(filters.last))


def _stage(
    fleet: Fleet, key: Key, stage: int, run: _Run, power: float, threshold: float
) -> tuple[_Run, float, float, float]:
    """Raises the power of the last increment, resamples and moves.

    Also gives the acceptance rate, the new power, and the rise in the log-evidence.
    """
    prior, size, number = fleet.target.prior, len(run.log_weights), np.int32(stage)
    points = _as_points(prior, run.filters)
    ancestors, fits, rise, gain = stages.reweigh(
        key, number, points, run.log_weights, run.covs, 1 - power, threshold
    )
    power = stages.raised(power, float(rise))
    filters, points = _take((run.filters, points), ancestors)
    moved, total, log_scale = np.zeros(size, bool), 0.0, float(run.log_scale)
    for move in range(1, _MOST_MOVES + _MOVES_PER_PARAMETER * prior.transform.size):
        keys, free, corrections = stages.propose_moves(key, number, move, points, fits, log_scale)
        fresh = filter_until(fleet, keys[0], free, run.t)
        points, accepted = stages.accept_moves(
            keys[1], points, _as_points(prior, fresh), corrections, power
        )
        filters, accepted = _select(accepted, fresh, filters), np.asarray(accepted)
        moved, total = moved | accepted, total + accepted.mean()
        log_scale = stages.tuned_scale(log_scale, accepted, move, noisy=bool(run.num_particles))
        if move >= _FEWEST_MOVES and moved.mean() > _WELL_MOVED:
            break
    floats: Any = np.array([log_scale, min(run.moved, moved.mean())], default_float())
    equal: Any = np.full(size, -math.log(size), default_float())
    run = run._replace(
        filters=filters, log_weights=equal, covs=fits.covs, log_scale=floats[0], moved=floats[1]
    )
    return run, total / move, power, float(gain)


_take, _select = jax.jit(take), jax.jit(select)


@jit
def _as_points(prior: Any, filters: Filters) -> Points:
    """All that came before the last step counts as the prior."""
    log_prior = jax.vmap(prior.log_density)(filters.free) + possible(filters.before)
    return Points(filters.free, log_prior, possible(filters.last))
