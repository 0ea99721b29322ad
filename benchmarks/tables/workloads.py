"""Other models and settings, so that tuning is not for one model."""

import math
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.harness import Unavailable, lineup, report, timing
from benchmarks.problems import Problem, catalogue, dhaka


class Workload(NamedTuple):
    """A column of the table."""

    name: str
    problem: Callable[[], Problem]
    steps: int
    threshold: float = 1.0
    float64: bool = False
    remark: str = ""


WORKLOADS = (
    Workload("Tracking, 4-d", catalogue.tracking, 200),
    Workload("Lorenz-96, 40-d", catalogue.lorenz96, 100),
    Workload(
        "SIR",
        catalogue.influenza,
        14,
        remark="A step of SIR is 36 binomial draws. pypomp uses its own approximate sampler.",
    ),
    Workload(
        "Speech",
        catalogue.speech,
        500,
        remark="No peer has a Rao-Blackwellised filter. The baseline is a Kalman step of order 4, "
        "written by hand inside each peer's particles. smcjax runs `models.speech` with its own "
        "parameters, so only the peers' likelihoods are compared.",
    ),
    Workload("Volatility, float64", catalogue.pound_dollar, 945, float64=True),
    Workload(
        "Volatility, threshold 0.5",
        catalogue.pound_dollar,
        945,
        threshold=0.5,
        remark="pypomp has no ESS threshold, and resamples at every step.",
    ),
)


def run(quick: bool) -> None:
    """Print the tables."""
    _single_runs(quick)
    _batches(quick)
    _cholera(quick)


def _single_runs(quick: bool) -> None:
    n, repeats = (300, 3) if quick else (1_000, 7)
    names, columns, agreement = [], [], []
    for workload in WORKLOADS:
        try:
            problem = workload.problem().head(20 if quick else workload.steps)
        except Unavailable as error:
            report.remark(f"{workload.name} was skipped: {error}.")
            continue
        libraries, options = ["smcjax", *lineup.PEERS], {"n": n, "threshold": workload.threshold}
        cases = lineup.cases(libraries, "likelihood", problem, workload.float64, **options)
        timing.race(cases, repeats, budget=1.0)
        comparable = cases[1:] if problem.model == "speech" else cases
        names.append(workload.name)
        columns.append(cases)
        agreement.append(timing.check_agreement(comparable, workload.name))
        if workload.remark:
            report.remark(workload.remark)
    report.table(
        f"Log-likelihood with N = {n:,}; float32 (particles: float64) and resampling at every "
        "step unless stated. Milliseconds, the median of warm calls.",
        ["", *names],
        [
            *(
                [row[0].label, *(1e3 * c.seconds for c in row)]
                for row in zip(*columns, strict=True)
            ),
            *lineup.lead_rows(columns),
            ["Observations used", *(str(len(cases[0].problem.ys)) for cases in columns)],
            ["Log-likelihood (spread of one run)", *agreement],
        ],
    )


def _cholera(quick: bool) -> None:
    problem, sizes = dhaka.problem(), (100,) if quick else (1_000, 10_000)
    columns = [lineup.cases(["smcjax", "pypomp"], "likelihood", problem, n=n) for n in sizes]
    for cases in columns:
        timing.race(cases, repeats=7, budget=4.0)
    report.table(
        "The log-likelihood of the Dhaka cholera model: 600 months of 20 sub-steps. pypomp runs "
        "its own `dacca`, which has one more compartment, empty at these parameters. Seconds.",
        ["N", *(f"{n:,}" for n in sizes)],
        [
            *([row[0].label, *(c.seconds for c in row)] for row in zip(*columns, strict=True)),
            *lineup.lead_rows(columns),
            [
                "Log-likelihood (spread of one run)",
                *(timing.check_agreement(c, "Dhaka") for c in columns),
            ],
        ],
    )


def _batches(quick: bool) -> None:
    n, steps, few = (100, 20, 4) if quick else (1_000, 150, 64)
    problem = catalogue.pound_dollar().head(steps)
    libraries = ["smcjax", *lineup.FAST_KEYS]
    cases = lineup.cases(libraries, "likelihood", problem, n=n, replicates=few)
    [many] = lineup.cases(["smcjax"], "likelihood", problem, n=n, replicates=10 * few)
    timing.race([*cases, many], repeats=3)
    growth = many.seconds / cases[0].seconds
    report.table(
        f"Replicates of the volatility likelihood in one batched call: N = {n:,}, {steps} "
        "observations. Seconds. particles has no batched filter.",
        ["Replicates", str(few), str(10 * few)],
        [
            ["smcjax", cases[0].seconds, many.seconds],
            *([case.label, case.seconds, math.nan] for case in cases[1:]),
            *([*row, math.nan] for row in lineup.lead_rows([cases])),
            ["**smcjax, growth in time**", math.nan, growth],
            [
                "Log-likelihood (spread of one run)",
                timing.check_agreement([*cases, many], "batches"),
                "",
            ],
        ],
    )
