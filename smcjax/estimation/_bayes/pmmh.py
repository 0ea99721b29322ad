"""Particle marginal Metropolis-Hastings."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.labels import labelled
from smcjax._core.progress import Progress
from smcjax._core.trees import default_float
from smcjax._core.types import Data, Key, PyTree
from smcjax._core.warnings import warn
from smcjax._model.model import Model
from smcjax._model.panel import as_data, extent_of
from smcjax._numerics import prng
from smcjax._plan.plan import in_brief
from smcjax._storage.checkpoint import CheckpointLike, open_journal
from smcjax._tasks.arguments import check_call
from smcjax.estimation._bayes.chains import ByChain, by_chain, chain_sizes, groups_of, worst_mixed
from smcjax.estimation._bayes.pilot import (
    method_for_filtering,
)
from smcjax.estimation._bayes.pmmh_chains import advance, blank_chains, method_of, started_chains
from smcjax.estimation._bayes.target import (
    checked_target,
    identity_of,
    report_failures,
)
from smcjax.filters._method import Method
from smcjax.filters.twisted._counts import as_built

# The iterations between two chances to show progress and to save.
_PIECE = 25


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
        ys: The observations, with time on the leading axis (T,), or a `Panel`.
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
    series = as_data(ys, inputs, mask)
    sizes = chain_sizes(num_samples, num_warmup, num_chains)
    num_samples, num_warmup, num_chains = sizes.values()
    target = checked_target("pmmh", key, model, prior, ys, series, method)
    journal = open_journal(
        checkpoint, "pmmh", identity_of(key, target, prior, method, checkpoint) | sizes
    )
    start_key, key = prng.split(key)
    chains = journal.restore(blank_chains(num_chains, num_samples, target.prior.transform.size))
    if chains is None:
        chains = started_chains(start_key, target, num_chains, num_samples, progress)
        journal.save(chains)
    used = method_of(chains, target.method)
    # Iteration 0 only evaluates the starts.
    target, total = target._replace(method=used), 1 + num_warmup + num_samples
    work = getattr(used, "num_particles", 0) * target.likelihood.length * num_samples
    with Progress(progress, "pmmh", total, initial=int(chains.done), unit="iterations") as bar:
        for done in range(int(chains.done), total, _PIECE):
            stop = min(done + _PIECE, total)
            groups = groups_of(num_chains, work) if done > num_warmup else 1
            chains = advance(key, target, chains, stop, num_warmup, groups)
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
        chosen_method=None if method else as_built(used),
    )
    report_failures("pmmh", chains.counts)
    _report_mixing(result)
    return labelled(result, None, extent_of(series))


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
