"""Smoothing after Kalman and Grid, against dense algebra and Stata."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist, smoothers
from tests.support import smoothing as cases
from tests.support.data import reference_table
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_YS

KEY = jax.random.key(0)
GRID = smc.Grid(np.linspace(-7, 9, 81))


def varying(smoother):
    arguments = cases.VARYING, cases.VARYING_PARAMS, cases.YS, smc.Kalman()
    return smc.smooth(KEY, *arguments, inputs=cases.INPUTS, smoother=smoother, quantiles=[0.975])


def test_kalman_gives_the_joint_posterior():
    mean, covariance = cases.varying_posterior()
    variance = np.diag(covariance).reshape(-1, 2)
    result = varying(smoothers.Backward(50_000))
    np.testing.assert_allclose(result.mean, mean, atol=1e-5)
    np.testing.assert_allclose(result.variance, variance, atol=1e-5)
    np.testing.assert_allclose(result.quantiles[:, 0], mean + 1.96 * variance**0.5, atol=1e-4)
    draws = np.moveaxis(result.paths, 1, 0).reshape(50_000, -1)
    np.testing.assert_allclose(draws.mean(0), mean.ravel(), atol=0.02)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.025)
    assert list(result.to_dataframe())[:3] == ["mean[0]", "mean[1]", "variance[0]"]


def test_kalman_at_a_fixed_lag():
    np.testing.assert_allclose(
        varying(smoothers.FixedLag(2)).mean, cases.lagged_posterior(2), atol=1e-5
    )


GENERAL = smc.Model(
    initial=lambda p, ctx: dist.MultivariateNormal(p["m"], p["P"]),
    transition=lambda p, x, ctx: dist.MultivariateNormal(p["A"] @ x + p["b"], p["Q"]),
    observation=lambda p, x, ctx: dist.Normal(x[0], p["r"]),
)
HARD = {
    "diffuse trend": ([[1, 1], [0, 1]], [0, 0], np.diag([0.1, 0.01]), 1e4, 1.0),
    "straight line": ([[1, 1], [0, 1]], [0, 0], np.zeros((2, 2)), 100, 1.0),
    "decay without noise": ([[0.7, 0.1], [0, 0.5]], [3, 2], np.zeros((2, 2)), 1, 1.0),
    "ARMA seen exactly": ([[0.8, 1], [0, 0]], [0.3, 0], np.outer([1, 0.5], [1, 0.5]), 1, 0.0),
    "AR(2) with a copied lag": ([[0.5, 0.3], [1, 0]], [0, 0], np.diag([1.0, 0]), 1, 0.5),
}


@pytest.mark.parametrize("name", HARD)
def test_kalman_keeps_its_accuracy_in_float32(name):
    step, offset, noise, wide, scale = (np.array(part, float) for part in HARD[name])
    params = {"m": np.zeros(2), "P": wide * np.eye(2), "A": step, "b": offset, "Q": noise}
    ys = 3 + np.random.default_rng(0).normal(size=80)
    ys[0] = np.nan
    mean, covariance = cases.dense_posterior(
        (params["m"], params["P"]), [(step, offset, noise)] * 79, np.eye(160)[::2], scale**2, ys
    )
    spread = np.sqrt(np.abs(np.diag(covariance))).reshape(-1, 2)
    smoother = smoothers.Backward(4000)
    result = smc.smooth(KEY, GENERAL, params | {"r": scale}, ys, smc.Kalman(), smoother=smoother)
    assert (np.abs(result.mean - mean) < 0.01 * spread + 1e-4).all()
    np.testing.assert_allclose(np.sqrt(result.variance), spread, rtol=0.01, atol=1e-3)
    np.testing.assert_allclose(result.paths.std(1), spread, rtol=0.06, atol=1e-3)


@pytest.mark.parametrize("method", [smc.Kalman(), GRID], ids=["Kalman", "Grid"])
def test_values_and_gradients(method):
    def first_mean(a):
        mean = smc.smooth(KEY, LINEAR, {"a": a, "s": 1.0}, LINEAR_YS, method).mean
        return mean[0], mean

    def dense(a):
        steps = [(np.array([[a]]), 0, 1)] * 2
        return cases.dense_posterior(([0], [[1]]), steps, np.eye(3), 1, np.array(LINEAR_YS))[0][
            0, 0
        ]

    slope, mean = jax.grad(first_mean, has_aux=True)(0.9)
    np.testing.assert_allclose(mean, [0.9112, 1.7339, 2.2803], atol=1e-4)
    np.testing.assert_allclose(slope, (dense(0.9001) - dense(0.8999)) / 2e-4, atol=1e-4)


def test_one_observation():
    result = smc.smooth(KEY, LINEAR, LINEAR_PARAMS, [1.0], smc.Kalman())
    np.testing.assert_allclose([result.mean[0], result.variance[0]], 0.5, atol=1e-5)


def test_grid_with_an_observation_of_the_change():
    model = smc.Model(
        LINEAR.initial, LINEAR.transition, lambda p, x, ctx: dist.Normal(x - ctx.x_prev, 1.0)
    )
    ys, rows = np.array([1.0, -1.0, 2.0]), np.eye(3) - np.eye(3, k=-1)
    steps = [(np.array([[0.9]]), 0, 1)] * 2
    mean, covariance = cases.dense_posterior(([0], [[1]]), steps, rows, 1, ys)
    result = smc.smooth(KEY, model, LINEAR_PARAMS, ys, GRID, smoother=smoothers.Backward(20_000))
    np.testing.assert_allclose(result.mean, mean[:, 0], atol=1e-4)
    np.testing.assert_allclose(jnp.cov(result.paths), covariance, atol=0.05)


def test_grid_matches_stata_on_federal_funds():
    table = reference_table("fedfunds")
    result = smc.smooth(KEY, cases.FUNDS, None, table["fedfunds"], smc.Grid(np.arange(2)))
    np.testing.assert_allclose(1 - result.mean, table["stata_smoothed_p_low"], atol=1e-4)
