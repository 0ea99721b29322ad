"""Training through a filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from tests.support import learning
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_YS
from tests.support.monte_carlo import assert_mean, over_keys

pytestmark = pytest.mark.optimized


def test_the_gradient_of_the_filtered_mean_is_that_of_kalman():
    def slopes(key, method):
        found = jax.jacrev(lambda p: smc.filter(key, LINEAR, p, LINEAR_YS, method).mean)
        return jnp.stack(jax.tree.leaves(found(LINEAR_PARAMS)))

    exact = jax.jit(slopes)(jax.random.key(0), smc.Kalman())
    runs = over_keys(lambda key: slopes(key, smc.ParticleFilter(4096, ess_threshold=1)), 64)
    assert np.abs(exact).max() > 0.5
    assert_mean(runs, exact, within=0.05, bias=1e-3)


def test_a_network_learns_the_transition():
    truth, before, after = learning.network_scores(1000)
    assert truth - before > 0.5
    assert abs(truth - after) < 0.03


def test_the_variational_bound_trains_a_proposal():
    bootstrap, learned, q = learning.proposal_variances(1000)
    assert learned < bootstrap / 50
    np.testing.assert_allclose([q[0], q[1], np.exp(q[2])], [0.009, 0.990, 0.0995], atol=0.02)


def _trace_gradient(proposal, names, **options):
    params = LINEAR_PARAMS | {"gain": 0.5, "unused": 1.0}
    method = smc.ParticleFilter(8, proposal=proposal, **options)

    def value(free):
        return smc.log_likelihood(jax.random.key(0), LINEAR, params | free, LINEAR_YS, method)

    jax.eval_shape(jax.grad(value), {name: params[name] for name in names})


def _guided(p, x_prev, y, ctx):
    return dist.Normal(p["a"] * x_prev + p["gain"] * (y - x_prev), 1.0)


def test_a_parameter_that_only_the_proposal_reads_is_pointed_out():
    with pytest.warns(smc.FilterWarning, match=r"reads params\['gain'\], and .*Pathwise\(0.0\)"):
        _trace_gradient(_guided, ["a", "gain", "unused"])


@pytest.mark.filterwarnings("error")
def test_no_warning_if_that_parameter_is_held():
    _trace_gradient(_guided, ["a", "unused"], gradient=smc.gradients.Block(2))
