"""The chains of `particle_gibbs`: their state, their start and their iteration."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from smcjax._core.jit import UserCode, jit
from smcjax._core.memory import check_fits, size_of
from smcjax._core.trees import check_returned, default_float, flatten, index, select
from smcjax._core.types import Integer, Key, Params, PyTree
from smcjax._model.data import stack_steps
from smcjax._model.model import Model
from smcjax._model.step import StepModel, check_density
from smcjax._model.transform import Free
from smcjax._numerics import linalg, prng
from smcjax.estimation._bayes.chains import in_groups
from smcjax.estimation._bayes.conditional import Path, sweep
from smcjax.estimation._bayes.given_path import holding_noise, holding_path, walk
from smcjax.estimation._bayes.kernel import root
from smcjax.estimation._bayes.pilot import chain_starts, find_bulk
from smcjax.estimation._bayes.target import Target
from smcjax.filters._status import Status
from smcjax.filters.particle._filter import ParticleFilter

Update: TypeAlias = Callable[[Key, Params, Path], Params]

_PILOT_PARTICLES = 64  # At the least.
PIECE = 50  # The iterations between two chances to show progress and to save.
# The steps of a walk for each parameter: with the path held, and with the noise held.
_STEPS_EACH = (4, 2)
# The most steps of a walk in all: with the path held, and with the noise held.
_MOST_STEPS = (60, 20)
_GAIN = 3.0  # In warm-up, iteration n takes `_GAIN / √n` of a walk's change, at most all.


# Checkpoints hold the names of these two classes.
class _Chains(NamedTuple):
    """What the iterations change."""

    done: Integer
    free: Float[Array, "C P"]
    paths: Path
    # The covariances of the two walks' steps, which the chains share.
    covs: Float[Array, "2 P P"]
    # Sums over the iterations after warm-up.
    rates: Float[Array, " C"]
    updates: Int[Array, " T"]
    failures: Integer


class _Run(NamedTuple):
    """All that decides the rest of a run. The draws have the leading axes (S, C)."""

    chains: _Chains
    free: np.ndarray
    paths: Path


class OwnUpdate(UserCode):
    """The user's `update=`."""

    function: Update


def _steps_at(target: Target, free: Free) -> StepModel:
    assert isinstance(target.model, Model) and target.series is not None
    return StepModel(target.model, target.prior.from_free(free), stack_steps(target.series))


@jit
def _one_state(target: Target, key: Key) -> PyTree:
    steps = _steps_at(target, target.prior.draw_free(key))
    step = steps._replace(data=index(steps.data, 0))
    x = step.draw(key, None)
    for x_prev in (None, x):
        check_density(step.prior(x_prev), x_prev, "particle_gibbs (unlike pmmh and smc2)")
    return x


def blank_run(target: Target, num_chains: int, num_samples: int, store_paths: bool) -> _Run:
    """Zeros, in the shapes of a checkpoint."""
    assert target.series is not None
    x = jax.eval_shape(functools.partial(_one_state, target), jax.random.key(0))
    length, width, dtype = len(target.series), target.prior.transform.size, default_float()
    check_fits(
        2 * size_of(x) * length * num_chains * num_samples * store_paths,
        f"Keeping {num_chains * num_samples:,} paths of {length:,} steps",
        "Pass store_paths=False, or lower num_samples.",
    )

    def paths(*shape: int) -> Path:
        return jax.tree.map(lambda a: np.zeros((*shape, length, *a.shape), a.dtype), x)

    zero, free = np.zeros((), np.int32), np.zeros((num_chains, width), dtype)
    sums = np.zeros(num_chains, dtype), np.zeros(length, np.int32), zero
    chains = _Chains(zero, free, paths(num_chains), np.zeros((2, width, width), dtype), *sums)  # type: ignore[arg-type]
    kept = paths(num_samples, num_chains) if store_paths else None
    return _Run(chains, np.zeros((num_samples, num_chains, width), dtype), kept)


def started_chains(key: Key, target: Target, blank: _Chains, progress: bool | None) -> _Chains:
    """Chains at the draws of a short tempering run, which also sizes their first steps."""
    assert isinstance(target.method, ParticleFilter)
    pilot = ParticleFilter(max(target.method.num_particles, _PILOT_PARTICLES))
    run, _ = find_bulk("particle_gibbs", key, target._replace(method=pilot), progress)
    covs: Any = np.stack([np.asarray(run.cov) / len(run.cov)] * 2)
    return blank._replace(free=chain_starts(run, len(blank.free)), covs=covs)


def advance(
    key: Key,
    target: Target,
    own: OwnUpdate | None,
    run: _Run,
    stop: int,
    num_warmup: int,
    groups: int,
) -> _Run:
    """Runs the chains until `stop` iterations are done. It writes into the draws of `run`."""

    def of_group(part: _Chains, members: np.ndarray) -> tuple[_Chains, PyTree]:
        return _advance(
            key, target, own, part, stop, num_warmup, members, keep=run.paths is not None
        )

    each, sums = ("free", "paths", "rates"), ("updates", "failures")
    chains, rows = in_groups(of_group, run.chains, groups, each, sums)
    done = int(run.chains.done)
    if (first := max(done, num_warmup)) < stop:
        for kept, new in zip(*map(jax.tree.leaves, (run[1:], rows)), strict=True):
            kept[first - num_warmup : stop - num_warmup] = np.asarray(new)[
                first - done : stop - done
            ]
    return run._replace(chains=chains)


@jit
def _advance(
    key: Key,
    target: Target,
    own: OwnUpdate | None,
    chains: _Chains,
    stop: int,
    num_warmup: int,
    members: Any,
    *,
    keep: bool,
) -> tuple[_Chains, tuple[Array, Path]]:
    """Runs these `members` of all the chains until `stop`, and gives a whole piece's draws."""
    first = chains.done

    def iterate(carry: tuple[_Chains, PyTree]) -> tuple[_Chains, PyTree]:
        chains, rows = carry
        # One at a time, since threads must take turns at a batch of factorisations.
        done, factors = chains.done, jax.lax.map(root, chains.covs)
        keys = prng.fold_in(prng.fold_in(key, done), members)
        one = functools.partial(_iteration, target, own, factors, done > 0)
        free, paths, moved, failed, rates, changes = jax.vmap(one)(keys, chains.free, chains.paths)
        kept = (done >= num_warmup).astype(jnp.int32)
        gain = jnp.where(kept, 0, jnp.minimum(1, _GAIN / jnp.sqrt(done.astype(free.dtype) + 1)))
        change = jax.vmap(lambda a, b: linalg.matmul(linalg.matmul(a, b), a.T))(
            factors, changes.mean(0)
        )
        chains = _Chains(
            done + 1,
            free,
            paths,
            chains.covs + gain * len(change[0]) ** 0.5 * change,
            chains.rates + kept.astype(rates.dtype) * rates,
            chains.updates + kept * moved.sum(0, dtype=jnp.int32),
            chains.failures + kept * failed.sum(dtype=jnp.int32),
        )
        row = free, paths if keep else None
        return chains, jax.tree.map(lambda table, new: table.at[done - first].set(new), rows, row)

    like = chains.free, chains.paths if keep else None
    rows = jax.tree.map(lambda a: jnp.zeros((PIECE, *a.shape), a.dtype), like)
    return jax.lax.while_loop(lambda carry: carry[0].done < stop, iterate, (chains, rows))


def _iteration(
    target: Target,
    own: OwnUpdate | None,
    factors: Array,
    has_path: Array,
    key: Key,
    free: Free,
    old: Path,
) -> tuple[PyTree, ...]:
    """One chain's parameters, path, changed steps, failure, acceptance rate and walks' changes."""
    assert isinstance(target.method, ParticleFilter)
    steps_at, prior, keys = functools.partial(_steps_at, target), target.prior, prng.split(key, 3)
    path, status = sweep(keys[0], steps_at(free), old, has_path, target.method.num_particles)
    moved = jax.vmap(lambda a, b: flatten(jax.tree.map(jnp.not_equal, a, b)).any())(path, old)
    failed = status != Status.OK.value
    if own is not None:
        params = prior.from_free(free)
        found = own.function(keys[1], params, path)
        check_returned(
            "particle_gibbs' update", found, params, "parameters shaped like those it got"
        )
        free = prior.free_of(found)
        return (
            free,
            path,
            moved,
            failed | jnp.isnan(free).any(),
            jnp.ones((), free.dtype),
            0 * factors,
        )
    counts = [
        min(each * len(free), most) for each, most in zip(_STEPS_EACH, _MOST_STEPS, strict=True)
    ]
    one = walk(
        keys[1], holding_path(steps_at, path), prior.log_density, free, factors[0], counts[0]
    )
    density = holding_noise(steps_at, path, one.free)
    two = walk(keys[2], density, prior.log_density, one.free, factors[1], counts[1])
    # A path that is rebuilt differs by rounding, which chaotic dynamics would magnify.
    path = select((two.free != one.free).any(), two.path, path)
    return (
        two.free,
        path,
        moved,
        failed,
        jnp.maximum(one.rate, two.rate),
        jnp.stack([one.change, two.change]),
    )
