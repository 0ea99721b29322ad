"""A gradient taken outside a compiled batch of runs, some of whose results are the same in all."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc
from smcjax import dist

MODEL = smc.Model(
    lambda p, ctx: dist.Normal(0.0, 1.0),
    lambda p, x, ctx: dist.Normal(p.mean() * x, 0.5),
    lambda p, x, ctx: dist.Normal(x, 1.0),
)
KEY, YS = jax.random.key(0), np.array([1.0, 1.5, 0.5])


@pytest.mark.parametrize("size", [2, 40], ids=["forward", "reverse"])
def test_that_of_a_panel_of_equal_lengths_is_the_exact_one(size):
    def mean(params):
        panel, method = smc.Panel([YS] * 4), smc.ParticleFilter(2**14)
        return smc.filter(KEY, MODEL, params, panel, method).log_likelihood / 4

    params = jnp.full(size, 0.5)
    exact = jax.grad(smc.log_likelihood, 2)(KEY, MODEL, params, YS, smc.Kalman())
    # Over 64 keys, a mean of four runs had a standard error of 0.011.
    assert_allclose(jax.grad(mean)(params).sum(), exact.sum(), atol=0.044)
