"""The data of two linear-Gaussian models."""

import itertools

import numpy as np

from benchmarks.problems import Problem

SEASONS, DIFFUSE = 12, 1e6


def airline() -> Problem:
    """Return 100 log passengers, read from the installed statsmodels, and a rough start."""
    from statsmodels.tsa.statespace.tests.results.results_sarimax import air2_data

    start = {"level": 10.0, "slope": 0.1, "season": 10.0, "noise": 10.0}
    return Problem("airline", start, 100 * np.log(air2_data))


def arma(length: int = 1000) -> Problem:
    """Return a simulated ARMA(1, 1) series with coefficients 0.8 and 0.5, and a rough start."""
    shocks, ys = np.random.default_rng(0).normal(size=length + 100), [0.0]
    for before, now in itertools.pairwise(shocks):
        ys.append(0.8 * ys[-1] + now + 0.5 * before)
    return Problem("arma", {"ar": 0.5, "ma": 0.1, "variance": 2.0}, np.array(ys[-length:]))
