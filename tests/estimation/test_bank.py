"""The bank of filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.estimation import filter_bank
from tests.support import posteriors

pytestmark = pytest.mark.optimized

KEY = jax.random.key(0)
PRIOR = {"a": dist.Uniform(-1, 1)}
MODEL = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 1.0),
    transition=lambda p, x, ctx: dist.Normal(p["a"] * x, 1.0),
    observation=lambda p, x, ctx: dist.Normal(x, 0.5),
)


def jumping_series(length):
    """`a` jumps from 0.8 to -0.5 half way."""
    rng, x, ys = np.random.default_rng(0), 0.0, []
    for t in range(length):
        x = (0.8 if t < length // 2 else -0.5) * x + rng.normal()
        ys.append(x + 0.5 * rng.normal())
    return np.array(ys)


def test_the_posterior_and_the_evidence_with_particle_filters():
    problem = posteriors.sine(30)
    result = filter_bank(KEY, problem.model, problem.prior, problem.ys)
    shift, spread = problem.errors(result)
    assert shift < 0.2 and spread < 0.15
    assert result.log_likelihood == pytest.approx(problem.log_evidence, abs=0.15)


def test_a_window_mixes_kalman_filters_by_their_last_predictions_and_follows_a_jump():
    ys = jumping_series(2000)
    ys[1500] = np.nan
    result = filter_bank(KEY, MODEL, PRIOR, ys, smc.Kalman(), num_samples=64, window=200)
    each = jax.vmap(lambda p: smc.filter(KEY, MODEL, p, ys, smc.Kalman()))(result.samples)
    totals = np.cumsum(np.asarray(each.log_likelihood_increments, float), axis=1)
    totals[:, 200:] -= totals[:, :-200].copy()
    weights = np.exp(totals - np.logaddexp.reduce(totals, axis=0))
    means, variances = np.asarray(each.mean), np.asarray(each.variance)
    mean = (weights * means).sum(0)
    np.testing.assert_allclose(result.mean, mean, atol=1e-4)
    spread = (weights * (variances + (means - mean) ** 2)).sum(0)
    np.testing.assert_allclose(result.variance, spread, atol=1e-4)
    estimates = np.asarray(result.params_mean["a"])
    np.testing.assert_allclose(estimates[[999, 1250, 1999]], [0.8, -0.5, -0.5], atol=0.2)


# One of three levels, seen through bounded noise. The third gives NaN.
LEVELS = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 1.0),
    transition=lambda p, x, ctx: dist.Normal(x, 1.0),
    observation=lambda p, x, ctx: dist.Uniform(p - 0.4, p + jnp.where(p == 2, jnp.nan, 0.4)),
)


def run_levels(probs, ys):
    prior, method = dist.Categorical(probs=jnp.array(probs)), smc.ParticleFilter(2)
    return filter_bank(KEY, LEVELS, prior, ys, method, num_samples=32, floor=0.01)


def test_a_floor_brings_back_a_draw_that_was_ruled_out():
    result = run_levels([0.5, 0.5, 0.0], [0.0, 0.0, 1.0])
    np.testing.assert_allclose(result.params_mean, [0, 0, 1], atol=0.01)
    assert result.status == smc.Status.OK


def test_failures_are_reported():
    with pytest.warns(smc.FilterWarning, match="NaN for some draws, first at step 0"):
        result = run_levels([0.4, 0.3, 0.3], [0.0, 0.0, 0.0])
    assert (result.log_weights[result.samples == 2] == -np.inf).all()
    with pytest.warns(smc.FilterWarning, match="failed at step 1: no value"):
        result = run_levels([0.5, 0.5, 0.0], [0.0, 5.0, 0.0])
    assert result.log_likelihood == -np.inf and np.isfinite(result.mean).all()
    with pytest.warns(smc.FilterWarning, match="failed at step 0: the model gave NaN"):
        assert np.isnan(run_levels([0.0, 0.0, 1.0], [0.0, 0.0, 0.0]).log_likelihood)
