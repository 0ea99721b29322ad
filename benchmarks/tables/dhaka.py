"""A fit of 18 parameters from scattered starts, beside pypomp's."""

import dataclasses
import math

import jax
import numpy as np
from scipy.special import logsumexp

import smcjax as smc
from benchmarks.adapters import smcjax_dhaka
from benchmarks.harness import report, timing, workers
from benchmarks.problems import Problem, dhaka

MODEL = smcjax_dhaka.model()


def run(quick: bool) -> None:
    """Print the table."""
    published, rows = dhaka.problem(), []
    settings = (
        {"n": 100, "passes": 2, "steps": 2} if quick else {"n": 1000, "passes": 100, "steps": 40}
    )
    for seed in range(1 if quick else 4):
        start = dataclasses.replace(published, params=dhaka.scattered_start(seed))
        seconds, value = _attempt("pypomp", start, settings, seed)
        if math.isnan(seconds):
            continue
        # The step that is under way may overrun the limit.
        short = _attempt("smcjax", start, {"max_seconds": 0.3 * seconds}, seed)
        row = [
            f"{judged(start):.0f}",
            seconds,
            f"{value:.1f}",
            short[0],
            f"{short[1]:.1f}",
            report.MISSING,
        ]
        if short[1] < value:
            row[-1] = f"{_attempt('smcjax', start, {'max_seconds': 0.97 * seconds}, seed)[1]:.1f}"
        rows.append(row)
    report.table(
        "All 18 dynamic and measurement parameters of the Dhaka model, from starts drawn in the "
        "box of pypomp's own benchmark. pypomp has that benchmark's settings for 1,000 particles: "
        "100 passes of iterated filtering, then 40 Adam steps. smcjax has its defaults, and "
        "`max_seconds` of 0.3 times what pypomp took; where it is then behind, it gets the whole "
        "time too. Each fit has a fresh process, and compilation counts. Log-likelihoods are from "
        f"four runs of 8,192 particles; the published parameters give {judged(published):.1f}.",
        ["Start", "pypomp: seconds", "reached", "smcjax: seconds", "reached", "in the whole time"],
        rows,
    )


def judged(problem: Problem) -> float:
    """Return the log-likelihood at the problem's parameters."""

    def one(key: jax.Array) -> jax.Array:
        arguments = MODEL, problem.params, problem.ys, smc.ParticleFilter(8192)
        return smc.log_likelihood(key, *arguments, inputs=problem.inputs)

    return logsumexp(
        np.asarray(jax.lax.map(one, jax.random.split(jax.random.key(0), 4)), float)
    ) - math.log(4)


def _attempt(library: str, start: Problem, options: dict, seed: int) -> tuple[float, float]:
    workers.stop_all()
    case = timing.Case(library, library, "fit_dhaka", start, options)
    case.run(seed)
    return (
        (math.nan, math.nan) if case.failed else (case.first_call, judged(start.at(case.values[0])))
    )
