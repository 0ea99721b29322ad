"""Every smoother against the exact one."""

import math

import jax
import numpy as np

import smcjax as smc
from benchmarks.harness import report
from benchmarks.problems import catalogue, exact
from smcjax import dist, smoothers

NILE = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 1e7**0.5),
    transition=lambda p, x, ctx: dist.Normal(x, 1469**0.5),
    observation=lambda p, x, ctx: dist.Normal(x, 15099**0.5),
)
SMOOTHERS = {
    "Backward()": smoothers.Backward(),
    "Backward(exact=True)": smoothers.Backward(exact=True),
    "Rejection": smoothers.Rejection(-math.log(2 * math.pi * math.sqrt(1469 * 15099))),
    "FixedLag(20)": smoothers.FixedLag(20),
    "Genealogy()": smoothers.Genealogy(),
}


def run(quick: bool) -> None:
    """Print the tables."""
    n, runs = (100, 3) if quick else (1_000, 20)
    ys = smc.datasets.nile()
    truth = smc.smooth(jax.random.key(0), NILE, None, ys, smc.Kalman()).mean
    names = list(SMOOTHERS)[: 1 if quick else None]
    _table("the Nile", (NILE, None, ys), truth, names, n, runs)
    if not quick:
        problem = catalogue.pound_dollar()
        arguments = smc.models.stochastic_volatility(), problem.params, problem.ys
        names = ["Backward()", "FixedLag(20)", "Genealogy()"]
        _table("pound/dollar", arguments, exact.smoothed_means(problem), names, n, runs)


def _table(title, arguments, truth, names, n, runs):
    rows = []
    for name in names:

        def means(key, smoother=SMOOTHERS[name]):
            return smc.smooth(key, *arguments, smc.ParticleFilter(n), smoother=smoother).mean

        errors = np.asarray(jax.lax.map(means, jax.random.split(jax.random.key(1), runs)) - truth)
        parts = errors[:, :10], errors[:, -10:], errors
        scores = errors.mean(0) / errors.std(0, ddof=1) * runs**0.5
        rows.append([name, *(np.mean(part**2) ** 0.5 for part in (*parts, scores))])
    report.table(
        f"Root mean square error of the smoothed means on {title}, with N = {n:,} and {runs} runs. "
        "The last column is the bias in standard errors, which is near 1 if there is none.",
        ["Smoother", "First 10 steps", "Last 10", "All", "Bias"],
        rows,
    )
