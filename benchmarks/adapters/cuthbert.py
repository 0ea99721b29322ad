"""cuthbert: its particle filter, jitted so that any history that is not used is dropped."""

from functools import partial
from importlib import metadata
from typing import Any

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import optax
from cuthbert.smc import backward_sampler, particle_filter
from cuthbertlib import resampling
from cuthbertlib.smc.smoothing import mcmc

from benchmarks.adapters import Task, describe, jax_tasks
from benchmarks.adapters.keyed import keyed
from benchmarks.problems import Problem
from benchmarks.problems.base import Array, Params, log_normal
from benchmarks.problems.catalogue import MODELS

_SYSTEMATIC = resampling.systematic.resampling


def versions() -> str:
    """Name the versions in use."""
    return describe(f"cuthbert {metadata.version('cuthbert')}", "jax", "numba", "optax")


def likelihood(
    problem: Problem,
    n: int,
    threshold: float = 1.0,
    replicates: int | None = None,
    keys: str | None = None,
) -> Task:
    """Estimate the log-likelihood."""
    resample = _SYSTEMATIC if threshold >= 1 else resampling.ess_decorator(_SYSTEMATIC, threshold)
    estimate = jax_tasks.replicated(_estimator(problem, n, resample), replicates)
    return jax_tasks.compiled(estimate, problem.params, keys)


def gradient(problem: Problem, n: int, forward: bool = False, keys: str | None = None) -> Task:
    """Differentiate with stop-gradient resampling."""
    estimate = _estimator(problem, n, resampling.stop_gradient_decorator(_SYSTEMATIC))
    return jax_tasks.compiled(jax_tasks.with_gradient(estimate, forward), problem.params, keys)


def smoothing(problem: Problem, n: int, keys: str | None = None) -> Task:
    """Sample backward with one Metropolis step, its only backward sampler that is O(N)."""

    def means(key: Array, p: Params) -> Array:
        def log_transition(x_prev: Array, x: Array, step: tuple) -> Array:
            # The observation's density is the same for every candidate parent, so it cancels.
            return log_normal(jnp, x, *MODELS[problem.model].transition(jnp, p, x_prev, step[1]))

        forward_key, backward_key = jax.random.split(key)
        sampler = partial(mcmc.simulate, n_steps=1)
        smoother = backward_sampler.build_smoother(log_transition, sampler, _SYSTEMATIC, n)
        states = _filter(problem, n, _SYSTEMATIC, forward_key, p)
        return cuthbert.smoother(smoother, states, key=backward_key).particles[1:].mean(axis=1)

    return jax_tasks.compiled(means, problem.params, keys)


def fit(
    problem: Problem, n: int, rate: float, decay: float, steps: int, threshold: float, keys: str
) -> Task:
    """Take `steps` Adam steps a round; the estimate is the mean of the later half of all steps."""
    resample = resampling.ess_decorator(resampling.stop_gradient_decorator(_SYSTEMATIC), threshold)
    estimate = _estimator(problem, n, resample)
    optimizer = optax.adam(lambda count: rate * decay ** (count / steps), b1=0.7, b2=0.9)

    @jax.jit
    def step(key: Array, z: Params, state: Any) -> tuple[Array, Params, Any]:
        key, subkey = jax.random.split(key)
        grads = jax.jacfwd(lambda z: -estimate(subkey, jax_tasks.constrain(z)))(z)
        updates, state = optimizer.update(grads, state)
        return key, optax.apply_updates(z, updates), state

    z = jax_tasks.unconstrain(jax.device_put(problem.params))
    state, trace = optimizer.init(z), []

    def advance(seed: int) -> Array:
        nonlocal z, state
        key = jax.random.key(seed, impl=keys)
        for _ in range(steps):
            key, z, state = step(key, z, state)
            trace.append(jax.device_get(z))
        mean = jax.tree.map(lambda *values: np.mean(values), *trace[len(trace) // 2 :])
        return jax.tree.leaves(jax_tasks.constrain(mean))

    return advance


def _estimator(problem: Problem, n: int, resample: Any) -> jax_tasks.Estimator:
    return lambda key, p: _filter(problem, n, resample, key, p).log_normalizing_constant[-1]


def _filter(problem: Problem, n: int, resample: Any, key: Array, p: Params) -> Any:
    model = keyed(problem.model, p)
    method = particle_filter.build_filter(
        model.before_start,
        lambda key, x, step: model.start_or_advance(key, x, step[1], step[2]),
        lambda _, x, step: model.log_observation(x, step[0], step[1]),
        n,
        resample,
    )
    steps = jax.tree.map(jnp.asarray, (problem.ys, problem.inputs, np.arange(len(problem.ys)) == 0))
    first_key, key = jax.random.split(key)
    return cuthbert.filter(method, steps, method.init_prepare(key=first_key), key=key)
