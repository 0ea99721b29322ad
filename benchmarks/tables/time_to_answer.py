"""The time of a whole fit, beside TMB, statsmodels and the first release."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import REPOSITORY, Unavailable, environments, report, timing, workers
from benchmarks.problems import Problem, catalogue, exact, linear
from benchmarks.tables.fit import START

NAMES = {"smcjax": "smcjax", "release": "smcjax's first release", "tmb": "TMB"}


def run(quick: bool) -> None:
    """Print the tables."""
    _kalman(3 if quick else 25)
    _volatility(catalogue.pound_dollar(), 1 if quick else 3, 3 if quick else 25)
    _command_line(catalogue.pound_dollar(), 1 if quick else 3)


def _kalman(repeats: int) -> None:
    rows = []
    for name, problem in (
        ("Airline, T = 144", linear.airline()),
        ("ARMA(1, 1), T = 1,000", linear.arma()),
    ):
        ours, theirs = (
            timing.Case(k, k, "fit_linear", problem, {}) for k in ("smcjax", "statsmodels")
        )
        timing.race([ours, theirs], repeats)
        if not (ours.failed or theirs.failed):
            tops = [f"{case.values[-1][0]:.3f}" for case in (ours, theirs)]
            times = ours.first_call, ours.seconds, theirs.seconds, ours.seconds / theirs.seconds
            rows.append([name, *times, " and ".join(tops)])
    report.table(
        "Default fits of linear-Gaussian models, with standard errors, from one rough start. "
        f"Seconds; later ones are the median of {repeats}. statsmodels works in float64, and takes "
        "its standard errors from the scores' outer products, not from the Hessian.",
        ["", "smcjax, first", "smcjax, later", "statsmodels", "smcjax over that", "Maxima found"],
        rows,
    )


def _volatility(problem: Problem, processes: int, repeats: int) -> None:
    firsts: dict[str, list[float]] = {library: [] for library in NAMES}
    for left in reversed(range(processes)):
        workers.stop_all()
        libraries = [library for library in NAMES if library != "tmb" or not left]
        cases = [timing.Case(NAMES[k], k, "fit", problem.at(START), {}) for k in libraries]
        timing.race(cases, 0 if left else repeats, budget=15.0)
        for case in cases:
            firsts[case.library].append(case.first_call)
    first, top = {k: statistics.median(v) for k, v in firsts.items()}, exact.log_likelihood(problem)
    rows = []
    for case in cases:
        gaps = [top - exact.log_likelihood(problem.at(value)) for value in case.values[:5]]
        ratios = first["smcjax"] / first[case.library], cases[0].seconds / case.seconds
        rows.append(
            [
                case.label,
                first[case.library],
                ratios[0],
                case.seconds,
                ratios[1],
                max(gaps, default=np.nan),
            ]
        )
    report.table(
        f"Stochastic volatility on pound/dollar from (μ, φ, σ) = {START}, with standard errors. A "
        f"first fit includes compilation, and is the median of {processes} fresh processes (TMB: "
        f"one). Later ones are the median of up to {repeats}. The gap to the exact maximum is the "
        "worst of up to five.",
        [
            "",
            "First fit, seconds",
            "smcjax over this",
            "Later fits, seconds",
            "smcjax over this",
            "Gap",
        ],
        rows,
    )


def _command_line(problem: Problem, repeats: int) -> None:
    try:
        homes = REPOSITORY, REPOSITORY, environments.release(environments.FIRST_RELEASE)
    except Unavailable as error:
        return report.remark(f"The command line was skipped: {error}.")
    rows = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(data := Path(folder) / "returns.csv", problem.ys, header="y", comments="")
            fit = ["-m", "smcjax", "fit", "stochastic-volatility", str(data), "--quiet"]
            calls = [*((home, fit) for home in homes), (REPOSITORY, ["-c", "import jax"])]
            rows.append([_seconds(home, arguments, folder) for home, arguments in calls])
    first, second, release, importing = np.median(rows, 0)
    return report.table(
        f"`smcjax fit` on the same data: seconds for the whole process, the median of {repeats}.",
        [
            "First run",
            "Second run",
            "The first release",
            "Second run over that",
            "`import jax` alone",
        ],
        [[first, second, release, second / release, importing]],
    )


def _seconds(home: Path, arguments: list[str], cache: str) -> float:
    environ = {k: v for k, v in environments.clean_environ().items() if not k.startswith("JAX_")}
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments],
        cwd=home,
        env=environ | {"XDG_CACHE_HOME": cache},
        stdout=subprocess.DEVNULL,
        check=True,
    )
    return time.perf_counter() - start
