"""The volatility likelihood against the peers and a C loop; first calls; import time."""

import statistics
import subprocess
import sys

from benchmarks.harness import REPOSITORY, lineup, report, timing, workers
from benchmarks.problems import catalogue

# Particles, observations and warm calls.
SIZES = ((100, 945, 15), (1_000, 945, 9), (10_000, 945, 5), (100_000, 150, 5))
QUICK_SIZES = ((100, 100, 3),)

_TIME_IMPORT = """
import time
start = time.perf_counter()
import jax
middle = time.perf_counter()
import smcjax
print(middle - start, time.perf_counter() - middle)
"""


def run(quick: bool) -> None:
    """Print the tables."""
    problem, sizes = catalogue.pound_dollar(), QUICK_SIZES if quick else SIZES
    workers.stop_all()
    columns, agreement = [], []
    for n, steps, repeats in sizes:
        cases = lineup.cases(["smcjax", *lineup.PEERS], "likelihood", problem.head(steps), n=n)
        cases.append(timing.Case("C loop", "c_loop", "likelihood", problem.head(steps), {"n": n}))
        timing.race(cases, repeats, budget=2.0)
        columns.append(cases)
        agreement.append(timing.check_agreement(cases, f"N = {n:,}"))

    header = ["N", *(f"{n:,}" for n, _, _ in sizes)]
    rows = list(zip(*columns, strict=True))
    report.table(
        "Bootstrap filter for stochastic volatility on pound/dollar, systematic resampling at "
        "every step, float32 (particles: float64). Nanoseconds per particle and step, the median "
        "of warm calls. The C loop has one core.",
        header,
        [
            *([row[0].label, *map(_nanoseconds, row)] for row in rows),
            *lineup.lead_rows(columns),
            [
                "**Fastest JAX peer / smcjax**",
                *(lineup.lead(c, False, list(lineup.FAST_KEYS)) for c in columns),
            ],
            ["**smcjax / C loop**", *(cases[0].seconds / cases[-1].seconds for cases in columns)],
            ["Observations used", *(str(steps) for _, steps, _ in sizes)],
            ["Log-likelihood (spread of one run)", *agreement],
        ],
    )
    report.table(
        "Seconds for the first call, with the building of the model, compilation and one run. "
        "The first column is also the first call of its process. Imports are not counted.",
        header,
        [
            [row[0].label, *(case.first_call for case in row)]
            for row in rows[:-1]
            if "keys" not in row[0].options
        ],
    )
    _import_times(1 if quick else 5)


def _nanoseconds(case: timing.Case) -> float:
    return 1e9 * case.seconds / (case.options["n"] * len(case.problem.ys))


def _import_times(repeats: int) -> None:
    command = [sys.executable, "-c", _TIME_IMPORT]
    runs = [subprocess.check_output(command, cwd=REPOSITORY).split() for _ in range(repeats)]
    jax, ours = (statistics.median(map(float, column)) for column in zip(*runs, strict=True))
    report.table(
        "Import time, the median over fresh processes.",
        ["", "Seconds"],
        [["`import jax`", jax], ["`import smcjax`, after that", ours]],
    )
