"""What the convergence theory promises, measured against the Kalman filter."""

import jax
import numpy as np

import smcjax as smc
from benchmarks.harness import report
from smcjax import dist

# Example 2.1 of Stordal (2008).
MODEL = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 1.4),
    transition=lambda p, x, ctx: dist.Normal(0.7 * x, 1.0),
    observation=lambda p, x, ctx: dist.Normal(x, 0.6**0.5),
)
RESAMPLERS = ("multinomial", "residual", "stratified", "systematic", "tree")


def run(quick: bool) -> None:
    """Print the tables."""
    if quick:
        _rate(("systematic",), (100, 400), 20)
        _drift(200, 50, 5)
        _normality((100,), 100)
    else:
        _rate(RESAMPLERS, (250, 1_000, 4_000), 100)
        _drift(10_000, 500, 20)
        _normality((250, 1_000, 4_000), 1_000)


def _data(steps):
    """Simulated observations, and the exact filter's means."""
    key = jax.random.key(0)
    _, ys = smc.simulate(key, MODEL, None, steps)
    return ys, np.asarray(smc.filter(key, MODEL, None, ys, smc.Kalman()).mean)


def _errors(ys, exact, method, runs):
    def means(key):
        return smc.filter(key, MODEL, None, ys, method).mean

    return np.asarray(jax.lax.map(means, jax.random.split(jax.random.key(1), runs))) - exact


def _rate(names, sizes, runs):
    ys, exact = _data(50)
    rows = []
    for name in names:
        options = {"resampler": getattr(smc.resampling, name), "ess_threshold": 1.0}
        squares = [
            np.mean(_errors(ys, exact, smc.ParticleFilter(n, **options), runs) ** 2) for n in sizes
        ]
        rows.append([name, *squares, np.polyfit(np.log(sizes), np.log(squares), 1)[0]])
    report.table(
        f"Mean square error of the filter's mean, over 50 steps and {runs} runs. In theory its "
        "slope against N, on logarithmic axes, is -1.",
        ["Resampler", *(f"N = {n:,}" for n in sizes), "Slope"],
        rows,
    )


def _drift(steps, n, runs):
    ys, exact = _data(steps)
    squares = np.mean(_errors(ys, exact, smc.ParticleFilter(n), runs) ** 2, axis=0)
    parts = np.split(n * squares, 5)
    report.table(
        f"N times the mean square error along {steps:,} steps, with N = {n:,} and {runs} runs. It "
        "should not grow. A few outlying observations dominate its mean over steps.",
        ["Steps", *(f"to {(i + 1) * steps // 5:,}" for i in range(5))],
        [["Median", *map(np.median, parts)], ["Mean", *map(np.mean, parts)]],
    )


def asymptotic_variance(ys):
    """The limit of N times the variance of the last mean, with multinomial resampling throughout.

    It is the sum over s of E[(G_s(x) E[x_T - mean | x_s = x, data])²] under the prediction of x_s,
    where G_s is the likelihood of the data from s on, scaled to mean one (Chopin, 2004).
    """
    points = np.linspace(-10, 10, 801)
    moves = np.exp(-0.5 * (points[None] - 0.7 * points[:, None]) ** 2)
    fits = np.exp(-0.5 * (np.asarray(ys, float)[:, None] - points[None]) ** 2 / 0.6)
    ahead = [np.exp(-0.5 * (points / 1.4) ** 2)]
    for fit in fits[:-1]:
        ahead.append((ahead[-1] / ahead[-1].sum() * fit) @ moves)
    mean = np.average(points, weights=ahead[-1] * fits[-1])
    future, total = np.stack([np.ones_like(points), points - mean], axis=1), 0.0
    for prediction, fit in zip(ahead[::-1], fits[::-1], strict=True):
        future = future * fit[:, None]
        future /= np.average(future[:, 0], weights=prediction)
        total += np.average(future[:, 1] ** 2, weights=prediction)
        future = moves @ future
    return total


def _normality(sizes, runs):
    ys, exact = _data(10)
    limit, rows = asymptotic_variance(ys), []
    for n in sizes:
        method = smc.ParticleFilter(n, resampler=smc.resampling.multinomial, ess_threshold=1.0)
        scaled = n**0.5 * _errors(ys, exact, method, runs)[:, -1]
        z = (scaled - scaled.mean()) / scaled.std()
        inside = np.mean(np.abs(scaled) < 1.96 * limit**0.5)
        rows.append([f"{n:,}", scaled.var(), np.mean(z**3), np.mean(z**4) - 3, inside])
    report.table(
        f"√N times the error at the tenth step, over {runs:,} runs with multinomial resampling. "
        f"The central limit theorem gives a normal law of variance {limit:.3g}.",
        ["N", "Variance", "Skewness", "Excess kurtosis", "Within the limit's 95% interval"],
        rows,
    )
