"""The default filter on measles in four towns, beside the plain filter and pypomp's."""

import numpy as np

from benchmarks.harness import report, timing
from benchmarks.problems import Problem
from benchmarks.problems.measles import town


def run(quick: bool) -> None:
    """Print the table."""
    rows, weeks = [], 26 if quick else 730
    for name in ("London", "Bristol", "Hastings", "Halesworth"):
        problem, is_large = Problem("measles", *town(name, weeks)[:2]), name == "London"
        entries = [
            ("default", "smcjax", {}),
            ("`ParticleFilter(1024)`", "smcjax", {"n": 1024}),
            *[("pypomp, 1,024", "pypomp", {"n": 1024})] * (is_large and not quick),
        ]
        cases = [
            timing.Case(label, library, "measles", problem, options | {"name": name})
            for label, library, options in entries
        ]
        timing.race(cases, 2 if quick else 39 if is_large else 19)
        cases = [case for case in cases if not case.failed]
        variances = [np.var(case.values, ddof=1) for case in cases]
        for case, variance in zip(cases, variances, strict=True):
            ratio = variance * case.seconds / (variances[0] * cases[0].seconds)
            mean = f"{np.mean(case.values):.1f}"
            rows.append([f"{name}: {case.label}", mean, variance, case.seconds, ratio])
    report.table(
        f"The log-likelihood of {weeks} weeks at the published estimates, from 40 runs in London "
        "and 20 elsewhere. A default run includes its choice of filter and its search for a "
        "reference. pypomp has its own form of the model.",
        ["", "Mean", "Variance", "Seconds", "Variance × time, over the default"],
        rows,
    )
