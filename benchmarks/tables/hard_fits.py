"""Default fits at the edge of the twisted filter's reach: heavy tails, and coupled counts."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import smcjax as smc
from benchmarks.harness import report
from benchmarks.problems.catalogue import reference_file
from benchmarks.problems.panels import maximum
from smcjax import dist

KEY = jax.random.key(0)


def run(quick: bool) -> None:
    """Print the tables."""
    warnings.simplefilter("ignore", smc.FilterWarning)
    _level_shift(1 if quick else 4)
    rows = []
    for name, (model, start, ys, inputs) in {"Seal": seal(), "20 towns": towns()}.items():
        began = time.perf_counter()
        fit = smc.fit(KEY, model, start, ys, inputs=inputs, max_seconds=20 if quick else 180)
        seconds, value = time.perf_counter() - began, f"{float(fit.log_likelihood):.1f}"
        estimates = ", ".join(f"{a:.3g}" for a in np.hstack(jax.tree.leaves(fit.params)))
        rows.append([name, "yes" if fit.converged else "no", seconds, value, estimates])
    report.table(
        "With compilation, and a limit of three minutes.",
        ["", "Converged", "Seconds", "Log-likelihood", "Estimates, in the order of their names"],
        rows,
    )


def seal():
    """An integrated random walk on each axis, seen through t noise."""
    table = pd.read_csv(reference_file("seal.csv"))

    def transition(p, x, ctx):
        h = ctx.inputs["hours"]
        moves, noise = jnp.array([[1, h], [0, 1]]), jnp.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])
        return tuple(dist.MultivariateNormal(moves @ axis, p["sigma"] ** 2 * noise) for axis in x)

    def observation(p, x, ctx):
        return dist.StudentT(4.0, jnp.stack(x)[:, 0], p["tau"] * ctx.inputs["factors"])

    first = dist.Normal(np.zeros(2), np.array([10.0, 3.0]))
    model = smc.Model(
        lambda p, ctx: (first, first), transition, observation, constraints=smc.Positive()
    )
    inputs = {"hours": table["hours"], "factors": table[["east_factor", "north_factor"]]}
    inputs = {name: np.asarray(value) for name, value in inputs.items()}
    return model, {"sigma": 0.5, "tau": np.full(2, 0.3)}, table[["east", "north"]].values, inputs


def towns():
    """Poisson counts of measles, whose log-rates move together by distance."""
    cases, places = (pd.read_csv(reference_file(f"towns_{n}.csv")) for n in ("cases", "places"))
    where, sizes = places[["east", "north"]].values, np.log(places["population"].values / 1e5)
    distances = np.linalg.norm(where[:, None] - where, axis=2)
    weights = (1 - np.eye(len(where))) / (distances + 10) ** 2
    weights /= weights.sum(1, keepdims=True)

    def transition(p, x, ctx):
        noise = p["s"] ** 2 * jnp.exp(-distances / p["range"])
        return dist.MultivariateNormal(p["a"] * x + p["c"] * (weights @ x), noise)

    model = smc.Model(
        lambda p, ctx: dist.Normal(np.zeros(len(where)), 2.0),
        transition,
        lambda p, x, ctx: dist.Poisson(jnp.exp(sizes + ctx.inputs @ p["b"] + x)),
        constraints=dict.fromkeys(["range", "s"], smc.Positive()),
    )
    angles = 2 * np.pi * np.arange(len(cases)) / 26
    start = {"a": 0.7, "b": np.array([2.0, 0, 0]), "c": 0.1, "range": 30.0, "s": 0.5}
    return model, start, cases.values, np.stack([angles**0, np.sin(angles), np.cos(angles)], 1)


def _level_shift(count: int) -> None:
    model = smc.Model(
        lambda p, ctx: dist.Normal(0.0, 1.0),
        lambda p, x, ctx: dist.Normal(x, p[0]),
        lambda p, x, ctx: dist.StudentT(3.0, x, p[1]),
        constraints=smc.Positive(),
    )
    rows = []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        ys = 0.2 * rng.normal(size=150).cumsum() + 0.5 * rng.standard_t(3, 150)
        ys[75:] += 8
        fit = smc.fit(jax.random.key(seed), model, np.array([0.5, 0.5]), ys)
        found = np.asarray(fit.params, float)
        top, _, errors = maximum(lambda p, ys=ys: _by_quadrature(ys, *np.abs(p)), found)
        method = f"`{type(fit.chosen_method).__name__}({fit.chosen_method.num_particles})`"
        error = np.abs((found - top) / errors).max()
        rows.append([str(seed), method, "yes" if fit.converged else "no", error])
    report.table(
        "A random walk with t noise, whose level jumps by 40 of its steps. The error is that of "
        "the worse estimate against quadrature, in standard errors.",
        ["Series", "Method", "Converged", "Error"],
        rows,
    )


def _by_quadrature(ys: np.ndarray, step: float, noise: float) -> float:
    grid, width = np.linspace(ys.min() - 4, ys.max() + 4, 400, retstep=True)
    moves, masses = (width * stats.norm.pdf(grid, *law) for law in ((grid[:, None], step), (0, 1)))
    total = 0.0
    for fits in stats.t.pdf(ys[:, None], 3, grid, noise):
        evidence = masses @ fits
        masses, total = masses * fits / evidence @ moves, total + np.log(evidence)
    return total
