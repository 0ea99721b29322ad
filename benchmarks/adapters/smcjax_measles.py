"""smcjax on the measles model, whose inputs do not fit in a `Problem`."""

import warnings

import jax

import smcjax as smc
from benchmarks.adapters import Task
from benchmarks.problems import Problem
from benchmarks.problems.measles import town


def measles(problem: Problem, name: str, n: int | None = None) -> Task:
    """Estimate a town's log-likelihood by default, or with `n` plain particles."""
    params, ys, inputs = town(name, len(problem.ys))
    call = smc.models.measles(), params, ys, smc.ParticleFilter(n) if n else None
    return lambda seed: smc.log_likelihood(jax.random.key(seed), *call, inputs=inputs)


def fit_measles(problem: Problem) -> Task:
    """Fit London by default. Give the estimates, and last how many have a standard error."""
    inputs = town("London", len(problem.ys))[2]

    def estimate(seed: int) -> list[float]:
        start = {name: float(value) for name, value in problem.params.items()}
        call = jax.random.key(seed), smc.models.measles(), start, problem.ys
        with warnings.catch_warnings(action="ignore", category=smc.FilterWarning):
            found = smc.fit(*call, inputs=inputs, max_seconds=600)
        known = sum(bool(error > 0) for error in found.standard_errors.values())
        return [*map(float, jax.tree.leaves(found.params)), 0 if found.provisional else known]

    return estimate
