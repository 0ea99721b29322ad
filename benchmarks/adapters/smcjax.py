"""smcjax, through its public interface and with default keys."""

import subprocess
import warnings
from typing import Any

import jax
import jax.numpy as jnp

import smcjax as smc
from benchmarks.adapters import Task, describe, jax_tasks, smcjax_dhaka, smcjax_linear
from benchmarks.adapters.smcjax_measles import fit_measles as fit_measles
from benchmarks.adapters.smcjax_measles import measles as measles
from benchmarks.problems import Problem, nile_posterior
from benchmarks.problems.base import Array, Params
from benchmarks.problems.catalogue import MODELS
from smcjax import dist


def versions() -> str:
    """Name the commit and the versions in use."""
    try:
        commit = subprocess.check_output(
            ["git", "describe", "--always", "--dirty"], text=True, stderr=subprocess.DEVNULL
        )
    except (OSError, subprocess.CalledProcessError):
        commit = "an unknown commit"
    return describe(f"smcjax at {commit.strip()}", "jax")


def likelihood(
    problem: Problem, n: int, threshold: float = 1.0, replicates: int | None = None
) -> Task:
    """Estimate the log-likelihood."""
    estimate, params = _estimator(problem, smc.ParticleFilter(n, ess_threshold=threshold))
    return jax_tasks.compiled(jax_tasks.replicated(estimate, replicates), params)


def gradient(problem: Problem, n: int, estimator: str | None = None, **settings: Any) -> Task:
    """Take `jax.value_and_grad` with the named class of `smc.gradients`, or with the default."""
    chosen = getattr(smc.gradients, estimator)(**settings) if estimator else None
    estimate, params = _estimator(
        problem, smc.ParticleFilter(n, ess_threshold=1.0, gradient=chosen)
    )
    return jax_tasks.compiled(jax_tasks.with_gradient(estimate), params)


def twisted(problem: Problem, n: int) -> Task:
    """Estimate the log-likelihood with the twisted filter."""
    return jax_tasks.compiled(*_estimator(problem, smc.TwistedFilter(n)))


def twisted_gradient(problem: Problem, n: int) -> Task:
    """Take `jax.value_and_grad` of that."""
    estimate, params = _estimator(problem, smc.TwistedFilter(n))
    return jax_tasks.compiled(jax_tasks.with_gradient(estimate), params)


def smoothing(problem: Problem, n: int) -> Task:
    """Run the default smoother."""
    model, params = _model(problem)
    method = smc.ParticleFilter(n, ess_threshold=1.0)

    def means(key: Array, p: Params) -> Array:
        return smc.smooth(key, model, p, problem.ys, method, inputs=problem.inputs).mean

    return jax_tasks.compiled(means, params)


def fit(problem: Problem) -> Task:
    """Fit the volatility model with default settings, to its own stopping rule."""
    model, params = _model(problem)
    constraints = {"phi": smc.Interval(-1, 1), "sigma": smc.Positive()}

    def estimate(seed: int) -> list[Array]:
        found = smc.fit(jax.random.key(seed), model, params, problem.ys, constraints=constraints)
        return jax.tree.leaves(found.params)

    return estimate


def fit_linear(problem: Problem) -> Task:
    """Give the maximum log-likelihood, and then the standard errors."""
    arguments = smcjax_linear.MODELS[problem.model], problem.params, problem.ys

    def estimate(seed: int) -> list[Array]:
        # The airline model's maximum lies on a boundary, of which a fit warns.
        with warnings.catch_warnings(action="ignore", category=smc.FilterWarning):
            found = smc.fit(jax.random.key(seed), *arguments)
        return [found.log_likelihood, *jax.tree.leaves(found.standard_errors)]

    return estimate


def quasi_random(problem: Problem, n: int) -> Task:
    """Estimate the log-likelihood from quasi-random points."""
    return jax_tasks.compiled(*_estimator(problem, smc.ParticleFilter(n, quasi_random=True)))


def chains(problem: Problem, sampler: str, n: int, draws: int) -> Task:
    """Run `pmmh` or `particle_gibbs` on the Nile, and give log-precisions (2, chains, draws)."""
    arguments = *_nile_posterior(), problem.ys, smc.ParticleFilter(n)

    def run(seed: int) -> Array:
        found = getattr(smc.estimation, sampler)(
            jax.random.key(seed), *arguments, num_samples=draws
        )
        return jnp.log(jnp.stack(jax.tree.leaves(found.samples))).reshape(2, -1, draws)

    return run


def smc2(problem: Problem, n: int, draws: int) -> Task:
    """Give the Nile's log-evidence, and the means of its log-precisions."""
    arguments = *_nile_posterior(), problem.ys, smc.ParticleFilter(n)

    def run(seed: int) -> list[Array]:
        found = smc.estimation.smc2(jax.random.key(seed), *arguments, num_samples=draws)
        means = (jnp.exp(found.log_weights) @ jnp.log(a) for a in jax.tree.leaves(found.samples))
        return [found.log_evidence, *means]

    return run


def _nile_posterior() -> tuple[smc.Model, dict]:
    model = smc.Model(
        initial=lambda p, ctx: dist.Normal(nile_posterior.FIRST_MEAN, nile_posterior.FIRST_SCALE),
        transition=lambda p, x, ctx: dist.Normal(x, p["level"] ** -0.5),
        observation=lambda p, x, ctx: dist.Normal(x, p["noise"] ** -0.5),
    )
    return model, {name: dist.Gamma(*pair) for name, pair in nile_posterior.PRIORS.items()}


def fit_dhaka(problem: Problem, max_seconds: float) -> Task:
    """Fit all the problem's parameters with default settings, for at most so long."""

    def estimate(seed: int) -> Array:
        arguments = jax.random.key(seed), smcjax_dhaka.model(), problem.params, problem.ys
        with warnings.catch_warnings(action="ignore", category=smc.FilterWarning):
            found = smc.fit(*arguments, inputs=problem.inputs, max_seconds=max_seconds)
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(found.params)])

    return estimate


def _estimator(problem: Problem, method: Any) -> tuple[jax_tasks.Estimator, Params]:
    model, params = _model(problem)
    inputs = None if problem.model == "speech" else problem.inputs  # it has ctx.y_prev instead

    def estimate(key: Array, p: Params) -> Array:
        return smc.log_likelihood(key, model, p, problem.ys, method, inputs=inputs)

    return estimate, params


def _model(problem: Problem) -> tuple[smc.Model, Params]:
    """Return the ready-made model where there is one, else build it as a user would."""
    match problem.model:
        case "volatility":
            return smc.models.stochastic_volatility(), problem.params
        case "sir":
            model = smc.models.sir()
            return model, model.start()
        case "dhaka":
            return smcjax_dhaka.model(), problem.params
        case "speech":
            model = smc.models.speech(order=MODELS["speech"].order, lag=0)
            return model, model.start(problem.ys)

    laws = MODELS[problem.model]

    def transition(p: Params, x: Array, ctx: Any) -> Any:
        if problem.model == "tracking":
            return dist.MultivariateNormal(laws.drift(jnp, x), p["q"] ** 2 * laws.covariance)
        return dist.Normal(*laws.transition(jnp, p, x, ctx.inputs))

    def observation(p: Params, x: Array, ctx: Any) -> Any:
        if problem.model == "poisson regression":
            return dist.Poisson(jnp.exp(laws.log_rate(p, x, ctx.inputs)))
        return dist.Normal(*laws.observation(jnp, p, x, ctx.inputs))

    model = smc.Model(
        initial=lambda p, ctx: dist.Normal(*laws.initial(jnp, p)),
        transition=transition,
        observation=observation,
    )
    return model, problem.params
