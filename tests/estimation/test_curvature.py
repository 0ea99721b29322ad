"""A Hessian's reported Monte Carlo error is the real one, even if the noise was measured badly."""

import numpy as np
import pytest

from smcjax._optimize import quadratic
from smcjax._optimize.differences import Difference, Regression
from smcjax._optimize.regression import fit_quadratic

HESSIAN = np.array([[4.0, 1.5], [1.5, 1.0]])
# The root mean square of so many normal errors is itself known to 4%.
REPEATS = 300


def rms(values):
    return np.sqrt(np.mean(np.square(values), 0))


@pytest.mark.parametrize("understated", [1, 2, 10])
def test_differences_show_their_own_noise(understated):
    random, noise, misses, claims = np.random.default_rng(0), 0.01 * HESSIAN, [], []
    steps = np.tile(0.7 * quadratic.axes(HESSIAN).T, (10, 1))
    for _ in range(REPEATS):
        falls = steps @ HESSIAN + random.multivariate_normal([0, 0], noise / 2, len(steps))
        differences = [Difference(None, *pair, None) for pair in zip(steps, falls, strict=True)]
        fit = Regression(differences, HESSIAN, noise / understated)
        variances = np.diag(fit.axes @ np.linalg.inv(fit.curvature) @ fit.axes.T)
        misses.append(np.sqrt(variances / np.diag(np.linalg.inv(HESSIAN))) - 1)
        claims.append(fit.error())
    assert rms(misses).max() / rms(claims) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("given", [0.1, 0.3, 0.6])
def test_values_show_their_own_noise(given):
    random, scores = np.random.default_rng(0), []
    angles = np.arange(120) * 2.4
    z = np.resize([0, 0.7, 1.4], 120)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    for _ in range(REPEATS):
        values = -np.sum(z**2, 1) / 2 + 0.3 * random.normal(size=len(z))
        fit = fit_quadratic(z, values, given, 1.4, np.diag(random.normal(1, 0.25, 2)))
        scores.append((np.diag(fit.curvature) - 1) / fit.curvature_errors(np.eye(2)))
    np.testing.assert_allclose(rms(scores), 1, atol=0.25)
