"""Single-run standard errors against the spread over runs, and the weight diagnostics."""

import jax
import numpy as np
import pytest

import smcjax as smc
from smcjax import diagnostics, dist

pytestmark = pytest.mark.optimized

KEY = jax.random.key(0)
# A slow state, so that errors persist and an estimate that ignores ancestry is far too small.
SLOW = smc.Model(
    lambda p, ctx: dist.Normal(0.0, 1.0),
    lambda p, x, ctx: dist.Normal(0.95 * x, 0.3),
    lambda p, x, ctx: dist.Normal(x, 1.0),
)


@pytest.fixture(scope="module")
def data():
    _, ys = smc.simulate(KEY, SLOW, None, 100)
    ys = ys.at[40:45].set(np.nan)
    return ys, np.asarray(smc.filter(KEY, SLOW, None, ys, smc.Kalman()).mean)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ess_threshold": 1.0, "resampler": smc.resampling.multinomial},
        {
            "ess_threshold": 1.0,
            "lookahead": lambda p, x, y, ctx: dist.Normal(0.95 * x, 1.05).log_prob(y),
        },
    ],
    ids=["default", "multinomial", "auxiliary"],
)
def test_intervals_cover(data, options):
    ys, exact = data
    method = smc.ParticleFilter(1000, **options)

    def run(key):
        return diagnostics.monte_carlo_error(key, SLOW, None, ys, method, max_lag=15)

    runs = jax.lax.map(run, jax.random.split(KEY, 100))
    covered = np.abs(runs.mean_estimate - exact) < 1.96 * runs.mean
    assert 0.92 < covered[:, :30].mean() < 0.98
    assert 0.92 < covered[:, -30:].mean() < 0.98
    ratio = np.median(runs.log_likelihood) / np.std(runs.log_likelihood_estimate)
    assert 0.75 < ratio < 1.3


def test_describes_the_run_of_filter_and_advises(data):
    arguments = KEY, SLOW, None, data[0][:10]
    found = diagnostics.monte_carlo_error(*arguments, smc.ParticleFilter(1000))
    filtered = smc.filter(*arguments, smc.ParticleFilter(1000), store_particles=True)
    np.testing.assert_allclose(found.mean_estimate, filtered.mean, atol=1e-4)
    assert found.particles_needed(log_likelihood=found.log_likelihood / 2) == 4000
    assert found.particles_needed(mean=found.mean.max() / 4, log_likelihood=10) == 16_000
    with pytest.raises(ValueError, match="positive"):
        found.particles_needed()

    health = diagnostics.weights(*arguments, smc.ParticleFilter(1000))
    np.testing.assert_allclose(health.max_weight, np.exp(filtered.log_weights).max(1), rtol=1e-3)
    np.testing.assert_allclose(health.coefficient_of_variation**2, 1000 / filtered.ess - 1, 1e-3)
    roots = np.arange(1000)
    for t, ancestors in enumerate(np.asarray(filtered.ancestors)):
        roots = roots[ancestors]
        assert health.distinct_parents[t] == len(set(ancestors))
        assert health.distinct_ancestors[t] == len(set(roots))
    assert len(set(roots)) < 1000


def test_an_exact_method_has_no_error(data):
    found = diagnostics.monte_carlo_error(KEY, SLOW, None, data[0], smc.Kalman())
    assert found.log_likelihood == 0
    assert not found.mean.any()
    with pytest.raises(TypeError, match="no particles"):
        diagnostics.weights(KEY, SLOW, None, data[0], smc.Kalman())


def test_a_collapsed_cloud_is_reported():
    with pytest.warns(smc.FilterWarning, match="one family"):
        diagnostics.monte_carlo_error(KEY, SLOW, None, [100.0] * 10, smc.ParticleFilter(1000))
