"""Probability integral transforms and log-scores."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import smcjax as smc
from smcjax import diagnostics, dist
from tests.support.models import LINEAR, LINEAR_PARAMS

KEY = jax.random.key(0)


class Logistic:
    """A distribution from elsewhere, with no distribution function."""

    def __init__(self, loc):
        self.loc = loc

    def sample(self, key):
        return self.loc + jax.scipy.special.logit(dist.Uniform(0.0, 1.0).sample(key))

    def log_prob(self, value):
        return jax.scipy.stats.logistic.logpdf(value - self.loc)


MIXED = smc.Model(
    lambda p, ctx: dist.Normal(0.0, 0.5),
    lambda p, x, ctx: dist.Normal(0.8 * x, 0.3),
    lambda p, x, ctx: {
        "count": dist.Poisson(jnp.exp(x + p)),
        "other": Logistic(x - p),
        "pair": dist.MultivariateNormal(jnp.stack([x, -x]), jnp.exp(3 * p) * (jnp.eye(2) + 1)),
    },
)


def test_uniform_under_the_true_model_only():
    _, ys = smc.simulate(KEY, MIXED, 0.0, 600)
    right, wrong = (
        diagnostics.predictive_checks(KEY, MIXED, p, ys, smc.ParticleFilter(500), num_samples=300)
        for p in (0.0, 1.0)
    )
    assert np.hstack(jax.tree.leaves(right.p_value())).min() > 0.01
    assert np.hstack(jax.tree.leaves(wrong.p_value())).max() < 1e-4
    assert right.mean_log_score > wrong.mean_log_score + 0.3
    expected = stats.kstest(np.asarray(right.pit["count"]), "uniform").pvalue
    np.testing.assert_allclose(right.p_value()["count"], expected, atol=0.01)


def test_matches_the_kalman_predictions():
    ys = [1.0, np.nan, 3.0]
    found = diagnostics.predictive_checks(
        KEY, LINEAR, LINEAR_PARAMS, ys, smc.Kalman(), num_samples=100_000
    )
    exact = stats.norm([0, 0, 0.405], np.sqrt([2, 1, 0.81 * 1.405 + 2]))
    np.testing.assert_allclose(found.pit, exact.cdf(ys), atol=0.004)
    np.testing.assert_allclose(found.to_dataframe()["log_score"], exact.logpdf(ys), atol=1e-5)
    np.testing.assert_allclose(found.mean_log_score, -4.0792 / 2, atol=1e-4)
