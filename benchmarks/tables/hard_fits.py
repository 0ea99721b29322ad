"""Default fits at the edge of the twisted filter's reach: heavy tails, and coupled counts."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import linalg, stats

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
    rows, fits = [], {}
    for name, (model, start, ys, inputs) in {"Seal": seal(), "20 towns": towns()}.items():
        began = time.perf_counter()
        fit = smc.fit(KEY, model, start, ys, inputs=inputs, max_seconds=20 if quick else 180)
        seconds, value = time.perf_counter() - began, f"{float(fit.log_likelihood):.1f}"
        fits[name] = fit
        estimates = ", ".join(f"{a:.3g}" for a in np.hstack(jax.tree.leaves(fit.params)))
        rows.append([name, "yes" if fit.converged else "no", seconds, value, estimates])
    report.table(
        "With compilation, and a limit of three minutes.",
        ["", "Converged", "Seconds", "Log-likelihood", "Estimates, in the order of their names"],
        rows,
    )
    _seal_bands(fits["Seal"].params, 200 if quick else 20_000)


def _seal_bands(params: dict, sweeps: int) -> None:
    model, _, ys, inputs = seal()
    scales, rows = np.asarray(params["tau"], float) * inputs["factors"], []
    call = float(params["sigma"]), inputs["hours"], sweeps
    gibbs = np.stack([_by_gibbs(*pair, *call) for pair in zip(ys.T, scales.T, strict=True)])
    for seed in range(3):
        found = smc.smooth(jax.random.key(seed), model, params, ys, inputs=inputs)
        errors = np.abs(np.stack(found.variance)[..., 0] ** 0.5 / gibbs - 1)
        rows.append([str(seed), f"{(errors.max(0) < 0.2).mean():.1%}", f"{errors.max():.0%}"])
    report.table(
        f"The seal's smoothed standard deviations at that fit, beside {sweeps:,} Gibbs sweeps.",
        ["Key", "Fixes with both axes within 20%", "Worst error"],
        rows,
    )


def _by_gibbs(ys: np.ndarray, scales: np.ndarray, sigma: float, hours: np.ndarray, sweeps: int):
    """The deviations of the positions on one axis. A t is a normal with a gamma's precision."""
    rng, precision = np.random.default_rng(0), np.zeros((2 * len(ys),) * 2)
    precision[:2, :2] = np.diag([10.0**-2, 3.0**-2])
    for t, h in enumerate(hours[1:]):
        change = np.array([[-1, -h, 1, 0], [0, -1, 0, 1]])
        noise = sigma**2 * np.array([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])
        precision[2 * t : 2 * t + 4, 2 * t : 2 * t + 4] += change.T @ np.linalg.solve(noise, change)
    prior = np.stack([np.pad(np.diag(precision, k), (k, 0)) for k in (3, 2, 1, 0)])
    weights, draws = scales**-2, []
    for _ in range(sweeps):
        bands, pull = prior.copy(), np.zeros(len(precision))
        bands[3, ::2], pull[::2] = bands[3, ::2] + weights, weights * ys
        root = linalg.cholesky_banded(bands)
        spread = linalg.solve_banded((0, 3), root, rng.normal(size=len(pull)))
        draws.append((linalg.cho_solve_banded((root, False), pull) + spread)[::2])
        weights = rng.gamma(2.5, 2 / (4 + ((ys - draws[-1]) / scales) ** 2)) / scales**2
    return np.std(draws[sweeps // 10 :], 0)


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
