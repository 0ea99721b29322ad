"""SMC²: the posterior and the evidence after each observation."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from smcjax._core.checks import fraction, whole_number
from smcjax._core.devices import check_devices
from smcjax._core.progress import Progress
from smcjax._core.trees import default_float
from smcjax._core.types import Data, Key, PyTree, Scalar
from smcjax._core.warnings import warn
from smcjax._model.data import as_series, from_series
from smcjax._model.model import Model
from smcjax._numerics import prng
from smcjax._plan.defaults import Need, as_named
from smcjax._plan.traits import traits_of
from smcjax._storage.checkpoint import CheckpointLike, open_journal
from smcjax._tasks.arguments import check_call
from smcjax.estimation._bayes import stages
from smcjax.estimation._bayes.filters import Fleet, filter_until
from smcjax.estimation._bayes.posterior import NAN_ADVICE, SequentialPosterior, failure_advice
from smcjax.estimation._bayes.smc2_moves import take_in
from smcjax.estimation._bayes.smc2_run import (
    _Run,
    begin,
    is_uneven,
    stream,
    with_particles,
)
from smcjax.estimation._bayes.target import Target, checked_target, identity_of
from smcjax.filters._method import Method, check_on_line, num_shards
from smcjax.filters._status import Status, first_failure, status_of
from smcjax.filters.kalman._filter import Kalman
from smcjax.filters.particle._filter import ParticleFilter

_FIRST_PARTICLES = 64
_PIECE = 100  # The most steps between two chances to show progress and to save.
_BADLY_MOVED = 0.2  # It warns if the moves change a smaller share of the draws.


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
    series = as_series(ys, inputs, mask, "smc2")
    size, most = (
        whole_number("num_samples", num_samples, 4),
        whole_number("max_particles", max_particles),
    )
    if (threshold := fraction("ess_threshold", ess_threshold)) in (0, 1):
        raise ValueError("smc2's ess_threshold must lie strictly between 0 and 1.")
    target = checked_target("smc2", key, model, prior, ys, series, as_named(method), Need.MOMENTS)
    options = {"num_samples": size, "ess_threshold": threshold, "max_particles": most}
    journal = open_journal(
        checkpoint, "smc2", identity_of(key, target, prior, method, checkpoint) | options
    )
    run_key, free = stages.draw_from_prior(key, 0, target.prior, size=size)
    fleet = Fleet(target._replace(method=_first_method(key, target)), _devices(devices, size))
    run = begin(
        fleet, filter_until(fleet, run_key, free, np.int32(0)), stages.first_covariances(free)
    )
    run, length = journal.restore(run) or run, len(series)
    with Progress(progress, "smc2", length, initial=int(run.t), unit="observations") as bar:
        while (t := int(run.t)) < length:
            fleet, run = with_particles(fleet, int(run.num_particles)), jax.device_get(run)
            rate, gain = math.nan, 0.0
            # After a failure every fresh filter would fail too, so the draws stay as they are.
            if is_uneven(run, threshold) and np.isfinite(run.rows.increment).all():
                fleet, run, rate, gain = take_in(
                    fleet, prng.fold_in(key, t + 1), run, threshold, most
                )
            run = stream(fleet, run_key, run, threshold, min(t + _PIECE, length), rate, gain)
            bar.update(int(run.t) - t, particles=int(run.num_particles))
            journal.save(run, force=int(run.t) == length)
    result = from_series(_result(with_particles(fleet, int(run.num_particles)).target, run), series)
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
