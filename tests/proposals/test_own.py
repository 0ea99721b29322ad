"""Proposals and look-aheads that a user writes, and several offspring."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_SCORE, LINEAR_YS
from tests.support.monte_carlo import assert_mean, assert_unbiased, over_keys

KEY = jax.random.key(0)


def optimal(p, x, y, ctx):
    gain = p["s"] ** 2 / (p["s"] ** 2 + 1)
    return dist.Normal(p["a"] * x + gain * (y - p["a"] * x), jnp.sqrt(gain))


def optimal_first(p, y, ctx):
    return dist.Normal(y / 2, 0.5**0.5)


def from_the_cloud(p, x, y, ctx):
    mean = jnp.exp(ctx.cloud.log_weights) @ ctx.cloud.particles
    return dist.Normal((x + mean + 2 * y) / 4, 1.0)


def poor(p, x, y, ctx):
    return dist.Normal(0.5 * x, 2.0).log_prob(y)


PATHWISE = smc.gradients.Pathwise()
OPTIONS = {
    "optimal": {"proposal": optimal, "initial_proposal": optimal_first, "gradient": PATHWISE},
    "likelihood": {"proposal": lambda p, x, y, ctx: dist.Normal(y, 1.0)},
    "cloud": {"proposal": from_the_cloud, "gradient": PATHWISE},
    "poor look-ahead": {"lookahead": poor, "ess_threshold": 1},
    "offspring": {"offspring": 2, "ess_threshold": 1},
    "automatic look-ahead": {"lookahead": smc.proposals.Lookahead(), "gradient": PATHWISE},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_increments_means_and_score(name):
    method = smc.ParticleFilter(500, **OPTIONS[name])

    def run(params, key):
        out = smc.filter(key, LINEAR, params, LINEAR_YS, method)
        return out.log_likelihood, (out.log_likelihood, out.log_likelihood_increments, out.mean)

    scores, (total, increments, means) = over_keys(
        lambda key: jax.grad(run, has_aux=True)(LINEAR_PARAMS, key), 300
    )
    exact = smc.filter(KEY, LINEAR, LINEAR_PARAMS, LINEAR_YS, smc.Kalman())
    assert_unbiased(total, exact.log_likelihood, within=0.025)
    assert_mean(increments, exact.log_likelihood_increments, within=0.02, bias=0.002)
    assert_mean(means, exact.mean, within=0.02, bias=0.002)
    for parameter, score in LINEAR_SCORE.items():
        assert_mean(scores[parameter], score, within=0.07, bias=0.005)


def test_with_the_optimal_proposal_siblings_weigh_the_same():
    method = smc.ParticleFilter(16, ess_threshold=1, offspring=2, **OPTIONS["optimal"])
    out = smc.filter(KEY, LINEAR, LINEAR_PARAMS, LINEAR_YS, method, store_particles=True)
    np.testing.assert_allclose(out.log_weights[0], -np.log(32), atol=1e-5)
    np.testing.assert_allclose(out.log_weights[:, ::2], out.log_weights[:, 1::2], atol=1e-5)
    assert out.log_weights[1].std() > 0.1


def test_offspring_are_unbiased_and_lower_the_variance():
    def estimates(offspring):
        method = smc.ParticleFilter(8, offspring=offspring, ess_threshold=1)
        return over_keys(
            lambda key: smc.log_likelihood(key, LINEAR, LINEAR_PARAMS, LINEAR_YS, method), 8000
        )

    several = estimates(4)
    assert_unbiased(several, -5.3850, within=0.03)
    assert several.var() < estimates(1).var() / 2
