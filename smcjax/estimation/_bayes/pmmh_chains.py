"""The chains of `pmmh`: their state, their start and their iteration."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import DTypeLike

from smcjax._core.jit import jit
from smcjax._core.trees import default_float, index, select
from smcjax._core.types import Flag, Integer, Key, Scalar
from smcjax._model.transform import Free
from smcjax._numerics import linalg, prng
from smcjax._plan.defaults import NOISELESS, PLAIN
from smcjax.estimation._bayes.chains import in_groups
from smcjax.estimation._bayes.kernel import Square, accept, propose, root, wanted_acceptance
from smcjax.estimation._bayes.pilot import (
    chain_starts,
    default_method,
    find_bulk,
)
from smcjax.estimation._bayes.target import (
    Counts,
    Points,
    Target,
)
from smcjax.filters._method import Method
from smcjax.filters._status import Status
from smcjax.filters.kalman._filter import Kalman
from smcjax.filters.twisted._filter import TWISTED

# In warm-up, iteration n has this over n as its weight in the moments, so late ones count most.
_WEIGHT = 1.5
# The pilot's moments count as so many iterations of warm-up, for each parameter.
_PILOT_WORTH = 30
# At iteration n, the walk's log-scale moves by this over √n times the error in the rate.
_GAIN = 2
# The adaptation of the walk's scale begins as if so many iterations had passed.
_DELAY = 10
# The least and the largest log-scale of the walk.
_LOG_SCALES = (-10, 1)
_KINDS: tuple[Method, ...] = PLAIN, TWISTED, Kalman(), NOISELESS


class _Chains(NamedTuple):
    """All that decides the rest of a run. Checkpoints hold this class's name."""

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


def blank_chains(num_chains: int, num_samples: int, width: int) -> _Chains:
    """Zeros, in the shapes of a checkpoint."""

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


def started_chains(
    key: Key, target: Target, num_chains: int, num_samples: int, progress: bool | None
) -> _Chains:
    """Chains at the draws of a short tempering run, which also fits their first proposal."""
    num_particles = kind = 0
    if target.method is None:
        method, (run, noise) = default_method("pmmh", key, target, progress)
        num_particles = getattr(method, "num_particles", 0)
        kind = (
            _KINDS.index(method)
            if method in _KINDS
            else list(map(type, _KINDS)).index(type(method))
        )
    else:
        run, noise = find_bulk("pmmh", key, target, progress)
    free = np.asarray(run.points.free)
    chains = blank_chains(num_chains, num_samples, free.shape[1])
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


def method_of(chains: _Chains, requested: Method | None) -> Method:
    """The filter that the chains began with."""
    method, count = requested or _KINDS[int(chains.kind)], int(chains.num_particles)
    return method._replace(num_particles=count) if count else method


def advance(
    key: Key, target: Target, chains: _Chains, stop: int, num_warmup: int, groups: int
) -> _Chains:
    """Runs the chains, in so many groups, until `stop` iterations are done."""

    def of_group(part: _Chains, members: np.ndarray) -> tuple[_Chains, None]:
        total = len(chains.accepted)
        return _advance(key, target, part, stop, num_warmup, members, total=total), None

    each = "accepted", "points", "kept_free", "kept_log_likelihoods"
    return in_groups(of_group, chains, groups, each, sums=("counts",))[0]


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
