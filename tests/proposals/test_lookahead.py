"""The automatic look-ahead."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist, proposals
from tests.support import gaussian_paths as paths
from tests.support.monte_carlo import assert_mean, assert_unbiased, over_keys

KEY = jax.random.key(0)


def autoregression(noise, observation):
    return smc.Model(
        lambda p, ctx: dist.Normal(0.0, 1.0),
        lambda p, x, ctx: noise(0.9 * x),
        lambda p, x, ctx: observation(x),
    )


def estimates(model, ys, **options):
    method = smc.ParticleFilter(200, ess_threshold=1, **options)
    return over_keys(lambda key: smc.log_likelihood(key, model, None, ys, method), 300)


def test_fully_adapted():
    method = smc.ParticleFilter(
        200, proposal=proposals.Linearized(), lookahead=proposals.Lookahead(), ess_threshold=1
    )
    out = over_keys(lambda key: paths.run(key, method, store_particles=True), 300)
    np.testing.assert_allclose(out.log_weights, -np.log(200), atol=1e-4)
    assert_unbiased(out.log_likelihood, paths.LOG_LIKELIHOOD, within=0.03)
    assert_mean(out.log_likelihood_increments, paths.INCREMENTS, within=0.03, bias=0.003)
    assert_mean(out.mean, paths.MEANS, within=0.03, bias=0.003)


def test_stable_when_the_state_noise_is_the_larger():
    model = autoregression(lambda mean: dist.Normal(mean, 1.0), lambda x: dist.Normal(x, 0.2))
    ys = np.array([0.5, -0.7, 0.8, 1.9, 0.4])
    exact = smc.log_likelihood(KEY, model, None, ys, smc.Kalman())
    automatic = estimates(model, ys, lookahead=proposals.Lookahead())
    assert_unbiased(automatic, exact, within=0.12)
    at_the_mean = estimates(model, ys, lookahead=lambda p, x, y, ctx: -((y - 0.9 * x) ** 2) / 0.08)
    assert automatic.var() < at_the_mean.var() / 5


@pytest.mark.parametrize(
    ("noise", "observation", "ys"),
    [
        (lambda m: dist.Normal(m, 0.3), lambda x: dist.Poisson(jnp.exp(x)), [1, 0, 4, 3]),
        (lambda m: dist.Normal(m, 0.4), lambda x: dist.Normal(0, jnp.exp(x / 2)), [0.1, 3, 0, -2]),
        (lambda m: dist.StudentT(2.0, m, 0.3), lambda x: dist.Normal(x, 0.5), [0, 1.5, 1.0, -0.3]),
        (lambda m: dist.Normal(m, 0.5), lambda x: dist.Uniform(x - 1, x + 1), [0, 1.5, 1.0, -0.3]),
    ],
    ids=["counts", "volatility", "heavy-tailed transition", "hard edges"],
)
def test_unbiased_beyond_linear_gaussian(noise, observation, ys):
    model, ys = autoregression(noise, observation), np.array(ys, float)
    exact = smc.log_likelihood(KEY, model, None, ys, smc.Grid(np.linspace(-7, 7, 1400)))
    assert_unbiased(estimates(model, ys, lookahead=proposals.Lookahead()), exact, within=0.06)
