"""smcx: its bootstrap filter, jitted, with no history."""

import jax
import jax.numpy as jnp
import smcx

from benchmarks.adapters import Task, describe, jax_tasks
from benchmarks.adapters.keyed import keyed
from benchmarks.problems import Problem
from benchmarks.problems.base import Array, Params


def versions() -> str:
    """Name the versions in use."""
    return describe(f"smcx {smcx.__version__}", "jax")


def likelihood(
    problem: Problem,
    n: int,
    threshold: float = 1.0,
    replicates: int | None = None,
    keys: str | None = None,
) -> Task:
    """Estimate the log-likelihood."""
    estimate = jax_tasks.replicated(_estimator(problem, n, threshold), replicates)
    return jax_tasks.compiled(estimate, problem.params, keys)


def gradient(problem: Problem, n: int, forward: bool = False, keys: str | None = None) -> Task:
    """Differentiate the filter as it is written; smcx has no correction for resampling."""
    estimate = jax_tasks.with_gradient(_estimator(problem, n, 1.0), forward)
    return jax_tasks.compiled(estimate, problem.params, keys)


def _estimator(problem: Problem, n: int, threshold: float) -> jax_tasks.Estimator:
    def restore(value: Array, series: Array) -> Array:
        return value.reshape(series.shape[1:])  # smcx hands scalars over as vectors

    def step_input(given: tuple[Array, ...]) -> Array | None:
        return restore(given[0], problem.inputs) if given else None

    def estimate(key: Array, p: Params) -> Array:
        model = keyed(problem.model, p)
        return smcx.bootstrap_filter(
            key,
            lambda key, count, *_: jax.vmap(model.start)(jax.random.split(key, count)),
            lambda key, x, *u: model.advance(key, x, step_input(u)),
            lambda y, x, *u: model.log_observation(x, restore(y, problem.ys), step_input(u)),
            jnp.asarray(problem.ys),
            n,
            resampling_threshold=threshold if threshold < 1 else 2.0,  # above 1 is "always"
            inputs=None if problem.inputs is None else jnp.asarray(problem.inputs),
            store_history=False,
        ).marginal_loglik

    return estimate
