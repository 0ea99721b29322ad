"""Time as N and T grow tenfold, and peak memory on a long series."""

import math

from benchmarks.harness import report, timing, workers
from benchmarks.problems import catalogue
from benchmarks.tables import _growth


def run(quick: bool) -> None:
    """Print the tables."""
    rungs = 2 if quick else 4
    in_n = [(1_000 * 10**i, 100) for i in range(rungs)]
    _growth.table("likelihood", in_n, [(1_000, 100 * 10**i) for i in range(rungs)])
    _memory(*((100, 1_000) if quick else (10_000, 100_000)))


def _memory(n: int, steps: int) -> None:
    problem, rows = catalogue.volatility(steps), []
    for task in ("likelihood", "gradient"):
        workers.stop_all()  # a process's peak never falls
        worker = workers.get("smcjax")
        before = worker.ask("peak_memory")
        case = timing.Case(f"smcjax's {task}", "smcjax", task, problem, {"n": n})
        case.run(0)
        peak = math.nan if case.failed else worker.ask("peak_memory")
        rows.append([task.capitalize(), before / 1e6, peak / 1e6, case.first_call])
    report.table(
        f"Resident memory of a fresh process, compiler included, at T = {steps:,} and N = {n:,}. "
        f"Storing every particle would take {report.number(4 * n * steps / 1e6)} MB.",
        ["", "After imports, MB", "Peak, MB", "Seconds, one cold call"],
        rows,
    )
