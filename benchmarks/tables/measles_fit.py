"""The default fit of London's measles, beside pypomp's iterated filtering."""

import dataclasses
import math

import jax
import numpy as np
from scipy.special import logsumexp

import smcjax as smc
from benchmarks.harness import report, timing, workers
from benchmarks.problems import Problem
from benchmarks.problems.measles import town


def run(quick: bool) -> None:
    """Print the table."""
    params, ys, inputs = town("London", 52 if quick else 730)
    published, rows = Problem("measles", params, ys), []

    def judged(problem: Problem) -> str:
        point = {name: float(value) for name, value in problem.params.items()}
        values = [
            float(smc.log_likelihood(key, smc.models.measles(), point, ys, inputs=inputs))
            for key in jax.random.split(jax.random.key(0), 6)
        ]
        return f"{logsumexp(values) - math.log(len(values)):.1f}"

    for seed in range(1 if quick else 3):
        rng = np.random.default_rng(seed)
        moved = {name: value * rng.choice([0.75, 1.25]) for name, value in params.items()}
        start = dataclasses.replace(published, params=moved)
        ours = _attempt("smcjax", start, {}, seed)
        if ours.failed:
            continue
        *estimates, errors = ours.values[0]
        row = [str(seed), ours.first_call, judged(start.at(np.array(estimates))), f"{errors:.0f}"]
        options = {"n": 1000, "seconds": ours.first_call}
        theirs = None if quick else _attempt("pypomp", start, options, seed)
        is_missing = theirs is None or theirs.failed
        rows.append([*row, report.MISSING if is_missing else judged(start.at(theirs.values[0]))])
    report.table(
        f"All 13 parameters on {len(ys)} weeks, each starting a quarter above or below the "
        f"published estimates, which give {judged(published)}. Each fit has a fresh process. "
        "smcjax's time includes compilation; pypomp has as long again after compiling, for "
        "iterated filtering with 1,000 particles in its own form of the model. Every estimate is "
        "judged by six default runs.",
        ["Start", "Seconds", "Log-likelihood", "Standard errors", "pypomp's log-likelihood"],
        rows,
    )


def _attempt(library: str, start: Problem, options: dict, seed: int) -> timing.Case:
    workers.stop_all()
    case = timing.Case(library, library, "fit_measles", start, options)
    case.run(seed)
    return case
