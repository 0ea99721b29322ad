"""Particle marginal Metropolis-Hastings."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from smcjax._core.cores import on_all_cores
from smcjax._core.jit import jit
from smcjax._core.progress import Progress
from smcjax._core.trees import default_float, index, select
from smcjax._core.types import Data, Flag, Integer, Key, PyTree, Scalar
from smcjax._core.warnings import warn
from smcjax._model.data import as_series
from smcjax._model.model import Model
from smcjax._model.transform import Free
from smcjax._numerics import linalg, prng
from smcjax._storage.checkpoint import CheckpointLike, open_journal
from smcjax.estimation._arguments import check_call
from smcjax.estimation._bayes.chains import ByChain, by_chain, chain_sizes, groups_of, worst_mixed
from smcjax.estimation._bayes.kernel import Square, accept, propose, root, wanted_acceptance
from smcjax.estimation._bayes.pilot import (
    chain_starts,
    default_method,
    find_bulk,
    method_for_filtering,
)
from smcjax.estimation._bayes.prior import as_prior
from smcjax.estimation._bayes.target import (
    Counts,
    Points,
    Target,
    check_not_traced,
    identity_of,
    report_failures,
)
from smcjax.estimation._choice import PLAIN, TWISTED, as_reported, in_brief
from smcjax.filters._method import Method
from smcjax.filters._status import Status
from smcjax.filters.kalman._filter import Kalman

# The iterations between two chances to show progress and to save.
_PIECE = 25
# In warm-up, iteration n has the weight `_WEIGHT / (n + _PILOT_WORTH * P)` in the moments:
# late ones count most, and the pilot's fit is worth more, the more there is to estimate.
_WEIGHT, _PILOT_WORTH = 1.5, 30
# The walk's log-scale moves by `_GAIN / √(n + _DELAY)` times the error in the rate, within limits.
_GAIN, _DELAY, _LOG_SCALES = 2, 10, (-10, 1)


class ChainPosterior(ByChain):
    """What `pmmh` found: C chains of S draws, one chain after another. Warm-up is left out.

    It prints each parameter's split R-hat and effective sample size.

    Attributes:
        samples: Shaped like the parameters, with a leading axis (C × S,) on every leaf.
        log_weights: Their normalised log-weights, (C × S,), all equal.
        log_likelihoods: The filter's estimate that each draw was accepted with, (C × S,).
        acceptance_rate: That of each chain, (C,).
        method: The filter that was named, or else a `ParticleFilter` that suits the model.
        chosen_method: If no method was named, the one that gave the likelihood. Otherwise None.
    """

    log_likelihoods: Float[Array, " C*S"]
    acceptance_rate: Float[Array, " C"]
    method: Method
    chosen_method: Method | None = None

    def _totals(self) -> dict[str, object]:
        chosen = {"method chosen": in_brief(self.chosen_method)} if self.chosen_method else {}
        return super()._totals() | chosen

    def _arviz_groups(self) -> dict[str, dict[str, np.ndarray]]:
        estimates = {"log_likelihood_estimate": by_chain(self, self.log_likelihoods)}
        return super()._arviz_groups() | {"sample_stats": estimates}


_KINDS: tuple[Method, ...] = PLAIN, TWISTED, Kalman()


class _Chains(NamedTuple):
    """All that decides the rest of a run."""

    done: Integer
    points: Points
    # The proposal, which the chains share.
    mean: Free
    cov: Square
    log_scale: Scalar
    wanted_rate: Scalar
    # The size of the default filter, or 0 for the user's own.
    num_particles: Integer
    counts: Counts
    accepted: Int[Array, " C"]
    kept_free: Float[Array, "C S P"]
    kept_log_likelihoods: Float[Array, "C S"]
    # The place of the default filter in `_KINDS`.
    kind: Integer | np.int32 = np.int32(0)


_OF_EACH_CHAIN = "points", "accepted", "kept_free", "kept_log_likelihoods"


def pmmh(
    key: Key,
    model: Model,
    prior: PyTree,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
    num_samples: int = 2000,
    num_warmup: int = 500,
    num_chains: int = 4,
    progress: bool | None = None,
    checkpoint: CheckpointLike = None,
) -> ChainPosterior:
    """Samples the exact posterior, by Metropolis-Hastings on a filter's estimate of the likelihood.

    A short tempering run from the prior finds the starts. The chains then run side by side, on free
    real numbers mapped to the prior's support. They take turns at a random walk and at independent
    draws from a Student's t, both fitted during warm-up and then frozen. It warns if the chains
    disagree, and cannot be called under `jit`. Reference: Andrieu, Doucet and Holenstein (2010).

    Args:
        key: A JAX key.
        model: The model. Its transition needs no density.
        prior: Shaped like the parameters: a continuous distribution for each one to estimate, and
            a plain number for each one to hold.
        ys: The observations, with time on the leading axis (T,).
        method: An exact filter, or one whose likelihood is unbiased. By default `Kalman()` if
            the model is linear-Gaussian. Otherwise a pilot chooses a `TwistedFilter` or a
            `ParticleFilter`, with enough particles for a log-likelihood with a variance of about 1.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing.
        num_samples: The draws that are kept from each chain.
        num_warmup: The iterations before them, which tune the proposal.
        num_chains: The number of chains.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
        checkpoint: A folder or a `batch.Checkpoint`. The same call resumes from it exactly.

    Returns:
        A `ChainPosterior` with `num_chains * num_samples` draws.

    Raises:
        ValueError: No draw from the prior has a finite log-likelihood.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> prior = {"level_variance": smc.dist.LogNormal(7.0, 1.0), "observation_variance": 1.5e4}
        >>> found = smc.estimation.pmmh(key, model, prior, ys, smc.Kalman(), num_samples=500)
        >>> draws = found.samples["level_variance"]
        >>> draws.shape, bool(1000 < draws.mean() < 2000)
        ((2000,), True)
    """
    check_call("pmmh", key, model, method, "prior")
    series = as_series(ys, inputs, mask)
    check_not_traced("pmmh", key, prior, series)
    sizes = chain_sizes(num_samples, num_warmup, num_chains)
    num_samples, num_warmup, num_chains = sizes.values()
    target = Target(model, as_prior("pmmh", prior), series, method)
    journal = open_journal(checkpoint, "pmmh", identity_of(key, target, prior, checkpoint) | sizes)
    start_key, key = prng.split(key)
    chains = journal.restore(_blank(num_chains, num_samples, target.prior.transform.size))
    if chains is None:
        chains = _start(start_key, target, num_chains, num_samples, progress)
        journal.save(chains)
    used = method or _KINDS[int(chains.kind)]
    if int(chains.num_particles):
        used = used._replace(num_particles=int(chains.num_particles))
    # Iteration 0 only evaluates the starts.
    target, total = target._replace(method=used), 1 + num_warmup + num_samples
    work = getattr(used, "num_particles", 0) * len(series) * num_samples
    with Progress(progress, "pmmh", total, initial=int(chains.done), unit="iterations") as bar:
        for done in range(int(chains.done), total, _PIECE):
            stop = min(done + _PIECE, total)
            groups = groups_of(num_chains, work) if done > num_warmup else 1
            chains = _in_groups(key, target, chains, stop, num_warmup, groups)
            bar.update(
                stop - done, log_likelihood=np.mean(np.asarray(chains.points.log_likelihood))
            )
            journal.save(chains, force=stop == total)
    count = num_chains * num_samples
    free = np.asarray(chains.kept_free).reshape(count, -1)
    result = ChainPosterior(
        samples=target.prior.samples(free),
        log_weights=jnp.full(count, -math.log(count), default_float()),
        log_likelihoods=jnp.asarray(np.asarray(chains.kept_log_likelihoods).ravel()),
        acceptance_rate=jnp.asarray(np.asarray(chains.accepted) / num_samples, default_float()),
        method=method or method_for_filtering(start_key, target, free),
        chosen_method=None if method else as_reported(used),
    )
    report_failures("pmmh", chains.counts)
    _report_mixing(result)
    return result


def _blank(num_chains: int, num_samples: int, width: int) -> _Chains:
    def zeros(*shape: int, dtype: DTypeLike | None = None) -> Any:
        return np.zeros(shape, dtype or default_float())

    # The likelihood of a start is -inf until it is evaluated, so that the first estimate is kept.
    return _Chains(
        done=zeros(dtype=np.int32),
        points=Points(zeros(num_chains, width), zeros(num_chains), zeros(num_chains) - np.inf),
        mean=zeros(width),
        cov=zeros(width, width),
        log_scale=zeros(),
        wanted_rate=zeros(),
        num_particles=zeros(dtype=np.int32),
        counts=zeros(len(Status), dtype=np.int32),
        accepted=zeros(num_chains, dtype=np.int32),
        kept_free=zeros(num_chains, num_samples, width),
        kept_log_likelihoods=zeros(num_chains, num_samples),
    )


def _start(
    key: Key, target: Target, num_chains: int, num_samples: int, progress: bool | None
) -> _Chains:
    num_particles = kind = 0
    if target.method is None:
        method, (run, noise) = default_method("pmmh", key, target, progress)
        num_particles = getattr(method, "num_particles", 0)
        kind = list(map(type, _KINDS)).index(type(method))
    else:
        run, noise = find_bulk("pmmh", key, target, progress)
    free = np.asarray(run.points.free)
    chains = _blank(num_chains, num_samples, free.shape[1])
    starts = chain_starts(run, num_chains)
    found: dict[str, Any] = {
        "mean": free.mean(0),
        "cov": np.asarray(run.cov),
        "wanted_rate": np.asarray(wanted_acceptance(noise), default_float()),
        "num_particles": np.asarray(num_particles, np.int32),
        "kind": np.asarray(kind, np.int32),
        "counts": run.counts.astype(np.int32),
    }
    return chains._replace(points=chains.points._replace(free=starts), **found)


def _in_groups(
    key: Key, target: Target, chains: _Chains, stop: int, num_warmup: int, groups: int
) -> _Chains:
    """`_advance`, with a core for each group of chains. After warm-up they share nothing."""
    total = len(chains.accepted)
    if groups == 1:
        return _advance(key, target, chains, stop, num_warmup, np.arange(total), total=total)
    whole, members = jax.device_get(chains), np.arange(total).reshape(groups, -1)

    def advance(group: int) -> _Chains:
        own = {name: index(getattr(whole, name), members[group]) for name in _OF_EACH_CHAIN}
        part = whole._replace(counts=0 * whole.counts, **own)
        return jax.device_get(
            _advance(key, target, part, stop, num_warmup, members[group], total=total)
        )

    parts = on_all_cores(advance, groups)
    joined = {
        name: jax.tree.map(lambda *rows: np.concatenate(rows), *(getattr(p, name) for p in parts))
        for name in _OF_EACH_CHAIN
    }
    return parts[0]._replace(counts=sum((part.counts for part in parts), whole.counts), **joined)


@jit
def _advance(
    key: Key,
    target: Target,
    chains: _Chains,
    stop: int,
    num_warmup: int,
    members: Any,
    *,
    total: int,
) -> _Chains:
    """Runs these `members` of all the chains until `stop` iterations are done."""

    def iterate(chains: _Chains) -> _Chains:
        done, points = chains.done, chains.points
        propose_key, run_key, accept_key = prng.split(prng.fold_in(key, done), 3)
        independent = done % 2 == 0
        free, corrections = jax.vmap(propose, (0, 0, None, None, None, None))(
            prng.fold_in(propose_key, members),
            points.free,
            chains.mean,
            root(chains.cov),
            chains.log_scale,
            independent,
        )
        candidates, counts = target.evaluate(
            run_key, jnp.where(done == 0, points.free, free), members
        )
        gains = jax.tree.map(jnp.subtract, candidates, points)
        log_ratios = gains.log_prior + gains.log_likelihood + corrections
        every = jnp.zeros(total, log_ratios.dtype).at[members].set(log_ratios)
        accepted, chances = index(accept(accept_key, every), members)
        points = select(accepted, candidates, points)
        warming = done <= num_warmup
        # During warm-up the first place is written over and over.
        place = jnp.maximum(done - num_warmup - 1, 0)
        chains = chains._replace(
            done=done + 1,
            points=points,
            counts=chains.counts + counts,
            accepted=chains.accepted + (accepted & ~warming).astype(jnp.int32),
            kept_free=chains.kept_free.at[:, place].set(points.free),
            kept_log_likelihoods=chains.kept_log_likelihoods.at[:, place].set(
                points.log_likelihood
            ),
        )
        return _adapt(chains, chances.mean(), warming, ~independent)

    return jax.lax.while_loop(lambda chains: chains.done < stop, iterate, chains)


def _adapt(chains: _Chains, rate: Scalar, warming: Flag, walked: Flag) -> _Chains:
    """Moves the proposal towards the chains' pooled moments and the wanted acceptance rate."""
    free, done = chains.points.free, chains.done.astype(rate.dtype)
    share = jnp.where(warming, _WEIGHT / (done + _PILOT_WORTH * free.shape[1]), 0)
    offsets = free - chains.mean[None]
    cov = linalg.matmul(offsets.T, offsets) / len(free)
    push = jnp.where(warming & walked, (rate - chains.wanted_rate) * (done + _DELAY) ** -0.5, 0)
    return chains._replace(
        mean=chains.mean + share * offsets.mean(0),
        cov=chains.cov + share * (cov - chains.cov),
        log_scale=jnp.clip(chains.log_scale + _GAIN * push, *_LOG_SCALES),
    )


def _report_mixing(result: ChainPosterior) -> None:
    if not np.isfinite(result.log_likelihoods).all():
        warn(
            "A chain of pmmh was still at a log-likelihood of -inf after warm-up, so its draws are "
            "not from the posterior. Give the filter more particles."
        )
        return
    if mixed := worst_mixed(result):
        warn(
            f"pmmh's chains have not mixed: {mixed}, and "
            f"{np.mean(result.acceptance_rate):.0%} of the proposals were accepted. Below 10%, "
            "give the filter more particles or a proposal. Otherwise raise num_warmup and "
            "num_samples, or, for a posterior with several modes, use smcjax.estimation.temper."
        )
