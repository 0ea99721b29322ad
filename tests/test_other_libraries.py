"""NumPyro, Distrax, Equinox and Flax, as they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcjax as smc
from smcjax import dist
from tests.support.models import LINEAR, LINEAR_LOG_LIKELIHOOD, LINEAR_PARAMS, LINEAR_YS
from tests.support.monte_carlo import assert_mean, over_keys

KEY = jax.random.key(0)
PF = smc.ParticleFilter(3000)
value_and_grad = jax.value_and_grad(smc.log_likelihood, 2)


@pytest.fixture(params=["numpyro.distributions", "distrax"])
def library(request):
    return pytest.importorskip(request.param)


def test_their_normals_serve_the_kalman_filter(library):
    model = smc.Model(
        lambda p, ctx: library.Normal(0.0, 1.0),
        lambda p, x, ctx: library.Normal(p["a"] * x, p["s"]),
        lambda p, x, ctx: library.Normal(x, 1.0),
    )
    value = smc.log_likelihood(KEY, model, LINEAR_PARAMS, LINEAR_YS, smc.Kalman())
    np.testing.assert_allclose(value, LINEAR_LOG_LIKELIHOOD, atol=1e-4)


def test_a_family_that_dist_lacks_with_a_partly_missing_vector(library):
    model = smc.Model(
        lambda p, ctx: library.Laplace(0.0, 1.0),
        lambda p, x, ctx: library.Laplace(p[0] * x, p[1]),
        lambda p, x, ctx: library.Gamma(jnp.array([2.0, 3.0]), jnp.exp(-x / 4)),
    )
    params, ys = jnp.array([0.7, 0.8]), [[1.0, 4.0], [np.nan, 6.0], [np.nan, np.nan], [5.0, 2.0]]
    value, score = value_and_grad(KEY, model, params, ys, smc.Grid(np.linspace(-16, 16, 801)))
    values, scores = over_keys(lambda key: value_and_grad(key, model, params, ys, PF), 120)
    assert_mean(values, value, within=0.01, bias=1e-3)
    assert_mean(scores, score, within=0.03, bias=2e-3)


def test_their_missing_elements_are_integrated_out(library):
    model = smc.Model(
        LINEAR.initial, LINEAR.transition, lambda p, x, ctx: library.Gamma(jnp.full(2, 2.0), 3.0)
    )
    value = smc.log_likelihood(KEY, model, LINEAR_PARAMS, [[np.nan, 0.5]], PF)
    np.testing.assert_allclose(value, stats.gamma(2, scale=1 / 3).logpdf(0.5), atol=1e-5)


def test_their_moving_support_is_noticed(library):
    model = smc.Model(
        LINEAR.initial, lambda p, x, ctx: dist.Normal(x), lambda p, x, ctx: library.Uniform(-p, p)
    )
    with pytest.raises(smc.GradientError, match="support"):
        value_and_grad(KEY, model, 5.0, LINEAR_YS, PF)


def networked(apply):
    return smc.Model(
        LINEAR.initial, lambda p, x, ctx: dist.Normal(apply(p, x[None])[0], 1.0), LINEAR.observation
    )


def assert_score_of_the_weight(gradient):
    assert_mean(over_keys(lambda key: gradient(key).squeeze(), 60), 1.6555, within=0.05, bias=2e-3)


def test_an_equinox_module_with_a_function_among_its_leaves():
    eqx = pytest.importorskip("equinox")
    network = eqx.nn.MLP(1, 1, 4, depth=0, use_final_bias=False, key=KEY)
    network = eqx.tree_at(lambda net: net.layers[0].weight, network, jnp.full((1, 1), 0.9))
    model = networked(lambda p, x: p(x))
    gradient = eqx.filter_grad(lambda net, key: smc.log_likelihood(key, model, net, LINEAR_YS, PF))
    assert_score_of_the_weight(lambda key: gradient(network, key).layers[0].weight)


def test_a_flax_module():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    start = nnx.initializers.constant(0.9)
    network = nnx.Linear(1, 1, use_bias=False, kernel_init=start, rngs=nnx.Rngs(0))
    model = networked(lambda p, x: p(x))
    assert_score_of_the_weight(
        lambda key: jax.tree.leaves(value_and_grad(key, model, network, LINEAR_YS, PF)[1])[0]
    )
