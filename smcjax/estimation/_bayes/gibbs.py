"""Particle Gibbs: the states given the parameters, and the parameters given the states."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.progress import Progress
from smcjax._core.trees import default_float
from smcjax._core.types import Data, Key, PyTree
from smcjax._core.warnings import warn
from smcjax._model.data import as_series, from_series
from smcjax._model.model import Model, check_function, plain_model
from smcjax._numerics import prng
from smcjax._plan.defaults import as_named
from smcjax._storage.checkpoint import CheckpointLike, open_journal
from smcjax._tasks.arguments import check_call
from smcjax.estimation._bayes.chains import ByChain, by_chain, chain_sizes, groups_of, worst_mixed
from smcjax.estimation._bayes.gibbs_chains import (
    PIECE,
    OwnUpdate,
    Update,
    advance,
    blank_run,
    started_chains,
)
from smcjax.estimation._bayes.target import checked_target, identity_of
from smcjax.filters._method import Method
from smcjax.filters.particle._filter import ParticleFilter

_NUM_PARTICLES = 32  # With backward sampling, that need not grow with the series.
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
    series, method = as_series(ys, inputs, mask, "particle_gibbs"), _checked(as_named(method))
    sizes = chain_sizes(num_samples, num_warmup, num_chains)
    num_samples, num_warmup, num_chains = sizes.values()
    if update is not None:
        check_function("particle_gibbs' update", update, "key", "params", "path")
    target = checked_target("particle_gibbs", key, plain_model(model), prior, ys, series, method)
    options = sizes | {"update": update, "store_paths": store_paths}
    identity = identity_of(key, target._replace(model=model), prior, method, checkpoint) | options
    journal = open_journal(checkpoint, "particle_gibbs", identity)
    start_key, key = prng.split(key)
    blank = blank_run(target, num_chains, num_samples, store_paths)
    if (run := journal.restore(blank)) is None:
        run = blank._replace(chains=started_chains(start_key, target, blank.chains, progress))
    run = run._replace(free=np.array(run.free), paths=jax.tree.map(np.array, run.paths))
    own, total = update and OwnUpdate(update), num_warmup + num_samples
    work, begun = method.num_particles * len(series) * num_samples, int(run.chains.done)
    with Progress(progress, "particle_gibbs", total, initial=begun, unit="iterations") as bar:
        for done in range(begun, total, PIECE):
            stop = min(done + PIECE, total)
            groups = groups_of(num_chains, work) if done >= num_warmup else 1
            run = advance(key, target, own, run, stop, num_warmup, groups)
            bar.update(stop - done)
            journal.save(run, force=stop == total)
    chains, count = run.chains, num_chains * num_samples
    free, paths = jax.tree.map(
        lambda a: a.swapaxes(0, 1).reshape(count, *a.shape[2:]), (run.free, run.paths)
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
    return from_series(result, series, steps=False)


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
