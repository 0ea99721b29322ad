"""A population carried from the prior to the posterior, through powers of the likelihood."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from smcjax._core.jit import jit
from smcjax._core.progress import Progress
from smcjax._core.trees import default_float, index, select, take
from smcjax._core.types import Ancestors, Flag, Integer, Key, LogWeights, Scalar
from smcjax._model.transform import Free
from smcjax._numerics import prng
from smcjax._numerics.weights import normalize
from smcjax.estimation._bayes.kernel import Square, accept, mean_and_covariance, propose, root
from smcjax.estimation._bayes.prior import Prior
from smcjax.estimation._bayes.target import (
    Points,
    Population,
    Target,
    evaluate,
)
from smcjax.filters._status import Status
from smcjax.resampling._schemes import resample, systematic

_MOST_STAGES = 1000
# The most rounds of drawing from the prior.
_MOST_ROUNDS = 16
# The prior is drawn from until this share of the population is possible.
_POSSIBLE_SHARE = 0.25
# The least rise in the temperature that is considered.
_LEAST_RISE = 1e-36
# So many bisections, on the log scale, find the next temperature.
_BISECTIONS = 24
_ROUNDING = 1e-6  # A rise within this share of what remains is all of it.
_WELL_MOVED = 0.9  # A stage may end once this share of the points has moved.
_MEMORY = 0.03  # The correlation that a stage may leave, beyond two of its standard errors.
# A noisy walk's rate to aim at, and its least log-scale: noise refuses even the shortest step.
_NOISY_WALK = (0.15, -2.0)
# An exact walk's acceptance rate to aim at, and its least log-scale.
_EXACT_WALK = (0.25, -30.0)
_GAIN = 2  # The log-scale moves by this times the error in that rate.


class Tempered(NamedTuple):
    """The population at the posterior, equally weighted, and how it got there."""

    points: Points
    log_evidence: float
    temperatures: list[float]
    acceptance_rates: list[float]
    # The share of the points that the last stage's moves changed.
    moved: float
    counts: Int[np.ndarray, " statuses"]
    cov: Square


class _Fits(NamedTuple):
    """A normal fit to each half of the population, and the fit that each point is moved by.

    That is the other half's: a proposal fitted to the points that it moves biases the evidence.
    """

    means: Float[Array, "2 P"]
    factors: Float[Array, "2 P P"]
    covs: Float[Array, "2 P P"]
    second: Bool[Array, " N"]


def run_stages(
    task: str,
    key: Key,
    target: Target,
    size: int,
    ess_threshold: float,
    num_moves: range,
    bar: Progress,
) -> Tempered:
    """Tempers `size` points. A stage makes one of `num_moves` moves, more while they still help."""
    points, counts, log_evidence = _from_prior(task, key, target, size)
    noisy, equal = (
        hasattr(target.method, "num_particles"),
        np.full(size, -math.log(size), default_float()),
    )
    temperatures, rates, log_scale, covs = [0.0], [], 0.0, first_covariances(points.free)
    while temperatures[-1] < 1:
        if len(temperatures) > _MOST_STAGES:
            raise RuntimeError(
                f"{task} did not get from the prior to the posterior in {_MOST_STAGES} stages. "
                "Look for a likelihood without an upper bound, or narrow the prior."
            )
        stage, remaining = np.int32(len(temperatures)), 1 - temperatures[-1]
        ancestors, fits, rise, gain = reweigh(
            key, stage, points, equal, covs, remaining, ess_threshold
        )
        points = index(jax.device_get(points), np.asarray(ancestors))
        temperatures.append(raised(temperatures[-1], float(rise)))
        log_evidence, covs = log_evidence + float(gain), fits.covs
        before, moved, total = np.asarray(points.log_likelihood, float), np.zeros(size, bool), 0.0
        for move in range(1, num_moves.stop):
            keys, candidates, corrections = propose_moves(key, stage, move, points, fits, log_scale)
            candidates, found = evaluate(target, keys[0], candidates)
            points, accepted = accept_moves(
                keys[1], points, candidates, corrections, temperatures[-1]
            )
            accepted, counts = np.asarray(accepted), counts + np.asarray(found)
            moved, total = moved | accepted, total + accepted.mean()
            log_scale = tuned_scale(log_scale, accepted, move, noisy)
            if move in num_moves and moved.mean() > _WELL_MOVED and _has_forgotten(before, points):
                break
        rates.append(total / move)
        bar.update(temperature=temperatures[-1], acceptance=rates[-1])
    cov = fits.covs.mean(0)
    return Tempered(points, log_evidence, temperatures, rates, moved.mean(), counts, cov)


def raised(temperature: float, rise: float) -> float:
    return 1.0 if rise >= (1 - temperature) * (1 - _ROUNDING) else temperature + rise


def tuned_scale(log_scale: float, accepted: np.ndarray, move: int, noisy: bool) -> float:
    """The walk's next log-scale, given which points this `move` changed."""
    wanted, least = _NOISY_WALK if noisy else _EXACT_WALK
    walked = accepted[~_independent(len(accepted), move)].mean()
    return float(np.clip(log_scale + _GAIN * (walked - wanted), least, 1))


def _has_forgotten(before: np.ndarray, points: Points) -> bool:
    """Whether the log-likelihoods, which decide the next weights, have little memory left."""
    old, new = (a - a.mean() for a in (before, np.asarray(points.log_likelihood, float)))
    allowed = _MEMORY + 2 / math.sqrt(len(old))
    return bool(old @ new <= allowed * math.sqrt((old @ old) * (new @ new)))


def _from_prior(task: str, key: Key, target: Target, size: int) -> tuple[Points, np.ndarray, float]:
    """Draws from the prior, the count of each `Status`, and the log of the share that was kept.

    If few draws are possible, more are made, and the possible ones are kept first.
    """
    rounds, counts = [], np.zeros(len(Status), int)
    for number in range(_MOST_ROUNDS):
        run_key, free = draw_from_prior(key, number, target.prior, size=size)
        points, found = evaluate(target, run_key, free)
        rounds.append(jax.device_get(points))
        counts += np.asarray(found)
        possible = np.concatenate([each.log_likelihood > -np.inf for each in rounds])
        if possible.sum() >= _POSSIBLE_SHARE * size:
            break
    if not possible.any():
        raise ValueError(
            f"{task} cannot start: of {len(possible)} draws from the prior, {counts[Status.NAN]} "
            "gave a log-likelihood of NaN and the others -inf. Run smcjax.filter, or your "
            "function, at likely values to see the cause; then fix the model, or move the prior."
        )
    kept = np.sort(np.argsort(~possible, kind="stable")[:size])
    points = jax.tree.map(lambda *parts: np.concatenate(parts)[kept], *rounds)
    return points, counts, math.log(possible.mean() / possible[kept].mean())


@jit
def draw_from_prior(key: Key, number: int, prior: Prior, *, size: int) -> tuple[Key, Population]:
    run_key, draw_key = prng.split(prng.fold_in(prng.fold_in(key, 0), number))
    return run_key, jax.vmap(prior.draw_free)(prng.split(draw_key, size))


def first_covariances(free: Population) -> ArrayLike:
    """A covariance for each half to start from, which heavy tails do not inflate."""
    low, high = np.quantile(np.asarray(free), [0.16, 0.84], axis=0)
    variances = np.where(high > low, ((high - low) / 2) ** 2, 1)
    return np.stack([np.diag(variances)] * 2).astype(free.dtype)


@jax.jit
def reweigh(
    key: Key,
    stage: Integer,
    points: Points,
    before: LogWeights,
    covs: Array,
    remaining: Scalar,
    ess_threshold: Scalar,
) -> tuple[Ancestors, _Fits, Scalar, Scalar]:
    """Raises the temperature as far as the threshold allows, and draws ancestors.

    `before` are the points' log-weights. Also gives the rise, and that of the log-evidence.
    """
    (size, width), peak = points.free.shape, points.log_likelihood.max()
    shifted = points.log_likelihood - peak

    def weighed(rise: Scalar) -> tuple[LogWeights, Scalar, Scalar]:
        return normalize(before + jnp.where(shifted > -jnp.inf, rise * shifted, -jnp.inf))

    wanted = ess_threshold * (shifted > -jnp.inf).sum(dtype=shifted.dtype)

    def halve(_: Integer, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (ends[0] + ends[1]) / 2
        enough = weighed(jnp.exp(middle))[2] >= wanted
        return jnp.where(enough, middle, ends[0]), jnp.where(enough, ends[1], middle)

    # On the log scale: under a diffuse prior the first rises are tiny.
    ends = jnp.log(jnp.array([_LEAST_RISE, remaining], shifted.dtype))
    rise = jnp.exp(jax.lax.fori_loop(0, _BISECTIONS, halve, (ends[0], ends[1]))[0])
    rise = jnp.where(weighed(remaining)[2] >= wanted, remaining, rise)
    log_weights, log_total, _ = weighed(rise)
    # Resampling keeps the order, so relatives stay in one half.
    first = jnp.arange(size) < size // 2

    def fit(half: Bool[Array, " N"], last: Square) -> tuple[Free, Square]:
        own = jnp.where(half, log_weights, -jnp.inf)
        own, _, ess = normalize(jnp.where(own.max() > -jnp.inf, own, log_weights))
        mean, cov = mean_and_covariance(jnp.exp(own), points.free)
        # A little of the last fit keeps a few survivors from giving a flat one.
        share = jnp.minimum(1, (width / ess) ** 2 / 2)
        return mean, (1 - share) * cov + share * last

    means, covs = jax.vmap(fit)(jnp.stack([first, ~first]), covs)
    ancestors = resample(systematic, prng.fold_in(prng.fold_in(key, stage), 0), log_weights, size)
    fits = _Fits(means, jax.vmap(root)(covs), covs, take(first, ancestors))
    return ancestors, fits, rise, rise * peak + log_total


def _independent(size: int, move: Integer | int) -> Any:
    """The points that get an independent proposal: each has one at every second move."""
    return (np.arange(size, dtype=np.int32) + move) % 2 == 0


@jax.jit
def propose_moves(
    key: Key, stage: Integer, move: Integer, points: Points, fits: _Fits, log_scale: Scalar
) -> tuple[tuple[Key, Key], Population, Float[Array, " N"]]:
    own, run_key, accept_key = prng.split(prng.fold_in(prng.fold_in(key, stage), move), 3)
    size = len(points.free)

    def one(key: Key, free: Free, second: Flag, independent: Flag) -> tuple[Free, Scalar]:
        both = jax.vmap(propose, (None, None, 0, 0, None, None))(
            key, free, fits.means, fits.factors, log_scale, independent
        )
        return jax.tree.map(lambda pair: jnp.where(second, pair[1], pair[0]), both)

    keys = prng.particle_keys(own, size)
    candidates, corrections = jax.vmap(one)(
        keys, points.free, fits.second, _independent(size, move)
    )
    return (run_key, accept_key), candidates, corrections


@jax.jit
def accept_moves(
    key: Key,
    points: Points,
    candidates: Points,
    corrections: Float[Array, " N"],
    temperature: Scalar,
) -> tuple[Points, Bool[Array, " N"]]:
    gains = jax.tree.map(jnp.subtract, candidates, points)
    accepted, _ = accept(key, gains.log_prior + temperature * gains.log_likelihood + corrections)
    return select(accepted, candidates, points), accepted
