"""Each estimator against the exact score."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.gradients import Block, Marginal, Pathwise
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_SCORE, LINEAR_YS
from tests.support.monte_carlo import assert_mean, over_keys

KEY = jax.random.key(0)
SCORE = list(LINEAR_SCORE.values())
VECTOR = smc.Model(
    LINEAR.initial, lambda p, x, ctx: dist.Normal(p[0] * x, p[1]), LINEAR.observation
)
POINT = np.float32([0.9, 1.0])


def scores(method, count, model=VECTOR, params=POINT, ys=LINEAR_YS):
    return over_keys(
        lambda key: jax.grad(smc.log_likelihood, 2)(key, model, params, ys, method), count
    )


@pytest.mark.parametrize(
    ("gradient", "threshold"),
    [(None, 0), (None, 0.5), (None, 1), (Block(1), 1), (Block(10), 1), (Pathwise(), 1)],
)
def test_the_score_of_a_linear_model(gradient, threshold):
    method = smc.ParticleFilter(10_001, ess_threshold=threshold, gradient=gradient)
    # Ignoring resampling would give 1.89.
    assert_mean(scores(method, 60), SCORE, within=0.05, bias=1e-3)


def test_marginal_is_right_and_less_noisy_than_the_path_estimator():
    marginal, path = (
        scores(smc.ParticleFilter(300, ess_threshold=1, gradient=gradient), 300)
        for gradient in (Marginal(), Block(1))
    )
    # The bias is about 5 / N.
    assert_mean(marginal, SCORE, within=0.08, bias=0.02)
    assert (marginal.var(0) < path.var(0)).all()


@pytest.mark.parametrize("size", [4, 10])
def test_a_large_cloud_keeps_its_parameters_apart(size):
    # At this size XLA in JAX 0.10 can miscompile a sum over a block.
    method = smc.ParticleFilter(250_000, gradient=Block(size, pathwise=0.8))
    found = jax.grad(smc.log_likelihood, 2)(KEY, VECTOR, POINT, LINEAR_YS, method)
    np.testing.assert_allclose(found, SCORE, atol=0.04)


def test_a_missing_observation():
    found = scores(smc.ParticleFilter(10_000), 60, ys=[1.0, np.nan, 3.0])
    assert_mean(found[:, 0], 1.3391, within=0.03, bias=1e-3)


def test_a_discount_of_zero_ignores_resampling():
    found = scores(smc.ParticleFilter(10_000, ess_threshold=1, gradient=Pathwise(0.0)), 60)
    assert_mean(found[:, 0], 1.89, within=0.03, bias=5e-3)


def test_every_route_gives_the_same_value_and_gradient():
    method = smc.ParticleFilter(203)

    def value(params, model=LINEAR):
        return smc.log_likelihood(KEY, model, params, LINEAR_YS, method)

    def closing_over(a):
        def transition(p, x, ctx):
            return dist.Normal(a * x, 1.0)

        return value(None, smc.Model(LINEAR.initial, transition, LINEAR.observation))

    def stepwise(params):
        state, first = method.init(KEY, LINEAR, params, LINEAR_YS[0])

        def step(state, y):
            state, info = method.step(KEY, LINEAR, params, state, y)
            return state, info.log_likelihood_increment

        _, rest = jax.lax.scan(step, state, jnp.array(LINEAR_YS[1:]))
        return first.log_likelihood_increment + rest.sum()

    plain, grads = jax.value_and_grad(value)(LINEAR_PARAMS)
    np.testing.assert_allclose(plain, value(LINEAR_PARAMS), rtol=1e-6)
    others = [
        jax.jacfwd(value)(LINEAR_PARAMS)["a"],
        jax.grad(value)({**LINEAR_PARAMS, "many": jnp.zeros(100)})["a"],
        jax.grad(closing_over)(0.9),
        jax.jit(jax.grad(stepwise))(LINEAR_PARAMS)["a"],
    ]
    np.testing.assert_allclose(others, grads["a"], rtol=1e-4)


def test_many_parameters_over_a_batch_of_series_that_branch():
    def transition(p, x, ctx):
        return dist.Normal(jax.lax.cond(ctx.inputs > 0, lambda: p[0] * x, lambda: p[1] * x))

    def observation(p, x, ctx):
        return dist.LogDensity(lambda y: -((y - p[1] * x) ** 2) / 2)

    model = smc.Model(LINEAR.initial, transition, observation)
    method = smc.ParticleFilter(50, proposal=lambda p, x, y, ctx: dist.Normal(y, 2.0))
    panel = jnp.array([[1.0, 2.0, 3.0], [-1.0, np.nan, 1.0]])

    def total(p):
        return jax.vmap(lambda ys: smc.log_likelihood(KEY, model, p, ys, method, inputs=ys))(
            panel
        ).sum()

    many = jax.grad(total)(jnp.concatenate([POINT, jnp.zeros(40)]))
    np.testing.assert_allclose(many[:2], jax.grad(total)(POINT), rtol=1e-4)


@pytest.mark.parametrize("gradient", [None, Block(pathwise=0.8), Pathwise()])
def test_the_hessian(gradient):
    hessian = jax.hessian(smc.log_likelihood, 2)
    exact = hessian(KEY, VECTOR, POINT, LINEAR_YS, smc.Kalman())
    method = smc.ParticleFilter(10_000, ess_threshold=1, gradient=gradient)
    found = over_keys(lambda key: hessian(key, VECTOR, POINT, LINEAR_YS, method), 40)
    assert_mean(found, exact, within=0.15)


def _coupled(p, x, ctx):
    cov = jnp.array([[p[1] ** 2, 0.2 * p[1]], [0.2 * p[1], 0.5]])
    loc = jnp.stack([p[0] * x["v"][0] + 0.3 * x["w"], 0.5 * x["v"][1] + p[2]])
    return {"v": dist.MultivariateNormal(loc, cov), "w": dist.Normal(p[0] * x["w"], 0.8)}


COUPLED = smc.Model(
    lambda p, ctx: {"v": dist.Normal(jnp.full(2, p[2]), p[1]), "w": dist.Normal()},
    _coupled,
    lambda p, x, ctx: dist.Normal(x["v"].sum() + p[2] * ctx.x_prev["w"], 1 + p[1] / 2),
)


@pytest.mark.parametrize("gradient", [Block(), Block(pathwise=0.5), Pathwise()])
def test_each_increment_of_a_model_that_reads_the_previous_state(gradient):
    def jacobian(key, method):
        def increments(p):
            return smc.filter(
                key, COUPLED, p, [1.0, -1.0, 2.0, 3.0], method
            ).log_likelihood_increments

        return jax.jacrev(increments)(jnp.array([0.8, 0.9, 0.6]))

    method = smc.ParticleFilter(5000, ess_threshold=0.7, gradient=gradient)
    found = over_keys(lambda key: jacobian(key, method), 60)
    assert_mean(found, jacobian(KEY, smc.Kalman()), within=0.04, bias=1e-3)
