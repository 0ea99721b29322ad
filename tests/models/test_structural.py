"""Structural models, against statsmodels' exact diffuse filter and dense linear algebra."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa.statespace.tests.results.results_sarimax import air2_data

import smcjax as smc
from benchmarks.problems.structural import counts_likelihood, poisson
from smcjax import dist
from smcjax._model.constraints import Stationary
from smcjax.models import stationary, structural
from tests.support.data import reference_table
from tests.support.monte_carlo import assert_unbiased

KEY, NILE, UNITS = jax.random.key(0), smc.datasets.nile(), (1, 1e6, 1e-6)


def variances(model, ys, unit):
    found = smc.fit(KEY, model, model.start(unit * ys), unit * ys)
    return found, {name[:-3]: (float(sd) / unit) ** 2 for name, sd in found.params.items()}


def test_the_nile_in_any_units():
    for unit in UNITS:
        found, fitted = variances(structural(), NILE, unit)
        assert fitted == pytest.approx({"level": 1469.18, "noise": 15098.5}, rel=1e-3)
        assert found.log_likelihood + 99 * np.log(unit) == pytest.approx(-633.4646, abs=2e-3)


def test_the_niles_posterior_is_that_of_quadrature():
    prior = dict.fromkeys(["level_sd", "noise_sd"], dist.HalfNormal(100.0))
    found = smc.posterior(KEY, structural(), prior, NILE)
    grid = np.stack(np.meshgrid(np.linspace(2, 130, 30), np.linspace(60, 190, 30)), -1)
    grid = grid.reshape(-1, 2)
    exact = sm.tsa.UnobservedComponents(np.asarray(NILE, float), "llevel", use_exact_diffuse=True)
    terms = np.array([exact.loglike(sds[::-1] ** 2) - (sds**2).sum() / 2e4 for sds in grid])
    weights = np.exp(terms - terms.max())
    for name, values in zip(prior, grid.T, strict=True):
        mean = np.average(values, weights=weights)
        deviation = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert abs(found.samples[name].mean() - mean) < 0.13 * deviation


def test_the_alcohol_deaths_in_any_units():
    table, model = reference_table("alcohol"), structural(slope="fixed")
    ys = table["deaths"] / table["population"]
    for unit in UNITS:
        found, fitted = variances(model, ys, unit)
        assert fitted == pytest.approx({"level": 4.257, "noise": 9.488}, rel=1e-3)
        smoothed = smc.smooth(KEY, model, found.params, unit * ys)
        assert_allclose(smoothed.mean["slope"] / unit, 0.841, atol=1e-3)
        assert_allclose(smoothed.variance["slope"] ** 0.5 / unit, 0.345, atol=1e-3)


def test_the_airline_in_any_units():
    model = structural(slope="random", seasonal="random", period=12)
    exact = {"level": 6.99438, "slope": 0, "seasonal": 0.641256, "noise": 1.29528}
    for unit in UNITS:
        with pytest.warns(smc.FilterWarning, match="boundary of the range of slope_sd"):
            fitted = variances(model, 100 * np.log(air2_data), unit)[1]
        assert fitted == pytest.approx(exact, rel=2e-3, abs=1e-5)


@pytest.mark.parametrize("x64", [False, True])
def test_every_component_at_once_with_gaps(x64):
    rng = np.random.default_rng(0)
    inputs, ys = rng.normal(size=(60, 2)), 50 + rng.normal(size=60).cumsum()
    ys[[0, 3, 30]] = np.nan
    exact = sm.tsa.UnobservedComponents(
        ys, "lltrend", seasonal=4, autoregressive=2, exog=inputs, use_exact_diffuse=True
    ).smooth([0.25, 1, 0.01, 0.04, 0.49, 0.5, -0.3, 1, -2])
    model = structural(slope="random", seasonal="random", period=4, ar=2, regressors=2)
    params = {"noise_sd": 0.5, "level_sd": 1.0, "slope_sd": 0.1, "seasonal_sd": 0.2, "ar_sd": 0.7}
    params |= {"ar": np.array([0.5, -0.3]), "beta": np.array([1.0, -2.0])}
    assert model.start(ys).keys() == params.keys()
    with jax.enable_x64(True) if x64 else contextlib.nullcontext():
        found = jax.device_get(smc.smooth(KEY, model, params, ys, inputs=inputs))
    limit = 1e-6 if x64 else 2e-3
    assert found.log_likelihood == pytest.approx(exact.llf, abs=limit)
    assert_allclose(found.mean["level"], exact.level.smoothed, atol=limit)
    assert_allclose(found.mean["seasonal"][:, 0], exact.seasonal.smoothed, atol=limit)
    assert_allclose(found.variance["slope"], exact.trend.smoothed_cov, rtol=limit)


def test_counts_have_the_diffuse_likelihood():
    signal = 1 + np.sin(np.arange(24) * np.pi / 2) + np.sin(np.arange(24) / 4) / 2
    ys = np.random.default_rng(0).poisson(np.exp(signal))
    model = structural(seasonal="fixed", period=4, observation=poisson)
    values = [
        smc.log_likelihood(key, model, {"level_sd": 0.3}, ys) for key in jax.random.split(KEY, 40)
    ]
    # The exact value has an error of 0.002.
    assert_unbiased(values, counts_likelihood(ys, 4, 0.3)[1], within=0.05)
    assert smc.simulate(KEY, model, {"level_sd": 0.3}, 3)[0]["level"][0] == 0


def test_heavy_tails_start_and_weigh_in_the_datas_units():
    model = structural(observation=lambda p, signal, ctx: dist.StudentT(5.0, signal, p["scale"]))
    values = []
    for unit in UNITS:
        params = model.start(unit * NILE) | {"scale": 100.0 * unit}
        assert params["level_sd"] / unit == pytest.approx(structural().start(NILE)["level_sd"])
        values.append(smc.log_likelihood(KEY, model, params, unit * NILE) + 99 * np.log(unit))
    assert np.ptp(values) < 0.02


def test_a_stream_has_the_same_increments_and_other_diffuse_sizes_are_no_rivals():
    model, params = structural(), {"level_sd": 38.0, "noise_sd": 123.0}
    first = smc.Kalman().init(KEY, model, params, NILE[0])[1].log_likelihood_increment
    assert first == pytest.approx(-np.log(2 * np.pi) / 2, abs=1e-5)
    fits = [smc.fit(KEY, each, params, NILE) for each in (model, structural(slope="fixed"))]
    assert "diffuse states differ" in smc.compare(fits).cautions[0]


def test_estimators_that_set_the_parameters_have_the_diffuse_likelihood():
    model, params, ys = structural(), {"level_sd": 38.0, "noise_sd": 123.0}, NILE[:20]
    prior, exact = params | {"noise_sd": dist.Uniform(122.9, 123.1)}, smc.Kalman()
    wanted = smc.log_likelihood(KEY, model, params, ys)
    bank = smc.estimation.filter_bank(KEY, model, prior, ys, exact, num_samples=16)
    stream = smc.estimation.recursive_mle(KEY, model, params, ys, exact, optimizer=optax.sgd(0.0))
    assert_allclose([bank.log_likelihood, stream.log_likelihood], wanted, atol=0.01)

    # Under a flat level, one Poisson count y has the likelihood 1 / (y sqrt(2 pi)).
    model, prior = structural(observation=poisson), {"level_sd": dist.Uniform(0.1, 0.2)}
    carried = smc.estimation.liu_west(KEY, model, prior, np.array([2.0]), smc.ParticleFilter(2**18))
    # About 2,300 of the particles count, so the error is 0.02.
    assert abs(carried.log_likelihood + np.log(2 * np.sqrt(2 * np.pi))) < 0.08


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": "stochastic"}, 'None, "fixed" or "random"'),
        ({"level": None, "slope": "fixed"}, "moves the level"),
        ({"seasonal": "fixed"}, "a period"),
        ({"period": 12}, "a period"),
        ({"seasonal": "fixed", "period": 1}, "period"),
        ({"level": None}, "no state"),
        ({"regressors": 2}, r"inputs of the shape \(T, 2\)"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        model = structural(**options)
        smc.filter(KEY, model, model.start(NILE), NILE)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.floats(0.01, 0.99))
def test_the_stationary_distribution_solves_its_equations(seed, radius):
    matrix, root, (offset, *_) = np.random.default_rng(seed).normal(size=(3, 3, 3))
    matrix *= radius / abs(np.linalg.eigvals(matrix)).max()
    law = jax.jit(stationary)(matrix, noise := root[:, :2] @ root[:, :2].T, offset)
    mean, spread = (
        np.linalg.solve(np.eye(3) - matrix, offset),
        linalg.solve_discrete_lyapunov(matrix, noise),
    )
    assert_allclose(law.loc, mean, atol=1e-3 * abs(mean).max())
    assert_allclose(law.cov, spread, atol=1e-3 * abs(spread).max())


def test_it_has_a_derivative_and_refuses_an_unstable_matrix():
    def variance(a):
        return stationary(a * jnp.eye(2), jnp.eye(2)).cov[0, 0]

    assert float(jax.grad(variance)(0.5)) == pytest.approx(1 / 0.75**2)
    assert np.isnan(jax.jit(variance)(1.0)) and np.isnan(jax.jit(stationary)(-1.0, 1.0).scale)
    with pytest.raises(ValueError, match="no stationary distribution"):
        variance(1.0)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(-3, 3), min_size=4, max_size=4))
def test_free_numbers_map_onto_stationary_autoregressions(free):
    rule, free = Stationary(), jnp.array(free)
    value = rule._from_free(free)
    assert abs(np.roots([1, *-value])).max() < 1 and rule._holds(np.asarray(value))
    assert_allclose(rule._to_free(value), free, atol=5e-3)
    volume = np.linalg.slogdet(np.asarray(jax.jit(jax.jacfwd(rule._from_free))(free), float))[1]
    assert rule._log_jacobian(free) == pytest.approx(volume, abs=1e-3)
    assert not rule._holds(np.array([0.5, 0.6]))
