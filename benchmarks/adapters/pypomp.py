"""pypomp: its functional interface, jitted."""

import itertools
import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import pypomp
from pypomp import functional

from benchmarks.adapters import Task, describe, jax_tasks, pypomp_models
from benchmarks.problems import Problem
from benchmarks.problems.base import Array, Params


def versions() -> str:
    """Name the versions in use."""
    return describe(f"pypomp {pypomp.__version__}", "jax")


def likelihood(
    problem: Problem,
    n: int,
    threshold: float = 1.0,
    replicates: int | None = None,
    keys: str | None = None,
) -> Task:
    """Estimate the log-likelihood. pypomp has no ESS threshold, so it always resamples."""
    if problem.model == "dhaka":
        model = pypomp.models.dacca(dt=None, nstep=20)
        struct, params = (
            model.to_struct(),
            model.theta.params(as_list=True)[0] | _by_name(problem.params),
        )
    else:
        struct, params = pypomp_models.build(problem), problem.params

    def estimate(key: Array, p: Params) -> Array:
        grid = jax.random.split(key, (replicates or 1, 1))
        thetas = jnp.tile(_row(struct, p), (len(grid), 1))
        return functional.pfilter(struct, thetas, n, grid)["logLik"].squeeze()

    return jax_tasks.compiled(estimate, params, keys)


def measles(problem: Problem, name: str, n: int) -> Task:
    """Estimate a town's log-likelihood by its own model, with covariates as straight lines."""
    params, model = _town(problem, name)
    struct = model.to_struct()

    def estimate(key: Array, p: Params) -> Array:
        grid = jax.random.split(key, (1, 1))
        return functional.pfilter(struct, _row(struct, p), n, grid)["logLik"].squeeze()

    return jax_tasks.compiled(estimate, params)


def fit_measles(problem: Problem, n: int, seconds: float) -> Task:
    """Run iterated filtering on London for about so long, compilation apart."""
    params, model = _town(problem, "London")
    # The sizes that are usual for this model. Those of the initial state act once in a pass.
    sizes = {name: 0.24 if name.endswith("_0") else 0.02 * (name != "mu") for name in params}
    sizes |= {"alpha": 0.002, "rho": 0.002}
    first = [name for name in params if name.endswith("_0")]

    def run(passes: int, seed: int) -> float:
        # Over all the passes, the walk cools to a tenth.
        walk = pypomp.RWSigma(sizes, init_names=first).geometric_cooling(a=0.1 ** (50 / passes))
        began, theta = time.perf_counter(), pypomp.PompParameters(params)
        model.mif(theta=theta, rw_sd=walk, M=passes, J=n, key=jax.random.key(seed))
        return time.perf_counter() - began

    def estimate(seed: int) -> list[float]:
        run(2, seed)
        run(math.ceil(2 * seconds / run(2, seed)), seed)
        found = model.theta.params(as_list=True)[0]
        return [float(found[name]) for name in sorted(problem.params)]

    return estimate


def _town(problem: Problem, name: str) -> tuple[dict[str, float], pypomp.Pomp]:
    params = {key: float(value) for key, value in problem.params.items()}
    params |= {"mu": 0.02, "R_0": 1 - params["S_0"] - params["E_0"] - params["I_0"]}
    theta = pypomp.PompParameters(params)
    return params, pypomp.models.UKMeasles.pomp(name, theta, "001", "linear", clean=True)


def gradient(
    problem: Problem, n: int, discount: float, forward: bool = False, keys: str | None = None
) -> Task:
    """Differentiate the measurement off-parameter (MOP) filter."""
    struct = pypomp_models.build(problem)

    def estimate(key: Array, p: Params) -> Array:
        return -functional.mop(struct, _row(struct, p), n, discount, key[None])[0]

    return jax_tasks.compiled(jax_tasks.with_gradient(estimate, forward), problem.params, keys)


def fit(
    problem: Problem,
    n: int,
    rate: float,
    decay: float,
    steps: int,
    discount: float,
    keys: str,
    warm_steps: int = 0,
    warm_scale: float = 0.0,
) -> Task:
    """Take `steps` Adam steps on MOP a round, after `warm_steps` of iterated filtering.

    The estimate is the mean of the later half of all Adam steps.
    """
    scale = pypomp.ParTrans(jax_tasks.unconstrain, jax_tasks.constrain)
    struct = pypomp_models.build(problem, scale)
    names = struct.param_names
    rates = (rate * decay**i for i in itertools.count())
    adam, trace = pypomp.Adam(beta1=0.7, beta2=0.9), []

    def advance(seed: int) -> Array:
        warm_key, key = jax.random.split(jax.random.key(seed, impl=keys), (2, 1))
        theta = jnp.asarray(trace[-1:]) if trace else _row(struct, problem.params)
        if warm_steps and not trace:
            walk = pypomp.RWSigma(dict.fromkeys(names, warm_scale))
            theta = functional.mif(struct, theta, n, warm_steps, walk, warm_key)[1][:, -1]
        eta = pypomp.LearningRate(dict.fromkeys(names, next(rates)))
        _, path = functional.train(struct, theta, n, steps, eta, key, adam, discount, n_monitors=0)
        trace.extend(np.asarray(path)[0, 1:])
        return np.mean(trace[len(trace) // 2 :], axis=0)

    return advance


def fit_dhaka(problem: Problem, n: int, passes: int, steps: int) -> Task:
    """Run iterated filtering and then Adam, with the settings of pypomp's own benchmark."""
    model, start = pypomp.models.dacca(dt=None, nstep=20), _by_name(problem.params)
    names = model.theta.params(as_list=True)[0]
    walk = pypomp.RWSigma({name: 0.02 * (name in start) for name in names}).geometric_cooling(a=0.8)
    warm_up = np.minimum(0.1 * np.arange(1, steps + 1), 1)
    slow = ("gamma", "beta_trend", "sigma", "tau")
    rates = {name: warm_up * (0.05 if name in slow else 0.1) for name in start}
    eta = pypomp.LearningRate(dict.fromkeys(names, 0.0) | rates)

    def estimate(seed: int) -> list[float]:
        theta, key = pypomp.PompParameters(names | start), jax.random.key(seed)
        model.mif(theta=theta, rw_sd=walk, M=passes, J=n, key=key)
        decaying = eta.cosine_decay(final_factor=0.05, M=steps)
        model.train(J=n, M=steps, eta=decaying, optimizer=pypomp.Adam(), n_monitors=1)
        found = model.theta.params(as_list=True)[0]
        return [float(found[name]) for name in start]

    return estimate


def _by_name(p: Params) -> dict[str, float]:
    """Return each element under pypomp's name for it, in the order of `Problem.vector`."""
    return {
        f"{name}{number + 1}" if np.ndim(p[name]) else name: float(value)
        for name in sorted(p)
        for number, value in enumerate(np.ravel(p[name]))
    }


def _row(struct: functional.PompStruct, p: Params) -> Array:
    return jnp.asarray([[p[name] for name in struct.param_names]])
