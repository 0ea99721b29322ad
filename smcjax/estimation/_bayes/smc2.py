"""SMC²: the posterior and the evidence after each observation."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from smcjax._core.checks import fraction, whole_number
from smcjax._core.devices import check_devices
from smcjax._core.jit import jit
from smcjax._core.labels import labelled, labels_of
from smcjax._core.memory import check_fits, size_of
from smcjax._core.progress import Progress
from smcjax._core.trees import default_float, select, take
from smcjax._core.types import Data, Flag, Integer, Key, LogWeights, PyTree, Scalar
from smcjax._core.warnings import warn
from smcjax._model.data import as_series
from smcjax._model.model import Model
from smcjax._numerics import prng
from smcjax._numerics.weights import normalize, weighted_mean, weighted_moments
from smcjax._storage.checkpoint import CheckpointLike, open_journal
from smcjax.estimation._arguments import check_call
from smcjax.estimation._bayes import stages
from smcjax.estimation._bayes.filters import Filters, Fleet, filter_until
from smcjax.estimation._bayes.posterior import NAN_ADVICE, SequentialPosterior, failure_advice
from smcjax.estimation._bayes.prior import as_prior
from smcjax.estimation._bayes.target import Points, Target, check_not_traced, identity_of
from smcjax.estimation._choice import traits_of
from smcjax.filters._method import Method, check_on_line, num_shards, state_moments
from smcjax.filters._status import Status, first_failure, status_of
from smcjax.filters.kalman._filter import Kalman
from smcjax.filters.particle._filter import ParticleFilter

_FIRST_PARTICLES = 64
_PIECE = 100  # The most steps between two chances to show progress and to save.
_FEWEST_MOVES, _MOST_MOVES, _MOVES_PER_PARAMETER = 2, 10, 2
_WELL_MOVED, _BADLY_MOVED = 0.7, 0.2  # Shares of the draws: to end the moves, and to warn.
_DOUBTFUL_RATE = 0.35  # With a lower acceptance rate the filter's noise is measured.
_MOST_VARIANCE, _GROWTH = 1.0, 4  # With more in the log-likelihood, particles grow by this factor.
_QUARTILE_RANGE = 1.35  # That of a normal, in standard deviations.
_MOST_STAGES = 1000  # For one observation.


class NestedPosterior(SequentialPosterior):
    """What `smc2` found. It has the fields of a `SequentialPosterior`, and these.

    Attributes:
        log_evidences: log p(y_≤t), the mean of the likelihood under the prior, (T,).
        log_evidence: The last of those.
        num_particles: The state particles of each draw after each step, (T,). 0 if exact.
        acceptance_rate: That of the moves at each step, (T,). NaN where there were none.
        method: The filter, with the particles that it had in the end.
    """

    log_evidences: Float[Array, " T"]
    log_evidence: Scalar
    num_particles: Int[Array, " T"]
    acceptance_rate: Float[Array, " T"]
    method: Method

    def _totals(self) -> dict[str, object]:
        totals = super()._totals()
        totals["log_evidence"] = totals.pop("log_likelihood")
        return totals | (
            {"num_particles": int(self.num_particles[-1])} if self.num_particles[-1] else {}
        )


class _Rows(NamedTuple):
    """What is kept of each step."""

    mean: PyTree
    variance: PyTree
    draws_mean: PyTree
    draws_variance: PyTree
    ess: Scalar
    increment: Scalar
    rate: Scalar
    num_particles: Integer
    saw_nan: Flag


class _Run(NamedTuple):
    """All that decides the rest of a run. `log_weights` lack `filters.last`, that of step `t`."""

    t: Integer
    filters: Filters
    log_weights: LogWeights
    rows: _Rows
    num_particles: Integer
    # The moves' last covariances and log-scale, and the least share of the draws that they moved.
    covs: Float[Array, "2 P P"]
    log_scale: Scalar
    moved: Scalar


def smc2(
    key: Key,
    model: Model,
    prior: PyTree,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
    num_samples: int = 1024,
    ess_threshold: float = 0.5,
    max_particles: int = 4096,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
    checkpoint: CheckpointLike = None,
) -> NestedPosterior:
    """Gives the exact posterior and the evidence after each observation, as the draws grow.

    Each draw of the parameters has its own filter, whose predictions weigh it. When the weights
    grow uneven, the draws are resampled and take Metropolis-Hastings moves, for which filters are
    run afresh. An observation that says too much at once is taken in by powers. If noise makes the
    moves fail, the filters get four times the particles. It cannot be called under `jit`.
    Reference: Chopin, Jacob and Papaspiliopoulos (2013).

    Args:
        key: A JAX key.
        model: The model. Its transition needs no density.
        prior: As for `pmmh`.
        ys: The observations, with time on the leading axis (T,).
        method: The filter to start with: exact or unbiased, and on-line. By default `Kalman()` if
            the model is linear-Gaussian, and otherwise `ParticleFilter(64)`.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing.
        num_samples: The number S of draws.
        ess_threshold: The draws move when fewer than this share of them are effective.
        max_particles: A filter's particles are not raised beyond this.
        devices: Those of this process to share the draws among. Their number must divide S. By
            default, as many as do.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
        checkpoint: A folder or a `batch.Checkpoint`. The same call resumes from it exactly.

    Returns:
        A `NestedPosterior`.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> prior = {"level_variance": smc.dist.LogNormal(7.0, 1.0), "observation_variance": 1.5e4}
        >>> found = smc.estimation.smc2(key, model, prior, ys)
        >>> found.params_mean["level_variance"].shape, round(float(found.log_evidence))
        ((100,), -642)
    """
    check_call("smc2", key, model, method, "prior")
    series = as_series(ys, inputs, mask)
    check_not_traced("smc2", key, prior, series)
    size, most = (
        whole_number("num_samples", num_samples, 4),
        whole_number("max_particles", max_particles),
    )
    if (threshold := fraction("ess_threshold", ess_threshold)) in (0, 1):
        raise ValueError("smc2's ess_threshold must lie strictly between 0 and 1.")
    target = Target(model, as_prior("smc2", prior), series, method)
    options = {"num_samples": size, "ess_threshold": threshold, "max_particles": most}
    journal = open_journal(
        checkpoint, "smc2", identity_of(key, target, prior, checkpoint) | options
    )
    run_key, free = stages.draw_from_prior(key, 0, target.prior, size=size)
    fleet = Fleet(target._replace(method=_first_method(key, target)), _devices(devices, size))
    run = _begin(
        fleet, filter_until(fleet, run_key, free, np.int32(0)), stages.first_covariances(free)
    )
    run, length = journal.restore(run) or run, len(series)
    with Progress(progress, "smc2", length, initial=int(run.t), unit="observations") as bar:
        while (t := int(run.t)) < length:
            fleet, run = _with_particles(fleet, int(run.num_particles)), jax.device_get(run)
            rate, gain = math.nan, 0.0
            # After a failure every fresh filter would fail too, so the draws stay as they are.
            if _is_uneven(run, threshold) and np.isfinite(run.rows.increment).all():
                saw_nan = run.rows.saw_nan | (
                    (np.arange(length) == t) & np.isnan(run.filters.last).any()
                )
                run = run._replace(rows=run.rows._replace(saw_nan=saw_nan))
                fleet, run, rate, gain = _take_in(
                    fleet, prng.fold_in(key, t + 1), run, threshold, most
                )
            run = _stream(fleet, run_key, run, threshold, min(t + _PIECE, length), rate, gain)
            bar.update(int(run.t) - t, particles=int(run.num_particles))
            journal.save(run, force=int(run.t) == length)
    result = labelled(
        _result(_with_particles(fleet, int(run.num_particles)).target, run), labels_of(series)
    )
    _report(result, run)
    return result


def _first_method(key: Key, target: Target) -> Method:
    assert isinstance(target.model, Model) and target.series is not None
    if target.method is None:
        traits = traits_of(target.model, target.prior.params(target.prior.draw(key)), target.series)
        return Kalman() if traits.linear_gaussian else ParticleFilter(_FIRST_PARTICLES)
    check_on_line(target.method)
    if num_shards(target.method) > 1:
        raise ValueError("smc2 shares its draws among devices itself. Pass a plain ParticleFilter.")
    return target.method


def _devices(devices: Sequence[jax.Device] | None, size: int) -> tuple[jax.Device, ...]:
    local = jax.local_devices()
    if (chosen := check_devices(devices)) is None:
        return tuple(local[: max(count for count in range(1, len(local) + 1) if size % count == 0)])
    if size % len(chosen) or not set(chosen) <= set(local):
        raise ValueError(
            f"smc2's devices must belong to this process, and their number, {len(chosen)}, must "
            f"divide num_samples, {size}."
        )
    return chosen


def _with_particles(fleet: Fleet, count: int) -> Fleet:
    method = fleet.target.method
    if method is None or getattr(method, "num_particles", count) == count:
        return fleet
    return fleet._replace(target=fleet.target._replace(method=method._replace(num_particles=count)))


def _possible(log_likelihoods: Any) -> Any:
    """NaN counts as impossible. It takes arrays of NumPy and of JAX."""
    xp = log_likelihoods.__array_namespace__()
    return xp.where(log_likelihoods < np.inf, log_likelihoods, -np.inf)


def _is_uneven(run: _Run, threshold: float) -> bool:
    log_weights = np.asarray(run.log_weights + _possible(run.filters.last), float)
    if log_weights.max() == -np.inf:
        return False
    weights = np.exp(log_weights - log_weights.max())
    return bool(weights.sum() ** 2 < threshold * len(weights) * (weights @ weights))


def _row(fleet: Fleet, run: _Run, rate: Any, gain: Any) -> tuple[LogWeights, _Rows]:
    """The weights that take in step `t`, and its row. After moves, `gain` is its increment."""
    target, last = fleet.target, run.filters.last
    assert isinstance(target.model, Model)
    added = jnp.where(jnp.isnan(rate), _possible(last), 0)
    log_weights, increment, ess = normalize(run.log_weights + added)
    # An observation that no draw explains is skipped.
    log_weights = jnp.where(increment > -jnp.inf, log_weights, run.log_weights)
    is_nan = jnp.isnan(last) & (run.log_weights > -jnp.inf)
    increment = jnp.where((increment == -jnp.inf) & is_nan.any(), jnp.nan, increment)
    means, variances = jax.vmap(lambda state: state_moments(state, target.model))(run.filters.state)  # type: ignore[arg-type]
    mean, between = weighted_moments(log_weights, means)
    variance = jax.tree.map(jnp.add, between, weighted_mean(log_weights, variances))
    draws = weighted_moments(
        log_weights, jax.vmap(target.prior.transform.from_free)(run.filters.free)
    )
    rate = jnp.asarray(rate, ess.dtype)
    return log_weights, _Rows(
        mean, variance, *draws, ess, gain + increment, rate, run.num_particles, is_nan.any()
    )


@jit
def _begin(fleet: Fleet, filters: Filters, covs: Any) -> _Run:
    size, length = len(filters.free), len(fleet.target.series or ())
    count = jnp.int32(getattr(fleet.target.method, "num_particles", 0))
    equal, zero = jnp.full_like(filters.last, -math.log(size)), jnp.zeros((), filters.last.dtype)
    run = _Run(jnp.int32(0), filters, equal, None, count, covs, zero, zero + 1)  # type: ignore[arg-type]
    like = jax.eval_shape(lambda: _row(fleet, run, zero, zero)[1])
    return run._replace(rows=jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), like))


@jit
def _stream(
    fleet: Fleet, key: Key, run: _Run, threshold: float, stop: int, rate: float, gain: float
) -> _Run:
    """Takes in step `t`, and those after it until `stop` or until one makes the weights uneven."""
    first, length, size = run.t, len(run.rows.ess), len(run.log_weights)

    def goes_on(run: _Run) -> Flag:
        ess = normalize(run.log_weights + _possible(run.filters.last))[2]
        return (run.t == first) | ((run.t < stop) & ~((ess > 0) & (ess < threshold * size)))

    def advance(run: _Run) -> _Run:
        moves = select(run.t == first, (rate, gain), (jnp.nan, 0.0))
        log_weights, row = _row(fleet, run, *moves)
        row = row._replace(saw_nan=row.saw_nan | run.rows.saw_nan[run.t])
        rows = jax.tree.map(lambda table, new: table.at[run.t].set(new), run.rows, row)
        # The step after the last is thrown away.
        filters = fleet.step(key, jnp.minimum(run.t + 1, length - 1), run.filters.free, run.filters)
        return run._replace(t=run.t + 1, filters=filters, log_weights=log_weights, rows=rows)

    return jax.lax.while_loop(goes_on, advance, run)


def _take_in(
    fleet: Fleet, key: Key, run: _Run, threshold: float, most: int
) -> tuple[Fleet, _Run, float, float]:
    """Takes in step `t` with moves. Also gives their acceptance rate, and the step's increment."""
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
            fleet = _with_particles(fleet, count)
            filters = filter_until(fleet, keys[1], run.filters.free, run.t)
            ratios = np.where(
                old > -np.inf, _total(filters) - np.where(old > -np.inf, old, 0), -np.inf
            )
            run = run._replace(filters=filters, log_weights=ratios, num_particles=np.int32(count))  # type: ignore[arg-type]
            run, rate, _, _ = _stage(fleet, key, 1, run, 1.0, 0.0)
    return fleet, run, rate, gain


def _total(filters: Filters) -> np.ndarray:
    return _possible(np.asarray(filters.before) + np.asarray(filters.last))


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
    log_prior = jax.vmap(prior.log_density)(filters.free) + _possible(filters.before)
    return Points(filters.free, log_prior, _possible(filters.last))


def _result(target: Target, run: _Run) -> NestedPosterior:
    prior, rows = target.prior, jax.device_put(run.rows)
    totals = jnp.asarray(np.cumsum(np.asarray(rows.increment, float)), default_float())
    status, failed_at = first_failure(
        status_of(rows.increment), jnp.arange(len(totals), dtype=jnp.int32)
    )
    assert target.method is not None
    return NestedPosterior(
        samples=prior.samples(run.filters.free),
        log_weights=jnp.asarray(run.log_weights),
        mean=rows.mean,
        variance=rows.variance,
        params_mean=prior.stacked(rows.draws_mean),
        params_variance=prior.stacked_spread(rows.draws_variance),
        ess=rows.ess,
        log_likelihood=totals[-1],
        log_likelihood_increments=rows.increment,
        status=status,
        failed_at=failed_at,
        log_evidences=totals,
        log_evidence=totals[-1],
        num_particles=rows.num_particles,
        acceptance_rate=rows.rate,
        method=target.method,
    )


def _report(result: NestedPosterior, run: _Run) -> None:
    if result.status != Status.OK:
        advice = failure_advice(result.status)
        warn(f"smc2 failed at step {int(result.failed_at)}, and made no move after it: {advice}")
    elif np.any(run.rows.saw_nan):
        first = int(np.argmax(run.rows.saw_nan))
        warn(f"In smc2, the model gave NaN for some draws, first at step {first}. {NAN_ADVICE}")
    elif run.moved < _BADLY_MOVED:
        warn(
            f"At one step, smc2's moves changed only {float(run.moved):.0%} of the draws, so many "
            "were copies and the evidence may be far off. Start with more particles, raise "
            "max_particles, or give the filter a proposal."
        )
