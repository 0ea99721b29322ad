"""The first release of smcjax, taken from this repository's history."""

import sys

from benchmarks.adapters import Task, describe
from benchmarks.harness import environments
from benchmarks.problems import Problem

sys.path.insert(0, str(environments.release(environments.FIRST_RELEASE)))

import jax

import smcjax as smc

jax.block_until_ready(jax.jit(jax.numpy.sin)(0.0))  # as for the others, start the backend now


def versions() -> str:
    """Name the commit and the versions in use."""
    return describe(f"smcjax at {environments.FIRST_RELEASE}", "jax")


def fit(problem: Problem) -> Task:
    """Fit the volatility model with default settings."""
    arguments = smc.models.stochastic_volatility(), problem.params, problem.ys
    return lambda seed: jax.tree.leaves(smc.fit(jax.random.key(seed), *arguments).params)
