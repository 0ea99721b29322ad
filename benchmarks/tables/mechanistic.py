"""The default fit of models whose gradient is noisy or missing."""

import sys
import time
import warnings

import jax
import numpy as np

import smcjax as smc
from benchmarks.adapters import smcjax_dhaka
from benchmarks.harness import report
from benchmarks.problems import catalogue, dhaka
from tests.support import switching


def run(quick: bool) -> None:
    """Print the tables."""
    warnings.simplefilter("ignore", smc.FilterWarning)
    _influenza(2 if quick else 10)
    _hamilton(1 if quick else 3)
    _dhaka()


def _timed(seed: int, *arguments: object, **options: object) -> tuple[smc.FitResult, float]:
    start = time.perf_counter()
    return smc.fit(jax.random.key(seed), *arguments, **options), time.perf_counter() - start


def _influenza(count: int) -> None:
    model, ys, values, seconds = smc.models.sir(), catalogue.influenza().ys, [], []
    free = "infection_rate", "recovery_rate", "reporting"
    for seed in range(count):
        start, factors = model.start(), 2 ** np.random.default_rng(seed).uniform(-1, 1, 3)
        start |= {name: start[name] * factor for name, factor in zip(free, factors, strict=True)}
        start["reporting"] = min(start["reporting"], 0.99)
        found, taken = _timed(seed, model, start, ys, free=free)
        arguments = jax.random.key(count + seed), model, found.params, ys
        again = smc.batch.replicate(*arguments, smc.ParticleFilter(16384), num_replicates=12)
        values.append(float(again.log_likelihood))
        seconds.append(taken)
        print(f"{values[-1]:.2f} in {taken:.0f} s. {found.message}", file=sys.stderr)
    reached = f"{np.sum(np.array(values) >= -74.5)} of {count}"
    report.table(
        "Influenza, with the removal rate held. The other three parameters start within a factor "
        "of two of the published ones, which give -73.97. Log-likelihoods are from twelve fresh "
        "runs of 16,384 particles.",
        ["Reached -74.5", "Lowest", "Median", "Highest", "Seconds, median"],
        [[reached, *(f"{v:.1f}" for v in np.quantile(values, [0, 0.5, 1])), np.median(seconds)]],
    )


def _hamilton(count: int) -> None:
    model, start, ys, lags, grid = switching.hamilton()
    errors, rows = np.diag(_timed(0, model, start, ys, grid, inputs=lags)[0].covariance), []
    for name, method in ("Default", None), ("`ParticleFilter(4096)`", smc.ParticleFilter(4096)):
        figures = []
        for seed in range(count):
            found, seconds = _timed(seed, model, start, ys, method, inputs=lags)
            value = smc.log_likelihood(
                jax.random.key(0), model, found.params, ys, grid, inputs=lags
            )
            off = np.abs(np.sqrt(np.diag(found.covariance) / errors) - 1).max()
            figures.append([found.num_steps, seconds, abs(switching.MAXIMUM - value), off])
        steps, seconds, gaps, offs = np.array(figures, float).T
        span = f"{steps.min():.0f} to {steps.max():.0f}"
        rows.append([name, span, np.median(seconds), gaps.max(), f"{offs.max():.0%}"])
    report.table(
        f"Hamilton's switching AR(4), over {count} keys. By default `fit` finds its 32 states and "
        "sums over them.",
        ["Method", "Gradients", "Seconds, median", "Worst gap", "Worst error of a standard error"],
        rows,
    )


def _dhaka() -> None:
    problem, free, rows = dhaka.problem(), {"gamma": 19.0, "sigma": 2.7, "tau": 0.28}, []
    forms = {"`Steps`": smcjax_dhaka.with_steps, "`Simulator`": smcjax_dhaka.with_simulator}
    for name, transition in forms.items():
        arguments = smcjax_dhaka.model(transition), problem.params | free, problem.ys
        found, seconds = _timed(0, *arguments, inputs=problem.inputs, free=list(free))
        value = f"{found.log_likelihood:.1f} ± {found.log_likelihood_error:.1f}"
        cells = [f"{found.params[k]:.3g} ± {found.standard_errors[k]:.2g}" for k in free]
        rows.append([name, "yes" if found.converged else "no", value, *cells, seconds])
    report.table(
        f"Three parameters of the Dhaka model, from {tuple(free.values())}, compilation included.",
        ["Written with", "Converged", "Log-likelihood", *free, "Seconds"],
        rows,
    )
