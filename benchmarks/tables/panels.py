"""Panels: parameters for each series, and random effects beside glmmTMB."""

import functools
import statistics
import time
import tracemalloc
import warnings

import jax
import numpy as np

import smcjax as smc
from benchmarks.adapters import r
from benchmarks.harness import report
from benchmarks.problems import panels

KEY = jax.random.key(0)
# It prints the median seconds of later fits, the log-likelihood, and the estimates.
GLMM = """
d$id <- factor(d$id); d$step <- factor(d$step)
fit <- function() glmmTMB(y ~ 0 + {columns} + (1 | id) {more}, d, family = {family})
seconds <- replicate(6, system.time(fit())[3])[-1]; m <- fit()
cat(median(seconds), logLik(m), fixef(m)$cond, attr(VarCorr(m)$cond[[1]], "stddev"))
"""


def run(quick: bool) -> None:
    """Print the tables."""
    warnings.simplefilter("ignore", smc.FilterWarning)
    _gompertz(50 if quick else 2500)
    _unequal(100 if quick else 2000)
    _separate(4 if quick else 1000)
    _effects(50 if quick else 500)


def _timed(task, repeats=3):
    """The result, the seconds of the first call, and the median of the later ones."""
    seconds = []
    for _ in range(1 + repeats):
        began, found = time.perf_counter(), jax.block_until_ready(task())
        seconds.append(time.perf_counter() - began)
    return found, seconds[0], statistics.median(seconds[1:] or [np.nan])


def _gompertz(count: int) -> None:
    rows = []
    for size, method in (
        (count, smc.Kalman()),
        (10 * count, smc.Kalman()),
        (count, smc.TwistedFilter()),
    ):
        (ys, start), is_exact = panels.gompertz(size), method == smc.Kalman()
        call = KEY, panels.GOMPERTZ, start, smc.Panel(ys, per_series="tau"), method
        found, first, later = _timed(lambda call=call: smc.fit(*call).params, 3 * is_exact)
        tracemalloc.start()
        peak = is_exact and (smc.fit(*call), tracemalloc.get_traced_memory()[1])[1]
        tracemalloc.stop()
        p = {name: np.asarray(value, float) for name, value in found.items()}
        reached = panels.kalman(ys, np.exp(-p["r"]), p["sigma"], p["tau"]).sum()
        short = f"{max(panels.gompertz_maximum(ys) - reached, 0):.4f}"
        rows.append(
            [
                f"`{type(method).__name__}()`",
                f"{size:,}",
                first,
                later,
                peak / 2**20 or np.nan,
                short,
            ]
        )
    report.table(
        "The Gompertz panel: series of 50 steps, with two shared parameters and a noise scale for "
        "each, from twice the true values, with all standard errors. Memory is the peak of the "
        "search's arrays on the host.",
        ["", "Series", "Seconds, first", "Seconds, later", "MiB", "Below the exact maximum"],
        rows,
    )


def _unequal(longest: int) -> None:
    model, params = smc.models.stochastic_volatility(), {"mu": -1.0, "phi": 0.9, "sigma": 0.4}
    linear = panels.AUTOREGRESSION, {"a": 0.8, "sigma": 1.0, "tau": 0.5}
    lengths, rows = (
        ([longest] + [20] * (longest // 2 - 1), [20] * (longest // 2 - 1 + longest // 20)),
        [],
    )
    for name, (own, p) in (("Volatility", (model, params)), ("Linear", linear)):
        data = [
            smc.simulate(KEY, own, p, smc.Panel([np.zeros(n) for n in each]))[1] for each in lengths
        ]
        tasks = {
            "`log_likelihood`": smc.log_likelihood,
            "`fit`": lambda *call: smc.fit(*call).params,
        }
        for task, call in tasks.items():
            unequal, equal = (
                _timed(lambda c=(call, KEY, own, p, each): c[0](*c[1:]), 5)[2] for each in data
            )
            rows.append([f"{name}, {task}", unequal, equal, unequal / equal])
    report.table(
        f"One series of {longest:,} steps with {longest // 2 - 1} of 20, beside as many steps in "
        "series of 20. Seconds for a later call.",
        ["", "Unequal", "Equal", "Ratio"],
        rows,
    )


def _separate(count: int) -> None:
    model, rng = smc.models.stochastic_volatility(), np.random.default_rng(0)
    ranges = {"mu": (-2, 0), "phi": (0.9, 0.98), "sigma": (0.15, 0.35)}
    truth = {name: rng.uniform(*ends, count) for name, ends in ranges.items()}
    panel = smc.simulate(KEY, model, truth, smc.Panel(np.zeros((count, 500)), per_series=True))[1]
    starts = [model.start(ys) for ys in panel.ys]
    start = jax.tree.map(lambda *values: np.array(values), *starts)
    together, once, _ = _timed(lambda: smc.fit(KEY, model, start, panel), 0)
    pairs = list(zip(starts, panel.ys, strict=True))
    alone, looped, _ = _timed(lambda: [smc.fit(KEY, model, *pair) for pair in pairs], 0)
    own = np.array(together.verdicts) == "converged"
    both = own & [each.converged for each in alone]

    def table(trees):
        return np.array([jax.tree.leaves(tree) for tree in trees])[both]

    errors = table(each.standard_errors for each in alone)
    gaps = (
        np.abs(
            np.array(jax.tree.leaves(together.params)).T[both]
            - table(each.params for each in alone)
        )
        / errors
    )
    ratios = np.abs(np.array(jax.tree.leaves(together.standard_errors)).T[both] / errors - 1)
    report.remark(
        f"Where both converge, estimates differ by a median of {np.median(gaps):.3f} standard "
        f"errors, and 99% by under {np.quantile(gaps, 0.99):.2f}. Standard errors differ by "
        f"{np.median(ratios):.1%} and {np.quantile(ratios, 0.99):.0%}."
    )
    report.table(
        f"{count:,} separate volatility fits of 500 steps, with compilation.",
        ["", "Seconds", "Over the loop", "Converged"],
        [
            ["One `Panel`", once, once / looped, str(own.sum())],
            ["A loop over `fit`", looped, 1.0, str(sum(each.converged for each in alone))],
        ],
    )


def _glmm(ys, inputs, family, more=""):
    columns = {f"z{k}": inputs[..., k].ravel() for k in range(inputs.shape[2])}
    series, steps = np.indices(ys.shape).reshape(2, -1)
    script = GLMM.format(columns=" + ".join(columns), more=more, family=family)
    return r.run("glmmTMB", script, columns | {"y": ys.ravel(), "id": series, "step": steps})[0]


def _effects(count: int) -> None:
    epilepsy, binary, rows = panels.epilepsy(), panels.binary(count), []
    cases = {
        "Epilepsy": (
            panels.EPILEPSY,
            panels.EPILEPSY_START,
            epilepsy,
            panels.poisson_exact,
            "poisson",
            "",
        ),
        "Epilepsy with an AR(1)": (
            panels.EPILEPSY_AR,
            panels.EPILEPSY_AR_START,
            epilepsy,
            None,
            "poisson",
            "+ ar1(step + 0 | id)",
        ),
        f"{count} binary series": (
            panels.BINARY,
            {"beta": np.zeros(2), "tau": 1.0},
            binary,
            panels.binary_exact,
            "binomial",
            "",
        ),
    }
    for name, (model, start, data, exact, *formula) in cases.items():
        seconds, value, *estimates = _glmm(*data, *formula)
        found, first, later = _timed(
            functools.partial(smc.fit, KEY, model, start, smc.Panel(*data)), 5
        )
        ours, errors = np.append(found.params["beta"], found.params["tau"]), [np.nan] * 2
        if exact is not None:
            x, _, scales = panels.maximum(lambda x, f=exact, d=data: f(*d, x[:-1], x[-1]), ours)
            errors = [np.abs((own - x) / scales).max() for own in (ours, estimates)]
        values = f"{float(found.log_likelihood):.3f}", f"{value:.3f}"
        rows.append([name, first, later, seconds, later / seconds, *values, *errors])
    report.table(
        "A random intercept, beside glmmTMB, which uses Laplace's approximation. The binary series "
        "have 7 steps, and their intercept has a standard deviation of 4. An error is that of the "
        "worst estimate against quadrature on a fine grid, in standard errors.",
        [
            "",
            "Seconds, first",
            "Seconds, later",
            "glmmTMB",
            "Ratio",
            "Maximum",
            "Laplace's",
            "Error",
            "Laplace's",
        ],
        rows,
    )
