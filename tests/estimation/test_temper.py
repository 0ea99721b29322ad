"""Adaptive tempering."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.estimation import temper
from tests.support import posteriors

pytestmark = pytest.mark.optimized

KEY = jax.random.key(0)


def test_the_evidence_and_the_modes_of_a_mixture():
    log_likelihood, prior, log_evidence, upper = posteriors.mixture()
    result = temper(KEY, log_likelihood, prior, num_samples=4096)
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.2)
    assert np.mean(result.samples[:, 0] > 0) == pytest.approx(upper, abs=0.05)
    assert (np.diff(result.temperatures) > 0).all() and result.temperatures[-1] == 1
    assert "log_evidence" in repr(result)


def test_a_model_with_a_noisy_likelihood():
    problem = posteriors.sine(30)
    result = temper(KEY, problem.model, problem.prior, problem.ys, smc.ParticleFilter(32))
    shift, spread = problem.errors(result)
    assert shift < 0.2 and spread < 0.13
    assert result.log_evidence == pytest.approx(problem.log_evidence, abs=0.25)


def _partly_nan(x):
    return dist.Normal(jnp.log(x), 0.1).log_prob(0.0)


def test_nan_counts_as_impossible_and_is_reported():
    # Nine draws in ten are negative. The likelihood integrates to exp(0.005).
    with pytest.warns(smc.FilterWarning, match="gave NaN at"):
        result = temper(KEY, _partly_nan, dist.Uniform(-90, 10), num_samples=512)
    assert result.log_evidence == pytest.approx(0.005 - np.log(100), abs=0.35)
    with pytest.raises(ValueError, match="cannot start"):
        temper(KEY, _partly_nan, dist.Uniform(-2, -1), num_samples=512)


def test_mistakes():
    prior = dist.Normal(np.zeros(2), 1.0)
    with pytest.raises(TypeError, match="must return one number"):
        temper(KEY, lambda x: x, prior, num_samples=8)
    with pytest.raises(TypeError, match="closes over its data"):
        temper(KEY, jnp.sum, prior, [1.0])
    with pytest.raises(ValueError, match="strictly between"):
        temper(KEY, jnp.sum, prior, ess_threshold=1)
