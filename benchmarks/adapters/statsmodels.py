"""statsmodels' Kalman filter, from the same start and the same initial distribution."""

import warnings
from importlib import metadata

import statsmodels.api as sm

from benchmarks.adapters import Task, describe
from benchmarks.problems import Problem, linear


def versions() -> str:
    """Name the versions in use."""
    return describe(f"statsmodels {metadata.version('statsmodels')}", "numpy", "scipy")


def fit_linear(problem: Problem) -> Task:
    """Give the maximum log-likelihood, and then the standard errors."""

    def estimate(seed: int) -> list[float]:
        if problem.model == "arma":
            model, order = sm.tsa.SARIMAX(problem.ys, order=(1, 0, 1)), ("ar", "ma", "variance")
        else:
            options = {"initial_variance": linear.DIFFUSE, "loglikelihood_burn": 0}
            model = sm.tsa.UnobservedComponents(problem.ys, "lltrend", seasonal=12, **options)
            order = "noise", "level", "slope", "season"
        with warnings.catch_warnings(action="ignore"):
            found = model.fit([float(problem.params[name]) for name in order], disp=False)
        return [found.llf, *found.bse]

    return estimate
