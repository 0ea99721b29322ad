"""A short pilot run, which finds the posterior's bulk and the filter's noise there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smcjax._core.progress import Progress
from smcjax._core.types import Key, Params
from smcjax._numerics import prng
from smcjax._plan.defaults import NOISELESS, PLAIN, at_each_point, leaving_open
from smcjax._plan.pilot import Pilot
from smcjax._plan.plan import enough_particles
from smcjax.estimation._bayes.stages import Tempered, run_stages
from smcjax.estimation._bayes.target import Target, measure_noise
from smcjax.filters._method import Method, tuning_of
from smcjax.filters.particle._filter import ParticleFilter
from smcjax.filters.twisted._filter import TWISTED

# The least size of the pilot's population.
_PILOT_SIZE = 64
# The population has at least so many members for each parameter.
_PILOT_PER_PARAMETER = 16
# The share of the population that each of its tempering steps keeps effective.
_PILOT_ESS = 0.4
# The numbers of moves that may follow a tempering step.
_PILOT_MOVES = range(2, 7)
# A plain filter begins with so many particles.
_FEWEST_PARTICLES = 128
# A filter is given at most so many particles, since a whole population of them runs at once.
_MOST_PARTICLES = 4096
# A pilot that calls for more growth may be in the wrong place, and its variance does not fall as
# 1 / N. It is then run again, with this many times the particles.
_MOST_GROWTH = 8
# The middle of the prior is the median of this many draws.
_PRIOR_DRAWS = 63


class Bulk(NamedTuple):
    """A small population near the posterior, and the log-likelihood's standard deviation there."""

    run: Tempered
    noise: float


def find_bulk(task: str, key: Key, target: Target, progress: bool | None) -> Bulk:
    """Tempers a small population in long strides, which crosses even a diffuse prior quickly."""
    run_key, noise_key = prng.split(key)
    size = max(_PILOT_SIZE, _PILOT_PER_PARAMETER * target.prior.transform.size)
    with Progress(progress, f"{task} pilot") as bar:
        run = run_stages(task, run_key, target, size, _PILOT_ESS, _PILOT_MOVES, bar)
    return Bulk(run, measure_noise(target, noise_key, run.points))


def chain_starts(run: Tempered, count: int) -> Any:
    """Free vectors (count, P). Relatives are neighbours, so these are the least related."""
    free = np.asarray(run.points.free)
    return free[np.linspace(0, len(free) - 1, count).round().astype(int)]


def default_method(
    task: str, key: Key, target: Target, progress: bool | None
) -> tuple[Method, Bulk]:
    """The method that a pilot chooses, and the posterior's bulk under it."""
    centre = _middle(target, jax.vmap(target.prior.draw_free)(prng.split(key, _PRIOR_DRAWS)))
    pilot, centre = _pilot(key, target, centre)
    kind, _, settled = pilot.choose(centre, gradient=False, grid=False)
    method, bulk = _sized(task, key, target, kind, progress)
    if not settled:
        # What served in the middle of the prior need not serve in the posterior.
        pilot, centre = _pilot(key, target, _middle(target, bulk.run.points.free))
        other = pilot.choose(centre, gradient=False, grid=False).method
        if other != kind:
            return _sized(task, key, target, other, progress)
    return method, bulk


def method_for_filtering(key: Key, target: Target, free: ArrayLike) -> Method:
    """A `ParticleFilter` that suits the draws `free`, which `target.method` was chosen for."""
    if target.likelihood.is_mixed or target.method == NOISELESS:
        return leaving_open(PLAIN)
    if target.method is not None and tuning_of(target.method).carries_swarm:
        return target.method
    pilot, centre = _pilot(key, target, _middle(target, free))
    # Half the usual variance, since a few runs measure it only roughly.
    count = pilot.plain_particles(centre, 0.5, _FEWEST_PARTICLES, _MOST_PARTICLES)
    return leaving_open(ParticleFilter(count))


def _middle(target: Target, free: ArrayLike) -> Params:
    return target.prior.from_free(jnp.asarray(np.median(np.asarray(free), 0)))


def _pilot(key: Key, target: Target, params: Params) -> tuple[Pilot, Params]:
    model, params, series = target.likelihood.filtered(params)
    return Pilot.of(key, model, params, series), params


def _sized(
    task: str, key: Key, target: Target, kind: Method, progress: bool | None
) -> tuple[Method, Bulk]:
    """`kind`, with enough particles for a log-likelihood whose variance is at most about 1.

    That is near the best trade of cost against mixing (Doucet and others, 2015).
    """
    if kind.capabilities.exact or kind == NOISELESS:
        return kind, find_bulk(task, key, target._replace(method=kind), progress)
    first = kind if kind == TWISTED else kind._replace(num_particles=_FEWEST_PARTICLES)
    count = (at_each_point(first) if target.likelihood.is_mixed else first).num_particles  # type: ignore[attr-defined]
    while True:
        found = find_bulk(
            task, key, target._replace(method=kind._replace(num_particles=count)), progress
        )
        growth = enough_particles(count, found.noise**2, _MOST_PARTICLES) // count
        if growth <= _MOST_GROWTH:
            return kind._replace(num_particles=count * growth), found._replace(
                noise=found.noise / growth**0.5
            )
        count *= _MOST_GROWTH
