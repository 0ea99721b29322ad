"""On-line smoothing of sums."""

import jax
import numpy as np
import pytest

import smcjax as smc
from smcjax import smoothers
from tests.support import smoothing as cases
from tests.support.models import LINEAR, LINEAR_PARAMS
from tests.support.monte_carlo import assert_mean

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 40)
YS = 2 * np.sin(np.arange(200.0))


def statistics(p, x, y, ctx):
    return {"state": x, "product": x * ctx.x_prev}


def exact_sums(mean, covariance):
    size = mean.shape[1]
    lagged = np.diag(covariance, size).reshape(-1, size) + mean[1:] * mean[:-1]
    return {"state": mean.sum(0), "product": lagged.sum(0)}


def linear_sums():
    steps = [(np.array([[0.9]]), 0, 1)] * 199
    return exact_sums(*cases.dense_posterior(([0], [[1]]), steps, np.eye(200), 1, YS))


def run(key, ys, method, **options):
    return smoothers.additive(
        key, LINEAR, LINEAR_PARAMS, ys, method, function=statistics, **options
    )


def test_with_inputs_gaps_and_an_observation_of_two_states():
    arguments = cases.VARYING, cases.VARYING_PARAMS, cases.YS, smc.ParticleFilter(2000)
    options = {"function": statistics, "inputs": cases.INPUTS}
    runs = [smoothers.additive(key, *arguments, **options).total for key in KEYS]
    for name, exact in exact_sums(*cases.varying_posterior()).items():
        assert_mean([found[name] for found in runs], exact, within=0.3)


def test_a_long_sum_does_not_degenerate():
    runs = [run(key, YS, smc.ParticleFilter(300)).total["state"] for key in KEYS]
    # One path's sum has a deviation of 14, and the genealogy alone is down to a few paths.
    assert_mean(runs, linear_sums()["state"][0], within=1.5)


def test_a_grid_is_exact_and_can_be_continued():
    grid = smc.Grid(np.linspace(-8, 8, 81))
    result = run(KEY, YS[100:], grid, state=run(KEY, YS[:100], grid).state)
    for name, exact in linear_sums().items():
        np.testing.assert_allclose(result.total[name], exact[0], rtol=1e-4, atol=1e-3)


def test_memory_does_not_hold_the_past_clouds():
    def scratch(steps):
        compiled = jax.jit(lambda ys: run(KEY, ys, smc.ParticleFilter(1000)).total)
        return compiled.lower(np.zeros(steps)).compile().memory_analysis().temp_size_in_bytes

    assert scratch(5000) < 0.05 * 4 * 1000 * 5000


def test_kalman_is_refused():
    with pytest.raises(TypeError, match="Grid"):
        run(KEY, YS, smc.Kalman())
