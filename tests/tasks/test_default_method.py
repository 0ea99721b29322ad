"""A task with no method takes the best one, and so does one that is given a fit's `method`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc
from smcjax import batch, diagnostics, dist, smoothers
from smcjax._plan.defaults import PLAIN, leaving_open
from tests.support.models import LINEAR, LINEAR_LOG_LIKELIHOOD, LINEAR_PARAMS, LINEAR_YS

KEY, N, OPEN = jax.random.key(0), dist.Normal, leaving_open(PLAIN)
NOISELESS = smc.Model(
    lambda p, ctx: N(),
    lambda p, x, ctx: N(x, p),
    lambda p, x, ctx: N(x, 0.0),
    constraints=smc.Positive(),
)
GAPPED = np.array([0.3, 1, np.nan, 2, 1.1, 0.2])
TWO_STATES = smc.Model(
    lambda p, ctx: dist.Bernoulli(0.5),
    lambda p, x, ctx: dist.Bernoulli(jnp.where(x == 1, p, 1 - p)),
    lambda p, x, ctx: dist.Bernoulli(jnp.where(x == 1, 0.8, 0.2)),
)


@pytest.fixture(scope="module")
def fit():
    return smc.fit(KEY, NOISELESS, 1.0, GAPPED)


def test_a_kalman_fits_method_smooths_exactly_and_still_gives_paths(fit):
    found = smc.smooth(KEY, NOISELESS, fit.params, GAPPED, fit.method)
    assert_allclose(found.mean, [0.3, 1, 1.5, 2, 1.1, 0.2], atol=1e-5)
    assert found.paths.shape == (6, fit.method.num_particles) and found.ess.shape == (6,)
    assert_allclose(found.log_likelihood, fit.log_likelihood, rtol=1e-5)
    lagged = smc.smooth(
        KEY, NOISELESS, fit.params, GAPPED, fit.method, smoother=smoothers.FixedLag(1)
    )
    assert_allclose(lagged.mean, found.mean, atol=1e-5)


def test_it_filters_and_steps_exactly_and_still_gives_particles(fit, tmp_path):
    batch.save(tmp_path / "fit.zip", fit)
    method, given = batch.load(tmp_path / "fit.zip").method, (KEY, NOISELESS, fit.params)
    assert type(method) is smc.ParticleFilter
    found = smc.filter(*given, GAPPED[:3], method)
    assert_allclose(found.mean, [0.3, 1, 1], atol=1e-5)
    assert found.state.particles.std() == pytest.approx(float(fit.params), rel=0.1)
    batch.save(tmp_path / "state.zip", found.state)
    state, total = batch.load(tmp_path / "state.zip"), found.log_likelihood
    for y in GAPPED[3:]:
        state, info = method.step(*given, state, y)
        total += info.log_likelihood_increment
    assert_allclose(total, fit.log_likelihood, rtol=1e-5)
    assert_allclose(method.init(*given, 0.3)[0].particles, 0.3, atol=1e-6)


def test_states_pass_between_it_and_a_plain_filter():
    given = KEY, LINEAR, LINEAR_PARAMS
    for first, second in (
        (OPEN, PLAIN),
        (PLAIN, OPEN),
        (None, None),
        (smc.ParticleFilter(999), None),
    ):
        begun = smc.filter(*given, LINEAR_YS[:1], first)
        ended = smc.filter(*given, LINEAR_YS[1:], second, state=begun.state)
        # The particles' estimate has a standard deviation of 0.05.
        assert abs(begun.log_likelihood + ended.log_likelihood - LINEAR_LOG_LIKELIHOOD) < 0.2
    stored = smc.filter(*given, LINEAR_YS, OPEN, store_particles=True)
    assert stored.ancestors.shape == (3, 1024)
    assert dataclasses.replace(OPEN, num_particles=8) == smc.ParticleFilter(8)


@pytest.mark.core
def test_large_counts_are_smoothed_as_well_as_by_the_chosen_method():
    model = smc.Model(
        lambda p, ctx: N(0.0, 10.0),
        lambda p, x, ctx: N(x, p),
        lambda p, x, ctx: dist.Poisson(jnp.exp(x)),
        constraints=smc.Positive(),
    )
    random = np.random.default_rng(0)
    ys = random.poisson(1e7 * np.exp(np.cumsum(random.normal(0, 0.1, 30))))
    fit = smc.fit(KEY, model, 0.2, ys)
    for method in (fit.method, None):
        found = smc.smooth(KEY, model, fit.params, ys, method)
        # Each count pins its state down by itself, to a variance of 1 / y.
        assert_allclose((found.mean - np.log(ys)) * np.sqrt(ys), 0, atol=0.25)
        assert_allclose(found.variance * ys, 1, atol=0.3)
        value = smc.log_likelihood(KEY, model, fit.params, ys, method)
        assert abs(value - fit.log_likelihood) < 0.05


@pytest.mark.parametrize("method", [None, OPEN])
@pytest.mark.parametrize(
    ("model", "params", "ys", "exact", "value"),
    [
        (LINEAR, LINEAR_PARAMS, LINEAR_YS, smc.Kalman(), LINEAR_LOG_LIKELIHOOD),
        (TWO_STATES, 0.9, [0, 0, 1], smc.Grid(np.arange(2)), -2.3413),
    ],
)
def test_every_task_is_exact_where_it_can_be(model, params, ys, exact, value, method):
    given, ys = (KEY, model, params), np.array(ys)

    def score(method):
        return jax.grad(lambda p, ys: smc.log_likelihood(KEY, model, p, ys, method))

    assert_allclose(
        *(jax.tree.leaves(f(params, ys)) for f in (jax.jit(score(method)), score(exact))), 1e-5
    )
    results = [
        smc.filter(*given, ys, method),
        smc.smooth(*given, ys, method),
        batch.replicate(*given, ys, method, num_replicates=2),
        batch.filter_panel(*given, [ys], method),
    ]
    assert_allclose([result.log_likelihood for result in results], value, atol=1e-4)
    checks = diagnostics.predictive_checks(*given, ys, method)
    assert_allclose(checks.log_scores.sum(), value, atol=1e-4)
    assert diagnostics.monte_carlo_error(*given, ys, method).log_likelihood == 0
    assert diagnostics.weights(*given, ys, method).distinct_ancestors[0] == 1024


def test_a_twist_that_misses_modes_gives_way_to_a_full_plain_filter():
    model = smc.models.growth()
    params = model.start()
    ys = smc.simulate(KEY, model, params, 50)[1]
    values = [
        jax.jit(lambda m: smc.log_likelihood(KEY, model, params, ys, m))(m) for m in (None, PLAIN)
    ]
    assert_allclose(*values, rtol=1e-5)
