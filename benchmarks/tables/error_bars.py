"""How often a single run's error bars hold the exact answer."""

import jax
import numpy as np

import smcjax as smc
from benchmarks.harness import report
from benchmarks.tables.theory import MODEL


def run(quick: bool) -> None:
    """Print the table."""
    steps, n, runs = (50, 200, 10) if quick else (1_000, 1_000, 60)
    key = jax.random.key(0)
    volatility = smc.models.stochastic_volatility(), {"mu": -0.92, "phi": 0.974, "sigma": 0.17}
    rows = []
    for name, (model, params), exact in (
        ("Linear", (MODEL, None), smc.Kalman()),
        ("Volatility", volatility, smc.Grid(np.linspace(-6, 4, 200))),
    ):
        _, ys = smc.simulate(key, model, params, steps)
        truth = np.asarray(smc.filter(key, model, params, ys, exact).mean)
        for threshold in (1.0, 0.5):
            method = smc.ParticleFilter(n, ess_threshold=threshold)
            rows.append([name, threshold, *_measure(model, params, ys, method, truth, runs)])
    report.table(
        f"Coverage of 95% intervals for the filter's mean over the first and last tenth of "
        f"{steps:,} steps, with N = {n:,} and {runs} runs. Then the log-likelihood's error "
        "from one run, and its spread over the runs.",
        ["Model", "Threshold", "Early", "Late", "Error, least", "median", "most", "Spread"],
        rows,
    )


def _measure(model, params, ys, method, truth, runs):
    def estimate(key):
        return smc.diagnostics.monte_carlo_error(key, model, params, ys, method)

    found = jax.lax.map(estimate, jax.random.split(jax.random.key(1), runs))
    covered = np.abs(np.asarray(found.mean_estimate) - truth) < 1.96 * np.asarray(found.mean)
    tenths = np.split(covered, 10, axis=1)
    errors = np.quantile(found.log_likelihood, [0, 0.5, 1])
    spread = np.std(np.asarray(found.log_likelihood_estimate), ddof=1)
    return tenths[0].mean(), tenths[-1].mean(), *errors, spread
