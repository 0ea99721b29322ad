"""The one particle step: select, move, propose, weigh."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from smcjax._core.memory import check_fits, size_of
from smcjax._core.trees import PyTree, default_float, index, take
from smcjax._model.model import Cloud
from smcjax._model.step import StepModel, observation_reads_previous
from smcjax._numerics import prng
from smcjax._numerics.control import branch
from smcjax._numerics.derivatives import attach
from smcjax._numerics.quasi import Point, hilbert_order
from smcjax._numerics.weights import log_sum_exp, normalize
from smcjax.dist._base import is_singular
from smcjax.filters._cloud import ParticleState, cloud_of, move_memory
from smcjax.filters._method import StepInfo
from smcjax.filters._status import status_of
from smcjax.gradients._base import Estimator, backward_scores, inherited, is_pathwise, resample_by
from smcjax.moves._base import Memory, Move, apply_move, remember, reports_acceptance
from smcjax.proposals._base import (
    FirstStage,
    Proposal,
    Tilt,
    draw_from_prior,
    draw_proposed,
    tilt_of,
)
from smcjax.resampling._schemes import Resampler, resample, systematic


class StepRules(NamedTuple):
    """All that sets one particle step apart from another. See `ParticleFilter` for most.

    Attributes:
        initial_proposal: That of the first step. None stands for the prior, as for `proposal`.
        replacement: The estimator that resamples in its own way, if there is one.
        estimator: The one whose derivatives the step carries. None while only values are wanted.
        particle_noise: `(key, N)` -> what each particle's proposal gets in the place of a key.
        ess_looks_ahead: Whether to report the effective sample size that decided on resampling,
            which is that of the last cloud with the look-ahead's weights.
    """

    num_particles: int
    ess_threshold: float
    resampler: Resampler = systematic
    initial_proposal: Proposal | None = None
    proposal: Proposal | None = None
    lookahead: FirstStage | None = None
    move: Move | None = None
    offspring: int = 1
    replacement: Estimator | None = None
    estimator: Estimator | None = None
    particle_noise: Callable[[jax.Array, int], PyTree] = prng.particle_keys
    ess_looks_ahead: bool = False
    quasi_random: bool = False

    @property
    def size(self) -> int:
        return self.num_particles * self.offspring


class Keys(NamedTuple):
    """A step's keys. Each phase has its own, so that no plug-in changes another's draws."""

    propose: jax.Array
    select: jax.Array
    move: jax.Array
    gradient: jax.Array


def step_keys(key: jax.Array) -> Keys:
    return Keys(*prng.split(key, len(Keys._fields)))


def keys_of(key: jax.Array, steps: StepModel) -> Keys:
    """Those of every step. `steps.data` has a row for each."""
    return jax.vmap(step_keys)(prng.fold_in(key, steps.data.t))


class Selection(NamedTuple):
    """Where each new particle starts from. The log-weights sum to one on average."""

    starts: Cloud
    ancestors: jax.Array
    resampled: jax.Array
    memory: Memory | None
    acceptance_rate: jax.Array | None
    ess: jax.Array | None = None


def particle_step(
    rules: StepRules, keys: Keys, step: StepModel, state: ParticleState | None
) -> tuple[ParticleState, StepInfo]:
    """One step. The first has no `state`, and so nothing to select or move."""
    if state is None:
        selection = _no_selection(rules)
    else:
        step = step._replace(cloud=cloud_of(state))
        selection = select_parents(rules, keys, step, state)
    starts = selection.starts
    particles, log_weights, log_fits, singular = mutate(rules, keys, step, starts)
    check_fits(
        2 * size_of((particles, log_weights)),
        f"A step that holds an old and a new cloud of {rules.size:,} particles",
        "Lower num_particles, or share the cloud among devices with batch.ShardedFilter.",
    )
    log_weights, log_increment, ess = normalize(log_weights)
    # After a failure the filter goes on as if that observation were missing.
    unweighed = stop_gradient(starts.log_weights)
    if rules.lookahead is not None or rules.replacement is not None:
        unweighed = jnp.nan_to_num(normalize(unweighed)[0], nan=-math.log(rules.size))
    log_weights = jnp.where(jnp.isfinite(log_increment), log_weights, unweighed)
    log_increment = jnp.where(log_increment == -jnp.inf, -jnp.inf, log_increment)
    if rules.ess_looks_ahead:
        ess = jnp.asarray(rules.size, ess.dtype) if selection.ess is None else selection.ess
    memory = None
    if rules.move is not None:
        made = starts.particles, particles, log_fits
        memory = tuple(remember(rules.move, selection.memory, step, *made))
    info = StepInfo(
        log_increment,
        ess,
        selection.resampled,
        status_of(log_increment),
        selection.ancestors,
        selection.acceptance_rate,
        singular,
    )
    return ParticleState(step.data.t, step.data.y, particles, log_weights, memory), info


def blank_cloud(size: int, step: StepModel, x: PyTree) -> ParticleState:
    """So many equally weighted copies of `x`."""
    particles = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), x)
    log_weights = jnp.full(size, -math.log(size), default_float())
    return ParticleState(step.data.t, step.data.y, particles, log_weights, None)


def _no_rate(rules: StepRules) -> jax.Array | None:
    reports = rules.move is not None and reports_acceptance(rules.move)
    return jnp.full((), jnp.nan, default_float()) if reports else None


def _no_selection(rules: StepRules) -> Selection:
    size = rules.size
    starts = Cloud(None, jnp.full(size, -math.log(size), default_float()))
    slots = jnp.arange(size, dtype=jnp.int32)
    return Selection(starts, slots, jnp.asarray(False), None, _no_rate(rules))


def look_ahead(rules: StepRules, step: StepModel, cloud: Cloud) -> tuple[Tilt | None, Any]:
    """`tilt_of` without derivatives, or two Nones if there is no look-ahead."""
    first_stage = rules.lookahead
    if first_stage is None:
        return None, None
    params = jax.tree.map(
        lambda a: stop_gradient(a) if isinstance(a, jax.Array) else a, step.params
    )
    fixed = step._replace(params=params, cloud=stop_gradient(step.cloud))
    tilt, tilts = tilt_of(first_stage, fixed, stop_gradient(cloud))
    return lambda x: stop_gradient(tilt(stop_gradient(x))), stop_gradient(tilts)


def select_parents(
    rules: StepRules, keys: Keys, step: StepModel, state: ParticleState
) -> Selection:
    """Resamples if the weights call for it, and then moves the particles."""
    size, threshold = rules.size, rules.ess_threshold
    slots = jnp.arange(size, dtype=jnp.int32)
    memory = None if rules.move is None else Memory(*move_memory(state))
    if threshold == 0 and rules.lookahead is None:
        return Selection(cloud_of(state), slots, jnp.asarray(False), memory, _no_rate(rules))

    chances = stop_gradient(state.log_weights)
    tilt, tilts = look_ahead(rules, step, cloud_of(state))
    ess = None
    if tilt is not None:
        tilted, log_scale, ess = normalize(chances + tilts)
        # A look-ahead that rules out every particle is ignored. A NaN from it is passed on.
        useless = log_scale == -jnp.inf
        chances = jnp.where(jnp.isfinite(log_scale), tilted, chances)
    resampled: Any = True
    if threshold < 1:
        resampled = jnp.exp(2 * chances).sum() * (threshold * size) > 1

    if (replacement := rules.replacement) is not None:
        starts, ancestors = branch(
            resampled,
            lambda: resample_by(replacement, keys.select, cloud_of(state), rules.resampler),
            lambda: (cloud_of(state), slots),
        )
        return Selection(starts, ancestors, jnp.asarray(resampled), None, None)

    def draw_ancestors() -> jax.Array:
        if rules.quasi_random:
            order = hilbert_order(state.particles)
            places = resample(
                rules.resampler, keys.select, take(chances, order), rules.num_particles
            )
            parents = take(order, places)
        else:
            parents = resample(rules.resampler, keys.select, chances, rules.num_particles)
        return jnp.repeat(parents, rules.offspring) if rules.offspring > 1 else parents

    # Only the ancestors pass through the branch, which would copy anything larger.
    ancestors = branch(resampled, draw_ancestors, lambda: slots)
    particles, rate = take(state.particles, ancestors), None
    if rules.move is not None and memory is not None:
        move, source = rules.move, Cloud(state.particles, chances)
        unmoved = particles, Memory(take(memory.each, ancestors), memory.shared)
        particles, memory, rate = branch(
            resampled,
            lambda: apply_move(move, keys.move, step, source, *unmoved, tilt),
            lambda: (*unmoved, _no_rate(rules)),
        )

    log_weights = jnp.full(size, -math.log(size), chances.dtype)
    if tilt is not None:
        tilts = take(tilts, ancestors) if rules.move is None else jax.vmap(tilt)(particles)
        untilt = jnp.where(tilts == -jnp.inf, -jnp.inf, log_scale - tilts)
        log_weights += jnp.where(useless, 0, untilt)
    if resampled is not True:
        log_weights = jnp.where(resampled, log_weights, state.log_weights)
    if tilt is not None:
        log_weights = jnp.where(jnp.isnan(log_scale), jnp.nan, log_weights)
    if rules.estimator is not None:
        carrier = inherited(rules.estimator, take(state.log_weights, ancestors), resampled)
        log_weights = attach(log_weights, carrier)
    starts = Cloud(particles, log_weights)
    return Selection(starts, ancestors, jnp.asarray(resampled), memory, rate, ess)


def mutate(
    rules: StepRules, keys: Keys, step: StepModel, starts: Cloud
) -> tuple[PyTree, jax.Array, jax.Array, jax.Array | None]:
    """Proposes and weighs: particles, unnormalised log-weights, log g, and the `_singular` flag."""
    estimator, first = rules.estimator, starts.particles is None
    proposal = rules.initial_proposal if first else rules.proposal
    by_density, count = False, len(starts.log_weights)

    def propose(key: Any, number: jax.Array, x_prev: PyTree) -> tuple[PyTree, jax.Array, Any]:
        nonlocal by_density
        key = Point(key, number, count, keys.select) if rules.quasi_random else key
        prior = step.prior(x_prev)

        def draw(pathwise: bool) -> tuple[PyTree, jax.Array]:
            if proposal is None:
                return draw_from_prior(key, prior, x_prev, pathwise)
            return draw_proposed(proposal, key, step._replace(pathwise=pathwise), prior, x_prev)

        x, log_ratio = draw(False)
        if estimator is None:
            return x, log_ratio, None
        if is_pathwise(estimator, prior, x, first):
            return *draw(True), None
        by_density = True
        x, log_ratio = stop_gradient((x, log_ratio))
        if first:
            log_ratio = attach(log_ratio, prior.log_prob(x))
        singular = is_singular(prior, x)
        return x, log_ratio, None if singular is False else singular

    sources = rules.particle_noise(keys.propose, count), jnp.arange(count, dtype=jnp.int32)
    particles, log_ratios, singular = jax.vmap(propose)(*sources, starts.particles)
    log_weights = starts.log_weights + log_ratios
    if estimator is not None and proposal is None and not by_density:
        log_weights -= _baseline(rules, starts.log_weights, log_ratios)
    observes = False
    if estimator is not None and by_density and not first:
        observes = observation_reads_previous(step, index(particles, 0))
        particles, scores = backward_scores(
            estimator, keys.gradient, step, starts, particles, observes
        )
        log_weights = attach(log_weights, scores)
    log_fits = jax.vmap(step.log_observation)(particles, starts.particles)
    log_weights += stop_gradient(log_fits) if observes else log_fits
    particles = jax.vmap(step.assimilate)(particles, starts.particles)
    return particles, log_weights, log_fits, None if singular is None else singular.any()


def _baseline(rules: StepRules, log_weights: jax.Array, log_ratios: jax.Array) -> jax.Array:
    """Zero, with the mean score of the discrete draws as its derivative.

    That mean is pure noise, and much of it would pass into the gradient. It is taken under the
    weights that the particles can expect, which a look-ahead has made about even.
    """
    expected = stop_gradient(log_weights) if rules.lookahead is None else 0
    return attach(jnp.zeros((), log_ratios.dtype), log_sum_exp(expected + log_ratios))
