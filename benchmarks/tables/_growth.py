"""How the time of one of smcjax's tasks grows with the particles and with the steps."""

import math
from collections.abc import Sequence

from benchmarks.harness import report, timing
from benchmarks.problems import catalogue


def table(task: str, *ladders: Sequence[tuple[int, int]]) -> None:
    """Time each (N, T), and compare it with the rung below on its ladder."""
    sizes = dict.fromkeys(size for ladder in ladders for size in ladder)
    problem = catalogue.volatility(max(steps for _, steps in sizes))
    cases = {
        (n, steps): timing.Case("smcjax", "smcjax", task, problem.head(steps), {"n": n})
        for n, steps in sizes
    }
    timing.race(list(cases.values()), repeats=9, budget=0.5)
    rows = []
    for ladder in ladders:
        below = math.nan
        for n, steps in ladder:
            seconds = cases[n, steps].seconds
            rows.append(
                [f"{n:,}", f"{steps:,}", seconds, 1e9 * seconds / (n * steps), seconds / below]
            )
            below = seconds
    report.table(
        f"smcjax's {task} on simulated stochastic volatility. Linear growth is 10.",
        ["N", "T", "Seconds", "ns per particle and step", "Growth"],
        rows,
    )
