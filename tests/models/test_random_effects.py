"""Random effects on a level, a rate and a variance, against quadrature on a fine grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import smcjax as smc
from benchmarks.problems import panels
from benchmarks.problems.panels import AUTOREGRESSION, RANDOM_COEFFICIENT, kalman
from smcjax import dist

KEY = jax.random.key(0)
PARAMS = {"mean": 0.5, "sd": 0.2, "sigma": 1.0, "tau": 0.5}
ROWS = panels.autoregressions(np.array([0.85, 0.2]), 1.0, 0.5, 600)
Z = np.linspace(-8, 8, 4001)


def vector(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def assert_is_the_maximum(found, function):
    x, value, errors = panels.maximum(function, vector(found.params))
    assert found.converged and float(found.log_likelihood) == pytest.approx(value, abs=0.01)
    assert_allclose((vector(found.params) - x) / errors, 0, atol=0.02)
    assert_allclose(vector(found.standard_errors), errors, rtol=0.02)
    return x, value


def test_the_epilepsy_fit_and_the_profile_of_its_variance():
    ys, inputs = panels.epilepsy()
    call = KEY, panels.EPILEPSY, panels.EPILEPSY_START, smc.Panel(ys, inputs)

    def exact(x):
        return panels.poisson_exact(ys, inputs, x[:6], x[6])

    x, top = assert_is_the_maximum(smc.fit(*call), exact)
    assert (top, x[6]) == pytest.approx((-665.291, 0.5028), abs=1e-3)
    interval = smc.estimation.profile(*call, parameter="tau")
    for end in (float(interval.lower), float(interval.upper)):
        best = optimize.minimize(lambda beta, end=end: -exact(np.append(beta, end)), x[:6])
        assert top + best.fun == pytest.approx(1.9207, abs=0.02)


@pytest.mark.optimized
def test_the_epilepsy_likelihood_with_an_autoregression():
    top = {"beta": np.array([1.772, 0.882, -0.336, 0.5, -0.098, 0.351]), "rho": 0.2}
    top |= {"sigma": 0.377, "tau": 0.438}
    method = smc.TwistedFilter(16)._replace(_vetted=True)
    value = smc.log_likelihood(KEY, panels.EPILEPSY_AR, top, smc.Panel(*panels.epilepsy()), method)
    # One run has an error of about 0.02.
    assert float(value) == pytest.approx(-624.44, abs=0.1)


def test_binary_series_with_a_large_variance():
    ys, inputs = panels.binary(200)
    found = smc.fit(KEY, panels.BINARY, {"beta": np.zeros(2), "tau": 1.0}, smc.Panel(ys, inputs))
    assert_is_the_maximum(found, lambda x: panels.binary_exact(ys, inputs, x[:2], x[2]))


@pytest.mark.slow
@pytest.mark.optimized
def test_the_fit_of_a_random_coefficient_on_50_series_of_200_steps():
    ys = panels.autoregressions(np.random.default_rng(0).normal(0.5, 0.2, 50), 1.0, 0.5, 200)
    found = smc.fit(KEY, RANDOM_COEFFICIENT, PARAMS, smc.Panel(ys))
    assert_is_the_maximum(found, lambda x: panels.coefficient_exact(ys, *x))


def test_a_long_and_a_short_series_with_a_random_coefficient_in_reverse_mode():
    ys = [ROWS[0], ROWS[1, :3]]

    def exact(x):
        return sum(panels.coefficient_exact(y[None], *x) for y in ys)

    call = KEY, RANDOM_COEFFICIENT, PARAMS, smc.Panel(ys)
    value, gradient = jax.value_and_grad(smc.log_likelihood, 2)(*call)
    assert float(value) == pytest.approx(exact(vector(PARAMS)), abs=3e-3)
    assert_allclose(vector(gradient), optimize.approx_fprime(vector(PARAMS), exact), 2e-3, 0.02)


def given_data(y):
    """The coefficient on a grid, and its weights."""
    a = 0.5 + 0.2 * Z
    return a, special.softmax(kalman(y, a, 1.0, 0.5) - Z**2 / 2)


def test_filtering_is_right_at_every_step_of_a_long_series():
    found = smc.filter(KEY, RANDOM_COEFFICIENT, PARAMS, ROWS[0])
    for t in (0, 3, 30, 599):
        a, weights = given_data(ROWS[0, : t + 1])
        deviation = (weights @ (a - weights @ a) ** 2) ** 0.5
        assert abs(found.mean["effects"]["a"][t] - weights @ a) < 0.02 * deviation
        assert found.variance["effects"]["a"][t] == pytest.approx(deviation**2, rel=0.03)
        wanted = panels.coefficient_exact(ROWS[:1, : t + 1], *vector(PARAMS))
        assert found.log_likelihood_increments[: t + 1].sum() == pytest.approx(wanted, abs=0.01)
    ahead = smc.forecast(KEY, RANDOM_COEFFICIENT, PARAMS, found.state, 1)
    wanted = weights @ a * float(found.mean["state"][-1])
    # The mean of 4,096 draws has an error of about 0.02.
    assert ahead.mean["state"][0] == pytest.approx(wanted, abs=0.1)


def test_smoothing_gives_each_series_its_effect_and_its_states():
    ys, levels = [ROWS[0, :100], ROWS[1, :5]], np.array([0.05, 0.5, 0.95])
    options = {"quantiles": levels, "smoother": smc.smoothers.Backward(2000)}
    found = smc.smooth(KEY, RANDOM_COEFFICIENT, PARAMS, smc.Panel(ys), **options)
    for number, y in enumerate(ys):
        (a, weights), one = given_data(y), found.series(number)
        deviation = (weights @ (a - weights @ a) ** 2) ** 0.5
        assert_allclose(one.mean["effects"]["a"], weights @ a, atol=1e-3)
        wanted = np.interp(levels, weights.cumsum(), a)
        assert_allclose(one.quantiles["effects"]["a"][0], wanted, atol=0.05 * deviation)
    # Given the coefficient, the five states are jointly normal.
    roots = np.tril(a[:, None, None] ** np.maximum(np.subtract.outer(range(5), range(5)), 0))
    covariances = np.linalg.inv(np.linalg.inv(roots @ roots.mT) + 4 * np.eye(5))
    means, variances = covariances @ (4 * y), np.einsum("kii->ki", covariances)
    assert_allclose(one.mean["state"], weights @ means, atol=1e-3)
    assert_allclose(
        one.variance["state"], weights @ (variances + means**2) - (weights @ means) ** 2, 0.01
    )
    below = weights @ stats.norm.cdf(
        one.quantiles["state"][2], means[:, 2:3], variances[:, 2:3] ** 0.5
    )
    assert_allclose(below, levels, atol=0.003)
    assert_allclose(one.paths["state"].mean(1), weights @ means, atol=0.05)


GRID = (np.arange(400) + 0.5) / 400
LAWS = {
    "two": (
        lambda p, ctx: {"a": dist.Normal(0.5, 0.2), "sigma": dist.LogNormal(0.0, p["s"])},
        lambda s: (
            0.5 + 0.2 * Z[::20, None],
            np.exp(s * Z[::20]),
            np.outer(*[np.exp(-(Z[::20] ** 2) / 2)] * 2),
        ),
        0.003,
    ),
    "gamma": (
        lambda p, ctx: {"sigma": dist.Gamma(10 * p["s"], 4.0)},
        lambda s: (0.5, 6 * GRID, stats.gamma.pdf(6 * GRID, 10 * s, scale=0.25)),
        0.003,
    ),
    "classes": (
        lambda p, ctx: {"a": dist.Bernoulli(p["s"])},
        lambda s: (np.array([0.0, 1.0]), 1.0, np.array([1 - s, s])),
        0.05,
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_other_effects_have_the_right_value_and_slope(name):
    (effects, on_grid, tolerance), y = LAWS[name], ROWS[0, :40]
    model = smc.models.random_effects(AUTOREGRESSION, effects)

    def value(s):
        return smc.log_likelihood(KEY, model, {"s": s, "a": 0.5, "sigma": 1.0, "tau": 0.5}, y)

    def exact(s):
        a, sigma, weights = on_grid(s)
        return special.logsumexp(kalman(y, a, sigma, 0.5), b=weights / weights.sum())

    wanted = exact(0.4), (exact(0.4001) - exact(0.3999)) / 2e-4
    assert_allclose(jax.jvp(value, (0.4,), (1.0,)), wanted, rtol=0, atol=3 * tolerance)


def test_a_particle_filter_at_each_point_stays_unbiased():
    y, method = ROWS[0, :12], smc.ParticleFilter(32)
    runs = smc.batch.replicate(KEY, RANDOM_COEFFICIENT, PARAMS, y, method, num_replicates=2000)
    exact = panels.coefficient_exact(y[None], *vector(PARAMS))
    assert abs(runs.log_likelihood - exact) < 4 * runs.standard_error < 0.1


def test_the_state_holds_the_effects_when_it_is_simulated():
    xs, _ = smc.simulate(KEY, RANDOM_COEFFICIENT, PARAMS, smc.Panel(np.zeros((2000, 2))))
    effects = np.array([x["effects"]["a"] for x in xs])
    assert (effects[:, 0] == effects[:, 1]).all()
    assert (effects.mean(), effects.std()) == pytest.approx((0.5, 0.2), abs=0.02)


def test_mistakes_are_named():
    def run(effects, params=PARAMS):
        model = smc.models.random_effects(AUTOREGRESSION, effects)
        return smc.log_likelihood(KEY, model, params, ROWS[0, :3])

    with pytest.raises(TypeError, match="must return a dict of distributions"):
        run(lambda p, ctx: dist.Normal(0.0, 1.0))
    with pytest.raises(TypeError, match="Use a dict"):
        run(lambda p, ctx: {"a": dist.Normal(0.0, 1.0)}, jnp.ones(2))
    with pytest.warns(smc.FilterWarning, match="the model gave NaN"):
        assert np.isnan(
            run(lambda p, ctx: {"a": dist.Normal(0.5, 0.1), "tau": dist.Normal(0.5, 1.0)})
        )
