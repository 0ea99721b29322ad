"""The error of each gradient estimator, against the exact score and against the peers."""

import math
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Unavailable, lineup, report, timing
from benchmarks.problems import Problem, catalogue, exact
from benchmarks.tables import _gradient_cost

SERIES = {
    "Pound/dollar": catalogue.pound_dollar,
    "Nile": catalogue.nile,
    "Polio": catalogue.polio,
    "Growth model": catalogue.growth,
}


class Estimator(NamedTuple):
    """One of smcjax's estimators. The costly ones get fewer keys, series and particles."""

    label: str
    options: dict
    keys: int = 100
    series: tuple[str, ...] = tuple(SERIES)
    max_particles: int = 1024


ESTIMATORS = (
    Estimator(
        "`Pathwise(0.0)`, resampling ignored", {"estimator": "Pathwise", "discount": 0.0}, 32
    ),
    Estimator("`Pathwise(1.0)`", {"estimator": "Pathwise", "discount": 1.0}, 32),
    Estimator("`Pathwise(0.97)`", {"estimator": "Pathwise", "discount": 0.97}, 32),
    Estimator("`Block(4)`", {"estimator": "Block", "size": 4}),
    Estimator("`Block(4, pathwise=0.8)`", {"estimator": "Block", "size": 4, "pathwise": 0.8}),
    Estimator("`Marginal()`", {"estimator": "Marginal"}, 8, ("Nile", "Growth model")),
    Estimator("`Soft()`", {"estimator": "Soft"}, 16),
    Estimator("`Transport()`", {"estimator": "Transport"}, 8, ("Nile",), 256),
)

# Each peer's correction for resampling, and the mode of differentiation that is faster for it.
PEERS = {
    "smcx": ("uncorrected", {"forward": True}),
    "cuthbert": ("stop-gradient", {"forward": True}),
    "pypomp": ("MOP, α = 0.97", {"discount": 0.97, "forward": True}),
}
PEER_KEYS = 32


def run(quick: bool) -> None:
    """Print the tables."""
    print(
        "Error is the mean over keys of eᵀI⁻¹e, where e is the estimate minus the exact score and "
        "I is the observed information: the squared error, in standard errors, that the estimate "
        "would put into a fit. Resampling is at every step, in float32. Seconds are for the value "
        "and the gradient.\n"
    )
    for name, load in SERIES.items():
        try:
            problem = load()
        except Unavailable as error:
            report.remark(f"{name} was skipped: {error}.")
        else:
            _series(name, problem, quick)
    _gradient_cost.run(quick)


def _series(name: str, problem: Problem, quick: bool) -> None:
    n = 64 if quick else 1024
    ours = [
        timing.Case(
            each.label,
            "smcjax",
            "gradient",
            problem,
            each.options | {"n": min(n, each.max_particles)},
            max_repeats=each.keys - 1,
        )
        for each in ESTIMATORS
        if name in each.series
    ]
    peers = peer_cases(problem, n) if name == "Pound/dollar" else []
    timing.race(ours + peers, repeats=3 if quick else 99, budget=10.0)
    _check_values([case for case in ours + peers if case.options["n"] == n], name)

    score, information = exact.score_and_information(problem)
    rows, costs = [], {}
    for case in ours + peers:
        # The type of key changes a peer's time and not its error, so its runs are pooled.
        alike = [other for other in peers if other.library == case.library] or [case]
        estimates = [value[1:] for other in alike for value in other.values]
        error, bias, variance = decompose(estimates, score, information)
        costs[case.label] = error * case.seconds
        sizes = [f"{case.options['n']:,}", str(len(estimates))]
        rows.append([case.label, *sizes, error, bias, variance, case.seconds, costs[case.label]])
    header = ["", "N", "Keys", "Error", "Bias part", "Variance part", "Seconds", "Error × seconds"]
    report.table(f"{name}, {len(problem.ys)} observations.", header, rows)

    if peers:
        default = timing.best([costs[case.label] for case in peers if "keys" not in case.options])
        fastest = timing.best([costs[case.label] for case in peers])
        report.table(
            "The best peer's error × seconds over smcjax's.",
            ["", "Peers as they come", "Peers with Philox too"],
            [[c.label, default / costs[c.label], fastest / costs[c.label]] for c in ours],
        )


def peer_cases(problem: Problem, n: int) -> list[timing.Case]:
    """Return each peer's gradient, with its default keys and with its fastest."""
    cases = []
    for library, (method, options) in PEERS.items():
        default, fast = lineup.cases([library], "gradient", problem, n=n, **options)
        default.max_repeats, fast.max_repeats = 3, PEER_KEYS - 5
        for case in (default, fast):
            case.label += f" ({method})"
            cases.append(case)
    return cases


def _check_values(cases: list[timing.Case], name: str) -> None:
    """Compare the likelihoods, except where the estimator changes the resampling itself."""
    plain = [case for case in cases if case.options.get("estimator") not in ("Soft", "Transport")]
    timing.check_agreement(plain, name, lambda value: value[0])


def decompose(
    estimates: list[list[float]], score: np.ndarray, information: np.ndarray
) -> tuple[float, float, float]:
    """Return the error and its two parts. Noise in the mean is not counted as bias."""
    if len(estimates) < 2:
        return math.nan, math.nan, math.nan
    whitened = np.linalg.solve(np.linalg.cholesky(information), (np.array(estimates) - score).T)
    error = np.square(whitened).mean(axis=1).sum()
    variance = min(whitened.var(axis=1, ddof=1).sum(), error)
    return error, error - variance, variance
