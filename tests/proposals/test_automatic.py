"""Linearized, Unscented and Laplace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smcjax as smc
from smcjax import dist, proposals
from smcjax.proposals._gaussian import precision_root, regression
from tests.support import gaussian_paths as paths
from tests.support.monte_carlo import assert_mean, assert_unbiased, over_keys

KEY = jax.random.key(0)
ALL = [proposals.Linearized(), proposals.Unscented(), proposals.Laplace()]
SINGULAR = np.array([[1.0, 1.0], [1.0, 1.0]])

# A singular vector, a scalar and a part without noise, seen by a correlated pair and a scalar.
PARTS = smc.Model(
    lambda p, ctx: {
        "v": dist.MultivariateNormal(jnp.zeros(2), SINGULAR),
        "w": dist.Normal(1.0, 2.0),
        "sum": dist.Deterministic(0.0),
    },
    lambda p, x, ctx: {
        "v": dist.MultivariateNormal(p * x["v"], 0.5 * SINGULAR),
        "w": dist.Normal(x["v"][0], 1.0),
        "sum": dist.Deterministic(x["sum"] + 0.1 * x["w"]),
    },
    lambda p, x, ctx: {
        "pair": dist.MultivariateNormal(
            x["v"] + jnp.stack([x["w"], x["sum"]]), np.array([[0.2, 0.1], [0.1, 0.3]])
        ),
        "one": dist.Normal(x["w"], 0.3),
    },
)
PARTS_YS = {
    "pair": np.array([[1.0, 0.2], [np.nan, 0.9], [2.0, 1.0]]),
    "one": np.array([0.7, 0.1, np.nan]),
}


def one_step(observation):
    """x ~ N(0, 1), seen once through `observation(p, x)`."""
    return smc.Model(
        lambda p, ctx: dist.Normal(0.0, 1.0),
        lambda p, x, ctx: dist.Normal(x, 1.0),
        lambda p, x, ctx: observation(p, x),
    )


def by_quadrature(log_fit, low=-12.0, high=12.0):
    x = np.linspace(low, high, 20_001)
    log_terms = np.asarray(jax.jit(jax.vmap(log_fit))(x), float) - x**2 / 2
    return np.logaddexp.reduce(log_terms) + np.log((x[1] - x[0]) / np.sqrt(2 * np.pi))


@pytest.mark.parametrize("proposal", ALL, ids=repr)
def test_weight_does_not_depend_on_the_new_state(proposal):
    method = smc.ParticleFilter(64, proposal=proposal, ess_threshold=1, offspring=2)
    out = over_keys(
        lambda key: smc.filter(key, PARTS, 0.8, PARTS_YS, method, store_particles=True), 400
    )
    exact = smc.filter(KEY, PARTS, 0.8, PARTS_YS, smc.Kalman())
    # Neighbours share a parent.
    np.testing.assert_allclose(out.log_weights[..., ::2], out.log_weights[..., 1::2], atol=1e-4)
    assert (out.particles["w"][..., ::2] != out.particles["w"][..., 1::2]).mean() > 0.99
    np.testing.assert_allclose(out.particles["v"][..., 0], out.particles["v"][..., 1], atol=1e-5)
    first = exact.log_likelihood_increments[0]
    np.testing.assert_allclose(out.log_likelihood_increments[:, 0], first, atol=1e-4)
    assert_unbiased(out.log_likelihood, exact.log_likelihood, within=0.02)
    assert_mean(out.mean["w"], exact.mean["w"], within=0.02, bias=0.002)
    assert_mean(out.variance["w"], exact.variance["w"], within=0.02, bias=0.004)


@pytest.mark.parametrize(
    ("proposal", "gradient"),
    [(ALL[1], None), (ALL[0], smc.gradients.Pathwise())],
    ids=repr,
)
def test_score_when_the_model_reads_its_context(proposal, gradient):
    method = smc.ParticleFilter(256, proposal=proposal, gradient=gradient)

    def log_likelihood(params, key):
        return smc.log_likelihood(key, paths.MODEL, params, paths.YS, method, inputs=paths.INPUTS)

    values, scores = over_keys(lambda k: jax.value_and_grad(log_likelihood)(paths.PARAMS, k), 300)
    assert_unbiased(values, paths.LOG_LIKELIHOOD, within=0.03)
    for name, exact in paths.SCORE.items():
        assert_mean(scores[name], exact, within=0.1, bias=0.01)


def test_integer_and_simulated_parts_come_from_the_prior_and_keep_their_gradient():
    def prior(p, x):
        return {
            "jump": dist.Bernoulli(p[0]),
            "level": dist.Normal(p[1] * x, 1.0),
            "extra": dist.Simulator(lambda key: 0.5 * jax.random.normal(key)),
        }

    model = smc.Model(
        lambda p, ctx: prior(p, 0.0),
        lambda p, x, ctx: prior(p, x["level"]),
        lambda p, x, ctx: dist.Normal(x["level"] + 2 * x["jump"] + x["extra"], 0.1),
    )
    ys = jnp.array([1.5, 2.5])

    def exact(p):
        jumps = jnp.array([[0, 0], [0, 1], [1, 0], [1, 1]])
        cov = jnp.array([[1.26, p[1]], [p[1], 1.26 + p[1] ** 2]])
        fits = jax.scipy.stats.multivariate_normal.pdf(ys - 2 * jumps, jnp.zeros(2), cov)
        return jnp.log(fits @ jnp.where(jumps, p[0], 1 - p[0]).prod(1))

    # More than 32 parameters, so that this runs in reverse mode through the Newton loop.
    params = jnp.zeros(40).at[:2].set(jnp.array([0.3, 0.8]))
    method = smc.ParticleFilter(512, proposal=proposals.Laplace())
    both = jax.value_and_grad(smc.log_likelihood, 2)
    values, scores = over_keys(lambda key: both(key, model, params, ys, method), 800)
    value, score = jax.jit(jax.value_and_grad(exact))(params)
    assert_unbiased(values, value, within=0.02)
    assert_mean(scores[:, :2], score[:2], within=0.06, bias=0.005)


def test_sharp_observations_cut_the_variance_twentyfold():
    model = smc.Model(
        lambda p, ctx: dist.Normal(0.0, 1.0),
        lambda p, x, ctx: dist.Normal(0.9 * x, 1.0),
        lambda p, x, ctx: dist.Normal(x + 0.3 * jnp.sin(x), 0.05),
    )
    ys = np.random.default_rng(0).normal(size=20)

    def variance(proposal):
        method = smc.ParticleFilter(256, proposal=proposal)
        return over_keys(lambda key: smc.log_likelihood(key, model, None, ys, method), 50).var()

    assert variance(None) > 20 * variance(proposals.Linearized())


@pytest.mark.parametrize(
    ("observation", "cases", "least_ess"),
    [
        (
            lambda p, x: dist.Poisson(jnp.exp(p + x)),
            [(0.0, 0, -9, 9), (0.0, 7, -9, 9), (0.0, 1e5, 11, 12), (15.0, 0, -20, -5)],
            0.7,
        ),
        (
            lambda p, x: dist.Normal(0.0, jnp.exp(p * x)),
            [(0.5, 0.0, -9, 9), (0.5, 1e3, 0, 20), (2.0, 1.0, -4, 9)],
            0.5,
        ),
        (
            lambda p, x: dist.StudentT(3.0, x, p),
            [(0.05, 2.0, -9, 9), (0.3, 4.0, -9, 9), (0.1, 1e4, -9, 9), (1.0, 3.0, -9, 9)],
            0.1,
        ),
    ],
    ids=["counts", "volatility", "heavy tails"],
)
def test_laplace_finds_hard_modes(observation, cases, least_ess):
    model, method = one_step(observation), smc.ParticleFilter(50_000, proposal=proposals.Laplace())
    for p, y, low, high in cases:
        _, info = method.init(KEY, model, p, float(y))
        exact = by_quadrature(lambda x, p=p, y=y: observation(p, x).log_prob(float(y)), low, high)
        assert info.ess > least_ess * 50_000
        error = np.sqrt(max(1 / info.ess - 1 / 50_000, 0))
        assert abs(info.log_likelihood_increment - exact) < 4 * error + 1e-3


@pytest.mark.parametrize("proposal", ALL[1:], ids=repr)
def test_two_modes_are_both_reached(proposal):
    model = one_step(lambda p, x: dist.Normal((x + 0.2) ** 2, 0.1))
    exact = by_quadrature(lambda x: dist.Normal((x + 0.2) ** 2, 0.1).log_prob(1.0))
    method = smc.ParticleFilter(2000, proposal=proposal)
    infos = over_keys(lambda key: method.init(key, model, None, 1.0)[1], 800)
    assert_unbiased(infos.log_likelihood_increment, exact, within=0.03)


def test_a_long_state_with_a_very_sharp_sensor():
    model = smc.Model(
        lambda p, ctx: dist.Normal(jnp.zeros(8), 1.0),
        lambda p, x, ctx: dist.Normal(x, 1.0),
        lambda p, x, ctx: dist.Normal(x.sum(), 1e-4),
    )
    method = smc.ParticleFilter(50_000, proposal=proposals.Linearized())
    state, info = method.init(KEY, model, None, 2.0)
    assert info.ess > 49_900
    np.testing.assert_allclose(info.log_likelihood_increment, -0.25 - np.log(16 * np.pi) / 2, 1e-3)
    np.testing.assert_allclose(state.particles.var(0), 7 / 8, rtol=0.03)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 2**16))
def test_both_factorisations_give_the_precision(seed):
    slopes = 3 * np.random.default_rng(seed).normal(size=(3, 2)).astype(np.float32)
    precision = np.eye(3) + slopes @ slopes.T
    q = jax.jit(regression)(slopes, np.ones(2, np.float32))
    np.testing.assert_allclose(q.mean, np.linalg.solve(precision, slopes.sum(1)), atol=1e-4)
    for root in (q.root, jax.jit(precision_root)(precision)):
        np.testing.assert_allclose(root, np.linalg.cholesky(precision), atol=1e-4)
    assert np.all(np.diagonal(jax.jit(precision_root)(-precision)) >= 1 - 1e-6)


def test_invalid_parameters_are_reported():
    model = smc.Model(
        lambda p, ctx: {"x": dist.Normal(0.0, 1.0), "unseen": dist.Normal(0.0, p)},
        lambda p, x, ctx: None,
        lambda p, x, ctx: dist.Normal(x["x"], 1.0),
    )
    with pytest.warns(smc.FilterWarning, match="NaN"):
        smc.ParticleFilter(8, proposal=proposals.Linearized()).init(KEY, model, -1.0, 0.0)


@pytest.mark.parametrize(
    ("proposal", "model", "message"),
    [
        (ALL[0], one_step(lambda p, x: dist.Normal(0.0, jnp.exp(x))), "follows the mean.*Laplace"),
        (ALL[1], one_step(lambda p, x: dist.LogDensity(lambda y: -x * y)), "mean and variance"),
        (ALL[2], one_step(lambda p, x: dist.Uniform(x - 1, x + 1)), "edges"),
        (ALL[2], one_step(lambda p, x: dist.Simulator(lambda key: x)), "likelihood_free"),
        (
            ALL[2],
            smc.Model(
                lambda p, ctx: dist.Gamma(1.0),
                lambda p, x, ctx: dist.Gamma(x),
                lambda p, x, ctx: dist.Normal(x, 1.0),
            ),
            "transition, but Gamma.* has none",
        ),
    ],
)
def test_refusals(proposal, model, message):
    with pytest.raises(TypeError, match=message):
        smc.log_likelihood(KEY, model, None, [1.0, 2.0], smc.ParticleFilter(8, proposal=proposal))
