"""The default smoother against the peers' O(N) backward samplers, and its growth."""

import math

import numpy as np

from benchmarks.harness import lineup, report, timing
from benchmarks.problems import catalogue, exact
from benchmarks.tables import _growth

# Particles, observations and warm calls.
SIZES = ((1_000, 945, 3), (10_000, 150, 3))
QUICK_SIZES = ((100, 50, 2),)


def run(quick: bool) -> None:
    """Print the tables."""
    for n, steps, repeats in QUICK_SIZES if quick else SIZES:
        _compare(n, steps, repeats)
    if quick:
        _growth.table("smoothing", [(100, 10), (1_000, 10)], [(100, 10), (100, 100)])
    else:
        in_n = [(n, 100) for n in (1_000, 10_000, 100_000)]
        _growth.table("smoothing", in_n, [(1_000, steps) for steps in (100, 1_000, 10_000)])


def _compare(n: int, steps: int, repeats: int) -> None:
    problem = catalogue.pound_dollar().head(steps)
    cases = lineup.cases(["smcjax", "cuthbert", "particles"], "smoothing", problem, n=n)
    timing.race(cases, repeats)
    truth = exact.smoothed_means(problem)

    def error(case: timing.Case) -> float:
        return np.sqrt(np.mean((np.array(case.values) - truth) ** 2)) if case.values else math.nan

    report.table(
        f"Filtering and then drawing N paths, on {steps} observations of pound/dollar, with "
        f"N = {n:,}. The peers take one Metropolis step per particle and time. Error is the root "
        "mean square distance from the exact smoothed means.",
        ["", "Seconds", "First call, seconds", "Error"],
        [
            *([case.label, case.seconds, case.first_call, error(case)] for case in cases),
            *([*row, "", ""] for row in lineup.lead_rows([cases])),
        ],
    )
