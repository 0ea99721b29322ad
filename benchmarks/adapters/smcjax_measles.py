"""smcjax on the measles model, whose inputs do not fit in a `Problem`."""

import jax

import smcjax as smc
from benchmarks.adapters import Task
from benchmarks.problems import Problem
from benchmarks.problems.measles import town
from smcjax.filters.twisted._filter import TWISTED


def measles(problem: Problem, name: str, n: int, method: str) -> Task:
    """Estimate a town's log-likelihood. A "vetted" twisted filter makes no trial runs."""
    params, ys, inputs = town(name, len(problem.ys))
    methods = {
        "plain": smc.ParticleFilter(n),
        "twisted": smc.TwistedFilter(n),
        "vetted": TWISTED._replace(num_particles=n),
    }
    call = smc.models.measles(), params, ys, methods[method]
    return lambda seed: smc.log_likelihood(jax.random.key(seed), *call, inputs=inputs)
