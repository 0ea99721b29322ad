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
        row = [f"{judged(start):.0f}", seconds, f"{value:.1f}"]
        for limit in (0.3 * seconds, 20 if quick else 600):
            taken, value = _attempt("smcjax", start, {"max_seconds": limit}, seed)
            row += [taken, f"{value:.1f}"]
        rows.append(row)
    report.table(
        "All 18 dynamic and measurement parameters of the Dhaka model, from starts drawn in the "
        "box of pypomp's own benchmark. pypomp has that benchmark's settings for 1,000 particles: "
        "100 passes of iterated filtering, then 40 Adam steps. smcjax has its defaults, first "
        "with `max_seconds` of 0.3 times what pypomp took, and then until it ends by itself. "
        "Each fit has a fresh process, and compilation counts. Log-likelihoods are from "
        f"four runs of 8,192 particles; the published parameters give {judged(published):.1f}.",
        [
            "Start",
            "pypomp: seconds",
            "reached",
            "smcjax: seconds",
            "reached",
            "to the end",
            "reached",
        ],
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
