"""The posterior Cramér-Rao bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import diagnostics, dist
from tests.support import smoothing as cases
from tests.support.monte_carlo import over_keys

KEY = jax.random.key(0)
# Example 2.1 of Stordal (2008).
THESIS = smc.Model(
    lambda p, ctx: dist.Normal(0.0, 1.4),
    lambda p, x, ctx: dist.Normal(0.7 * x, p),
    lambda p, x, ctx: dist.Normal(x, 0.6**0.5),
)


def test_reaches_the_steady_state_of_the_thesis():
    bound = diagnostics.cramer_rao(KEY, THESIS, 1.0, 20).variance
    np.testing.assert_allclose([bound[0], bound[-1]], [1 / (1 / 1.96 + 1 / 0.6), 0.3995], atol=1e-4)
    with pytest.raises(ValueError, match="no noise"):
        diagnostics.cramer_rao(KEY, THESIS, 0.0, 20)


def test_is_the_kalman_covariance_of_a_varying_model():
    options = {"inputs": cases.INPUTS, "mask": ~np.isnan(cases.YS), "num_samples": 4}
    bound = diagnostics.cramer_rao(KEY, cases.VARYING, cases.VARYING_PARAMS, cases.STEPS, **options)
    for t in range(cases.STEPS):
        _, exact = cases.varying_posterior(np.where(np.arange(cases.STEPS) <= t, cases.YS, np.nan))
        own = slice(2 * t, 2 * t + 2)
        np.testing.assert_allclose(bound.covariance[t], exact[own, own], atol=1e-5)


def test_lies_just_below_the_error_of_a_nonlinear_filter():
    model = smc.Model(
        THESIS.initial,
        lambda p, x, ctx: dist.Normal(0.5 * x + jnp.sin(x), 0.7),
        lambda p, x, ctx: dist.Normal(x + 0.1 * x**3, 1.0),
    )

    def squared_error(key):
        data_key, filter_key = jax.random.split(key)
        xs, ys = smc.simulate(data_key, model, None, 10)
        return (smc.filter(filter_key, model, None, ys, smc.ParticleFilter(300)).mean - xs) ** 2

    ratios = diagnostics.cramer_rao(KEY, model, None, 10).variance / over_keys(
        squared_error, 1500
    ).mean(0)
    assert ((ratios > 0.4) & (ratios < 1)).all()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (cases.FUNDS, "real-valued"),
        (THESIS._replace(observation=lambda p, x, ctx: dist.Uniform(x - 1, x + 1)), "hard edges"),
        (THESIS._replace(transition=lambda p, x, ctx: dist.Simulator(lambda key: x)), "density"),
    ],
)
def test_refuses_where_the_bound_does_not_hold(model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        diagnostics.cramer_rao(KEY, model, 1.0, 3)
