"""What the default gradient costs, over the value alone, as the parameters grow in number."""

from functools import partial

from benchmarks.harness import Unavailable, report, timing
from benchmarks.problems import catalogue

PROBLEMS = {
    "Volatility, pound/dollar": catalogue.pound_dollar,
    "Polio": catalogue.polio,
    "Volatility with regressors": partial(catalogue.regression_volatility, 500),
    "Volatility with a neural drift": partial(catalogue.network_volatility, 100),
}


def run(quick: bool) -> None:
    """Print the table."""
    n, repeats = (64, 1) if quick else (1024, 11)
    rows = []
    for name, load in PROBLEMS.items():
        try:
            problem = load()
        except Unavailable as error:
            report.remark(f"{name} was skipped: {error}.")
            continue
        value, both = (
            timing.Case(f"smcjax's {task}", "smcjax", task, problem, {"n": n})
            for task in ("likelihood", "gradient")
        )
        timing.race([value, both], repeats, budget=2.0)
        times = [1e3 * value.seconds, 1e3 * both.seconds, both.seconds / value.seconds]
        rows.append([name, f"{problem.vector().size:,}", *times])
    report.table(
        f"smcjax's default gradient, N = {n:,}, resampling at every step.",
        ["", "Parameters", "Value, ms", "Value and gradient, ms", "Ratio"],
        rows,
    )
