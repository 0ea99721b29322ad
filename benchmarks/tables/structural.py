"""A structural model of counts beside TMB, and the coverage of forecasts."""

import warnings

import jax
import numpy as np

import smcjax as smc
from benchmarks.adapters import tmb
from benchmarks.harness import report
from benchmarks.problems.catalogue import column
from benchmarks.problems.structural import counts_likelihood, poisson

STEPS, HORIZON, LEVEL_SD, NOISE_SD = 40, 10, 0.3, 1.0


def run(quick: bool) -> None:
    """Print the tables."""
    with warnings.catch_warnings():
        # On series so short, some fits end on a boundary. They count as they are.
        warnings.simplefilter("ignore", smc.FilterWarning)
        _coverage(5 if quick else 200)
    _counts()


def _coverage(count: int) -> None:
    model, rng = smc.models.structural(), np.random.default_rng(0)
    prior = dict.fromkeys(["level_sd", "noise_sd"], smc.dist.HalfNormal(1.0))
    found: dict[str, list] = {}
    for key in jax.random.split(jax.random.key(0), count):
        level = LEVEL_SD * rng.normal(size=STEPS).cumsum()
        ys = level + NOISE_SD * rng.normal(size=STEPS)
        steps, noise = rng.normal(size=(2, 1000, HORIZON))
        futures = level[-1] + LEVEL_SD * steps.cumsum(1) + NOISE_SD * noise
        fit, posterior = (
            smc.fit(key, model, model.start(ys), ys),
            smc.posterior(key, model, prior, ys),
        )
        for name, given in {"Estimates": fit.params, "Fit": fit, "Posterior": posterior}.items():
            ahead = smc.predict(key, model, given, ys, HORIZON, quantiles=[0.05, 0.95])
            low, high = np.transpose(ahead.observation_quantiles)
            found.setdefault(name, []).append(100 * ((low < futures) & (futures < high)).mean(0))
    rows = []
    for name, each in found.items():
        means, error = np.mean(each, 0), np.std(each, 0, ddof=1).max() / count**0.5
        rows.append([name, means[0], means[-1], means.mean(), error])
    report.table(
        f"Coverage in percent of 90% intervals, over {count} local levels of {STEPS} steps.",
        ["Given", "1 step ahead", f"{HORIZON} ahead", "All", "Largest error"],
        rows,
    )


def _counts() -> None:
    ys = column("polio.csv", "cases")
    model = smc.models.structural(seasonal="fixed", period=12, observation=poisson)
    fit = smc.fit(jax.random.key(0), model, model.start(ys), ys)
    ours = map(float, (fit.params["level_sd"], fit.standard_errors["level_sd"], fit.log_likelihood))
    rows = []
    for name, (value, error, top) in {"smcjax": ours, "TMB": tmb.seasonal_counts(ys, 12)}.items():
        numbers = value, error, top, *counts_likelihood(ys, 12, value, 400_000)
        rows.append([name, *(f"{number:.3f}" for number in numbers)])
    report.table(
        "Polio counts with a random level and fixed months. The last two columns are the "
        "log-likelihood at that estimate by dense linear algebra.",
        ["", "level_sd", "Standard error", "Log-likelihood", "Laplace", "Importance sampling"],
        rows,
    )
