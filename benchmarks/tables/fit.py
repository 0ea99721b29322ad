"""The time to a good fit, compilation included."""

import math
import statistics
from typing import NamedTuple

from benchmarks.harness import lineup, report, timing, workers
from benchmarks.problems import Problem, catalogue, exact

START = (0.0, 0.8, 0.5)  # mu, phi, sigma
TOLERANCE = 0.1

# The best settings that a short search on this very problem found.
RECIPES = {
    "smcjax": ("`fit`, default settings", {}),
    "pypomp": ("Adam on MOP", {"n": 500, "rate": 0.2, "decay": 0.7, "steps": 10, "discount": 0.99}),
    "cuthbert": (
        "Adam on the stop-gradient estimate",
        {"n": 1000, "rate": 0.2, "decay": 0.7, "steps": 10, "threshold": 0.5},
    ),
}


class Attempt(NamedTuple):
    """How a fit ended: its time, and how far below the exact maximum."""

    seconds: float
    gap: float

    @property
    def time_to_arrive(self) -> float:
        """The seconds taken, or infinity if it never came near enough."""
        return self.seconds if self.gap <= TOLERANCE else math.inf


def run(quick: bool) -> None:
    """Print the table."""
    problem = catalogue.pound_dollar()
    seeds, cap = (1, 1.0) if quick else (3, 30.0)
    attempts: dict[str, list[Attempt]] = {library: [] for library in RECIPES}
    for seed in range(seeds):
        for library, (_, options) in RECIPES.items():
            misses = sum(math.isinf(each.time_to_arrive) for each in attempts[library])
            if misses <= seeds // 2:  # after that, the median is settled
                attempts[library].append(attempt(library, options, problem, seed, cap))

    medians = {k: statistics.median(a.time_to_arrive for a in v) for k, v in attempts.items()}
    ours = medians["smcjax"] if math.isfinite(medians["smcjax"]) else math.nan
    rows = []
    for library, tried in attempts.items():
        time, ratio = medians[library], medians[library] / ours
        if all(math.isnan(each.seconds) for each in tried):
            time = ratio = math.nan
        elif math.isinf(time):
            time, ratio = "never got there", f"over {report.number(cap / ours)}"
            if library == "smcjax" or math.isnan(ours):
                ratio = math.nan
        details = ", ".join(f"{report.number(a.seconds)} ({report.number(a.gap)})" for a in tried)
        rows.append([f"{library}: {RECIPES[library][0]}", time, ratio, details])
    report.table(
        f"Stochastic volatility on pound/dollar from (μ, φ, σ) = {START}, to within {TOLERANCE} of "
        "the exact maximum log-likelihood. Each fit has a fresh process; compilation counts and "
        "imports do not. smcjax runs to its own stopping rule, and computes standard errors. The "
        "peers have settings tuned on this problem and their fastest keys, and are stopped as "
        f"soon as the exact likelihood shows that they have arrived, or after {cap:g} s.",
        ["", "Seconds, median", "Over smcjax", "Each fit: seconds (gap to the maximum)"],
        rows,
    )


def attempt(library: str, options: dict, problem: Problem, seed: int, cap: float) -> Attempt:
    """Fit in a fresh process, judging the estimate, off the clock, after each round."""
    workers.stop_all()
    if keys := lineup.FAST_KEYS.get(library):
        options = options | {"keys": keys}
    case = timing.Case(library, library, "fit", problem.at(START), options)
    maximum = exact.log_likelihood(problem)  # the catalogue poses it at its maximum
    while True:
        case.run(1000 * seed + len(case.values))
        if case.failed:
            return Attempt(math.nan, math.nan)
        seconds = case.first_call + sum(case.times)
        gap = maximum - exact.log_likelihood(problem.at(case.values[-1]))
        if gap <= TOLERANCE or seconds >= cap or library == "smcjax":
            return Attempt(seconds, gap)
