"""Particle Gibbs: the states given the parameters, and the parameters given the states."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from smcjax._core.jit import UserCode, jit
from smcjax._core.memory import check_fits, size_of
from smcjax._core.progress import Progress
from smcjax._core.trees import check_returned, default_float, flatten, index, select
from smcjax._core.types import Data, Integer, Key, Params, PyTree
from smcjax._core.warnings import warn
from smcjax._model.data import as_series, stack_steps
from smcjax._model.model import Model, check_function, plain_model
from smcjax._model.step import StepModel, check_density
from smcjax._model.transform import Free
from smcjax._numerics import linalg, prng
from smcjax._storage.checkpoint import CheckpointLike, open_journal
from smcjax.estimation._arguments import check_call
from smcjax.estimation._bayes.chains import ByChain, by_chain, chain_sizes, worst_mixed
from smcjax.estimation._bayes.conditional import Path, sweep
from smcjax.estimation._bayes.given_path import holding_noise, holding_path, walk
from smcjax.estimation._bayes.kernel import root
from smcjax.estimation._bayes.pilot import chain_starts, find_bulk
from smcjax.estimation._bayes.prior import as_prior
from smcjax.estimation._bayes.target import Target, check_not_traced, identity_of
from smcjax.filters._method import Method
from smcjax.filters._status import Status
from smcjax.filters.particle._filter import ParticleFilter

Update: TypeAlias = Callable[[Key, Params, Path], Params]

_NUM_PARTICLES = 32  # With backward sampling, that need not grow with the series.
_PILOT_PARTICLES = 64  # At the least.
_PIECE = 50  # The iterations between two chances to show progress and to save.
# The steps of each walk for each parameter, and in all at the most: with the path held, then the
# noise.
_STEPS_EACH, _MOST_STEPS = (4, 2), (60, 20)
_GAIN = 3.0  # In warm-up, iteration n takes `_GAIN / √n` of a walk's change, at most all.
_LEAST_UPDATE_RATE = 0.05


class GibbsPosterior(ByChain):
    """What `particle_gibbs` found: C chains of S draws, one after another, without their warm-up.

    It prints each parameter's split R-hat and effective sample size.

    Attributes:
        samples: Shaped like the parameters, with a leading axis (C × S,) on every leaf.
        log_weights: Their normalised log-weights, (C × S,), all equal.
        paths: The states that go with each draw, with the leading axes (C × S, T). None without
            `store_paths`.
        update_rate: The share of the iterations that changed the state at each step, (T,).
        acceptance_rate: That of each chain's parameter steps, (C,). It is 1 with `update=`.
        method: The filter.
    """

    paths: PyTree
    update_rate: Float[Array, " T"]
    acceptance_rate: Float[Array, " C"]
    method: Method

    def _totals(self) -> dict[str, object]:
        return super()._totals() | {"lowest update_rate": f"{np.min(self.update_rate):.2f}"}

    def _arviz_groups(self) -> dict[str, dict[str, np.ndarray]]:
        groups = super()._arviz_groups()
        for path, leaf in jax.tree.leaves_with_path({"paths": self.paths}):
            groups["posterior"][jax.tree_util.keystr(path, simple=True, separator=".")] = by_chain(
                self, leaf
            )
        return groups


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


class _OwnUpdate(UserCode):
    function: Update


def particle_gibbs(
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
    update: Update | None = None,
    store_paths: bool = True,
    progress: bool | None = None,
    checkpoint: CheckpointLike = None,
) -> GibbsPosterior:
    """Samples the exact posterior of the parameters and the states, by drawing each in turn.

    Conditional SMC with backward sampling draws the states. It is exact with any number of
    particles, and needs few however long the series is. The parameters then take Metropolis steps,
    tuned during warm-up: some hold the path, and some hold the Gaussian noise behind it. A short
    tempering run finds the starts. It warns if the chains disagree, and cannot be called under
    `jit`. References: Andrieu, Doucet and Holenstein (2010); Whiteley (2010); Yu and Meng (2011).

    Args:
        key: A JAX key.
        model: The model. Its initial distribution and its transition need densities.
        prior: As for `pmmh`.
        ys: The observations, with time on the leading axis (T,).
        method: A `ParticleFilter` without plug-ins, by default of 32 particles. It resamples at
            every step, by `multinomial`, whatever its own settings say.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing.
        num_samples: The draws that are kept from each chain.
        num_warmup: The iterations before them.
        num_chains: The number of chains.
        update: `(key, params, path)` -> the next parameters, in place of the Metropolis steps. It
            must leave their posterior given the path (T, ...) invariant, as a conjugate draw does.
        store_paths: Whether to keep the path of every draw.
        progress: Whether to show a bar. By default, only in a terminal or a notebook.
        checkpoint: A folder or a `batch.Checkpoint`. The same call resumes from it exactly.

    Returns:
        A `GibbsPosterior` with `num_chains * num_samples` draws.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> prior = {"level_variance": smc.dist.LogNormal(7.0, 1.0), "observation_variance": 1.5e4}
        >>> found = smc.estimation.particle_gibbs(key, model, prior, ys, num_samples=500)
        >>> found.paths.shape, bool(1000 < found.samples["level_variance"].mean() < 2000)
        ((2000, 100), True)
    """
    check_call("particle_gibbs", key, model, method, "prior")
    series, method = as_series(ys, inputs, mask), _checked(method)
    check_not_traced("particle_gibbs", key, prior, series)
    sizes = chain_sizes(num_samples, num_warmup, num_chains)
    num_samples, num_warmup, num_chains = sizes.values()
    if update is not None:
        check_function("particle_gibbs' update", update, "key", "params", "path")
    target = Target(plain_model(model), as_prior("particle_gibbs", prior), series, method)
    options = sizes | {"update": update, "store_paths": store_paths}
    identity = identity_of(key, target._replace(model=model), prior, checkpoint) | options
    journal = open_journal(checkpoint, "particle_gibbs", identity)
    start_key, key = prng.split(key)
    blank = _blank(target, num_chains, num_samples, store_paths)
    if (run := journal.restore(blank)) is None:
        run = blank._replace(chains=_started(start_key, target, blank.chains, progress))
    chains, (free, paths) = run.chains, jax.tree.map(np.array, run[1:])
    own, total = update and _OwnUpdate(update), num_warmup + num_samples
    with Progress(
        progress, "particle_gibbs", total, initial=int(chains.done), unit="iterations"
    ) as bar:
        for done in range(int(chains.done), total, _PIECE):
            stop = min(done + _PIECE, total)
            chains, rows = _advance(key, target, own, chains, stop, num_warmup, keep=store_paths)
            first = max(done, num_warmup)
            for kept, new in zip(
                jax.tree.leaves((free, paths)), jax.tree.leaves(rows), strict=True
            ):
                if stop > first:
                    kept[first - num_warmup : stop - num_warmup] = np.asarray(new)[
                        first - done : stop - done
                    ]
            bar.update(stop - done)
            journal.save(_Run(chains, free, paths), force=stop == total)
    count = num_chains * num_samples
    free, paths = jax.tree.map(
        lambda a: a.swapaxes(0, 1).reshape(count, *a.shape[2:]), (free, paths)
    )
    result = GibbsPosterior(
        samples=target.prior.samples(free),
        log_weights=jnp.full(count, -math.log(count), default_float()),
        paths=jax.device_put(paths),
        update_rate=jnp.asarray(np.asarray(chains.updates) / count, default_float()),
        acceptance_rate=jnp.asarray(np.asarray(chains.rates) / num_samples, default_float()),
        method=method,
    )
    _report(result, int(chains.failures))
    return result


def _checked(method: Method | None) -> ParticleFilter:
    method = ParticleFilter(_NUM_PARTICLES) if method is None else method
    if type(method) is not ParticleFilter:
        raise TypeError(
            f"particle_gibbs keeps one path among a filter's particles, so method must be a "
            f"ParticleFilter, not {type(method).__name__}. pmmh takes any method."
        )
    plain = ParticleFilter(method.num_particles)
    for name in ("proposal", "initial_proposal", "lookahead", "move", "offspring", "quasi_random"):
        if getattr(method, name) != getattr(plain, name):
            raise ValueError(
                f"particle_gibbs cannot use a filter's {name}=. Leave it out, or use pmmh."
            )
    if method.num_particles < 2:
        raise ValueError(
            "particle_gibbs needs at least 2 particles, since one follows the last path."
        )
    return method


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


def _blank(target: Target, num_chains: int, num_samples: int, store_paths: bool) -> _Run:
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


def _started(key: Key, target: Target, blank: _Chains, progress: bool | None) -> _Chains:
    assert isinstance(target.method, ParticleFilter)
    pilot = ParticleFilter(max(target.method.num_particles, _PILOT_PARTICLES))
    run, _ = find_bulk("particle_gibbs", key, target._replace(method=pilot), progress)
    covs: Any = np.stack([np.asarray(run.cov) / len(run.cov)] * 2)
    return blank._replace(free=chain_starts(run, len(blank.free)), covs=covs)


@jit
def _advance(
    key: Key,
    target: Target,
    own: _OwnUpdate | None,
    chains: _Chains,
    stop: int,
    num_warmup: int,
    *,
    keep: bool,
) -> tuple[_Chains, tuple[Array, Path]]:
    """Runs the chains until `stop` iterations are done, and gives the draws of a whole piece."""
    first = chains.done

    def iterate(carry: tuple[_Chains, PyTree]) -> tuple[_Chains, PyTree]:
        chains, rows = carry
        done, factors = chains.done, jax.vmap(root)(chains.covs)
        keys = prng.split(prng.fold_in(key, done), len(chains.free))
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
    rows = jax.tree.map(lambda a: jnp.zeros((_PIECE, *a.shape), a.dtype), like)
    return jax.lax.while_loop(lambda carry: carry[0].done < stop, iterate, (chains, rows))


def _iteration(
    target: Target,
    own: _OwnUpdate | None,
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


def _report(result: GibbsPosterior, failures: int) -> None:
    rates = np.asarray(result.update_rate)
    if failures:
        warn(
            f"In {failures} iterations of particle_gibbs the model gave NaN or no particle could "
            "explain an observation, so its draws are not from the posterior. Keep each parameter "
            "in its range, and give the filter more particles."
        )
    elif mixed := worst_mixed(result):
        warn(
            f"particle_gibbs' chains have not mixed: {mixed}, and the states changed in as few as "
            f"{rates.min():.0%} of the iterations. Below 20%, give the filter more particles. "
            "Otherwise raise num_warmup and num_samples, or use pmmh."
        )
    elif np.median(rates) < _LEAST_UPDATE_RATE:
        warn(
            f"particle_gibbs changed most states in under {_LEAST_UPDATE_RATE:.0%} of its "
            "iterations, so its paths are mostly copies. Give the filter more particles."
        )
