"""Forecasts and smoothing with the parameters' uncertainty, against exact mixtures."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import smcjax as smc
from smcjax import dist
from smcjax.estimation import Posterior

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
# The observation is linear in b, so with a flat prior everything is normal.
TREND = smc.Model(
    lambda p, ctx: dist.Normal(0.0, 1.0),
    lambda p, x, ctx: dist.Normal(0.8 * x, 0.6),
    lambda p, x, ctx: dist.Normal(x + p["b"] * ctx.inputs, 0.5),
)
TIMES = np.arange(15.0)
YS = 0.3 * TIMES[:12] + RNG.normal(size=12)
INPUTS = {"inputs": TIMES[:12], "future_inputs": TIMES[12:]}


def exact(ys, b_variance, b=0.0):
    """The means and variances of all 15 states and then of all 15 observations, given `ys`."""
    states = 0.8 ** abs(TIMES[:, None] - TIMES)
    seen = states + 0.25 * np.eye(15) + b_variance * np.outer(TIMES, TIMES)
    joint, mean = np.block([[states, states], [states, seen]]), np.append(0 * TIMES, b * TIMES)
    known = slice(15, 15 + len(ys))
    gain = np.linalg.solve(joint[known, known], joint[known]).T
    return mean + gain @ (ys - mean[known]), np.diag(joint - gain @ joint[known])


def assert_moments(mean, variance, wanted, worth):
    """They are those `wanted`, to four errors of `worth` independent draws."""
    assert np.all(abs(mean - wanted[0]) < 4 * np.sqrt(wanted[1] / worth))
    assert_allclose(variance, wanted[1], rtol=4 * np.sqrt(2 / worth))


def rows(moments, where):
    return [part[where] for part in moments]


@pytest.fixture(scope="module")
def fit():
    return smc.fit(KEY, TREND, {"b": 0.0}, YS, inputs=TIMES[:12])


def test_parameters_give_the_plain_forecast_with_dates_also_under_jit():
    ys = pd.Series(YS, pd.period_range("2020-01", periods=12, freq="M"))
    found = smc.predict(KEY, TREND, {"b": 0.3}, ys, 3, TIMES[:12], TIMES[12:], [0.05, 0.95])
    wanted = rows(exact(YS, 0, 0.3), slice(27, 30))
    assert_moments(found.observation_mean, found.observation_variance, wanted, 4096)
    assert list(found.to_dataframe().index.astype(str)) == ["2021-01", "2021-02", "2021-03"]
    traced = jax.jit(lambda p, ys: smc.predict(KEY, TREND, p, ys, 3, **INPUTS))({"b": 0.3}, YS)
    assert_allclose(traced.observation_mean, found.observation_mean, atol=1e-4)
    assert list(found.steps) == [12, 13, 14]


@pytest.mark.parametrize("method", [None, smc.ParticleFilter(256)])
def test_a_fit_adds_its_uncertainty(fit, method):
    found = smc.predict(KEY, TREND, fit, YS, 3, **INPUTS, method=method)
    wanted = rows(exact(YS, 1e6), slice(27, 30))
    # The estimates give under half the variance, so 128 pairs of them are worth over 512 draws.
    assert_moments(found.observation_mean, found.observation_variance, wanted, 1000)
    assert found.observation_variance[-1] > 1.2 * exact(YS, 0)[1][-1]


def test_smoothing_averages_over_a_weighted_posterior_and_both_are_drawn(fit):
    grid = fit.params["b"] + fit.standard_errors["b"] * np.linspace(-5, 5, 201)
    terms = -(np.linspace(-5, 5, 201) ** 2) / 2
    posterior = Posterior({"b": grid}, jax.nn.log_softmax(terms))
    found = smc.smooth(KEY, TREND, posterior, YS, inputs=TIMES[:12], quantiles=[0.1, 0.9])
    mean, variance = rows(exact(YS, 1e6), slice(12))
    assert_allclose(found.mean, mean, atol=0.01)
    assert_allclose(found.variance, variance, rtol=0.03)
    # A decile of 2,048 draws has an error of 0.04 deviations.
    assert_allclose((found.quantiles[:, 1] - mean) / variance**0.5, 1.2816, atol=0.16)
    assert found.paths.shape == (12, 2048)
    ax = Figure().subplots()
    smc.plot.states(found, ys=YS, ax=ax)
    smc.plot.states(smc.predict(KEY, TREND, posterior, YS, 3, **INPUTS), ax=ax)
    assert list(ax.lines[-1].get_xdata()) == [12, 13, 14] and len(ax.collections) == 2


def test_counts_from_a_posterior_are_the_mixture_of_a_grids():
    model = smc.Model(
        lambda p, ctx: dist.Normal(2.0, 1.0),
        lambda p, x, ctx: dist.Normal(x, p),
        lambda p, x, ctx: dist.Poisson(jnp.exp(x)),
    )
    ys, scales, shares = [5, 9, 4, 12, 20], jnp.array([0.1, 0.5]), np.array([0.25, 0.75])
    posterior, grid = Posterior(scales, jnp.log(shares)), smc.Grid(np.linspace(-4, 8, 400))
    parts = jax.vmap(lambda p: smc.smooth(KEY, model, p, [*ys, np.nan], grid))(scales)
    mean = shares @ parts.mean
    wanted = mean, shares @ (parts.variance + (parts.mean - mean) ** 2)
    ahead, past = smc.predict(KEY, model, posterior, ys, 1), smc.smooth(KEY, model, posterior, ys)
    assert_moments(ahead.mean, ahead.variance, rows(wanted, slice(5, 6)), 2000)
    assert_moments(past.mean, past.variance, rows(wanted, slice(5)), 1000)


def test_each_series_of_a_panel_has_its_own_uncertainty_and_future():
    ys = [YS, -YS[:9]]
    panel = smc.Panel(ys, inputs=[TIMES[:12], TIMES[:9]], per_series=["b"])
    fit = smc.fit(KEY, TREND, {"b": np.zeros(2)}, panel)
    found = smc.predict(KEY, TREND, fit, panel, 3, future_inputs=[TIMES[12:], TIMES[9:12]])
    past = smc.smooth(KEY, TREND, fit, panel)
    for number, own in enumerate(ys):
        wanted, one, count = exact(own, 1e6), found.series(number), len(own)
        ahead = rows(wanted, slice(15 + count, 18 + count))
        assert_moments(one.observation_mean, one.observation_variance, ahead, 600)
        assert one.steps[0] == count and one.log_weights.shape == (1024,)
        one = past.series(number)
        assert_moments(one.mean, one.variance, rows(wanted, slice(count)), 256)
    assert len(found.to_dataframe()) == 6


def test_a_forecast_keeps_a_random_effect_and_its_uncertainty():
    model = smc.models.random_effects(TREND, lambda p, ctx: {"b": dist.Normal(0.0, p["tau"])})
    found = smc.predict(KEY, model, {"tau": 0.5}, YS, 3, **INPUTS)
    wanted = rows(exact(YS, 0.25), slice(27, 30))
    assert_moments(found.observation_mean, found.observation_variance, wanted, 2000)


def test_what_cannot_be_trusted_is_told(fit):
    with pytest.warns(smc.FilterWarning, match="The data rule out"):
        smc.predict(KEY, TREND, fit._replace(covariance=100 * fit.covariance), YS, 3, **INPUTS)
    with pytest.warns(smc.FilterWarning, match="no standard errors"):
        smc.predict(KEY, TREND, fit._replace(covariance=None), YS, 3, **INPUTS)
    broken = Posterior({"b": jnp.array([0.3, np.nan])}, jnp.log(jnp.array([0.9, 0.1])))
    with pytest.warns(smc.FilterWarning, match="failed at 10%"):
        assert np.isfinite(smc.predict(KEY, TREND, broken, YS, 3, **INPUTS).observations).all()


def test_mistakes_are_named(fit):
    call = KEY, TREND, fit, YS, 3, TIMES[:12]
    with pytest.raises(ValueError, match="needs future_inputs"):
        smc.predict(*call)
    with pytest.raises(ValueError, match="future_inputs must have one row for each of the 3"):
        smc.predict(*call, TIMES)
    with pytest.raises(ValueError, match="rows must be alike"):
        smc.predict(*call, np.ones((3, 2)))
    with pytest.raises(TypeError, match=r"under jax\.jit"):
        jax.jit(lambda key: smc.predict(key, *call[1:], TIMES[12:]))(KEY)
    with pytest.raises(TypeError, match="FixedLag draws none"):
        smc.smooth(*call[:4], inputs=TIMES[:12], smoother=smc.smoothers.FixedLag(2))
