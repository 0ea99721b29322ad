"""Counts that int32 cannot hold never pass for numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest

import smcjax as smc
from smcjax import dist

KEY = jax.random.key(0)


def growing(law):
    return smc.Model(
        lambda p, ctx: dist.Normal(np.log(1e7), 0.0),
        lambda p, x, ctx: dist.Normal(x + 0.1, 0.1),
        lambda p, x, ctx: law(jnp.exp(x)),
    )


@pytest.mark.parametrize(
    "law", [dist.Poisson, lambda mean: dist.NegativeBinomial(mean, 1e3), numpyro.Poisson]
)
def test_a_forecast_and_a_simulation_are_nan_from_where_a_count_overflows(law):
    model = growing(law)
    state = smc.filter(KEY, model, None, [1e7], smc.ParticleFilter(8)).state

    def forecast():
        return smc.forecast(KEY, model, None, state, 60, quantiles=[0.5])

    with pytest.warns(smc.FilterWarning, match="forecast is NaN.*int32"):
        ahead = forecast()
    assert np.isnan([ahead.observation_mean[-1], ahead.observation_quantiles[-1, 0]]).all()
    assert not (ahead.observations < 0).any() and np.isfinite(ahead.mean).all()
    assert ahead.observation_quantiles[9, 0] == pytest.approx(1e7 * np.e, rel=0.03)
    assert np.isnan(jax.jit(forecast)().observation_mean[-1])
    with pytest.warns(smc.FilterWarning, match="simulation is NaN at step.*int32"):
        xs, ys = smc.simulate(KEY, model, None, 100)
    assert np.isfinite(xs).all() and np.isnan(ys[-1]) and np.nanmin(ys) > 1e6


def test_a_state_that_overflows_spoils_all_that_follows():
    model = smc.Model(
        lambda p, ctx: dist.Poisson(1e9),
        lambda p, x, ctx: dist.Poisson(3.0 * jnp.abs(x)),
        lambda p, x, ctx: dist.Normal(x, 1.0),
    )
    with pytest.warns(smc.FilterWarning, match="simulation is NaN at step 1"):
        drawn = smc.simulate(KEY, model, None, 4)
    assert np.isnan(drawn).tolist() == [[False, True, True, True]] * 2


@pytest.mark.parametrize("law", [dist.Poisson, lambda mean: dist.NegativeBinomial(mean, 1e3)])
def test_the_checks_allow_for_a_mean_that_is_too_large_to_draw_from(law):
    model = smc.Model(
        lambda p, ctx: dist.Normal(np.log(1e9), 3.0),
        lambda p, x, ctx: dist.Normal(x, 0.1),
        lambda p, x, ctx: law(jnp.exp(x)),
    )
    method = smc.ParticleFilter(8)
    checks = jax.jit(lambda: smc.diagnostics.predictive_checks(KEY, model, None, [1e9], method))()
    # The mean of 1,024 draws has a standard deviation of 0.016.
    assert checks.pit[0] == pytest.approx(0.5, abs=0.064)
