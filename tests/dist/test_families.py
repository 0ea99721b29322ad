"""Densities, distribution functions, moments and draws against SciPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from smcjax import dist
from smcjax._numerics import linalg
from tests.support.monte_carlo import assert_mean, over_keys

CONTINUOUS = {
    "normal": (lambda: dist.Normal(1.0, 2.0), stats.norm(1, 2)),
    "log-normal": (lambda: dist.LogNormal(0.3, 0.5), stats.lognorm(0.5, scale=np.exp(0.3))),
    "student": (lambda: dist.StudentT(3.5, 1.0, 2.0), stats.t(3.5, 1, 2)),
    "student, nearly normal": (lambda: dist.StudentT(1e6), stats.t(1e6)),
    "gamma": (lambda: dist.Gamma(0.7, 3.0), stats.gamma(0.7, scale=1 / 3)),
    "beta": (lambda: dist.Beta(0.7, 3.0), stats.beta(0.7, 3)),
    "beta, narrow": (lambda: dist.Beta(2000.0, 150.0), stats.beta(2000, 150)),
    "exponential": (lambda: dist.Exponential(3.0), stats.expon(scale=1 / 3)),
    "half-normal": (lambda: dist.HalfNormal(2.0), stats.halfnorm(scale=2)),
    "gamma, narrow": (lambda: dist.Gamma(1e4, 5e3), stats.gamma(1e4, scale=2e-4)),
    "uniform": (lambda: dist.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_family(name):
    make, exact = CONTINUOUS[name]
    points = np.float32([*exact.ppf([0.01, 0.3, 0.5, 0.9, 0.999]), -5.0])
    log_probs = jax.jit(jax.vmap(lambda value: make().log_prob(value)))(points)
    np.testing.assert_allclose(log_probs, exact.logpdf(points.astype(float)), 1e-5, 1e-4)
    np.testing.assert_allclose(make()._moments(), exact.stats(), rtol=1e-5)
    np.testing.assert_allclose(jax.jit(make()._cdf)(points), exact.cdf(points), atol=5e-3)
    draws = over_keys(lambda key: make().sample(key), 100_000)
    assert stats.kstest(np.asarray(draws, float), exact.cdf).pvalue > 1e-3


@pytest.mark.parametrize("x64", [False, True])
def test_normal_draws_are_independent_and_have_tails(x64):
    with jax.enable_x64(x64):
        draws = np.asarray(over_keys(dist.Normal(jnp.zeros(3), 1.0).sample, 400_000))
    chex.assert_type(draws, np.float64 if x64 else np.float32)
    both = np.concatenate([draws, (draws**2 - 1) / np.sqrt(2)], axis=1)
    assert_mean(both[:, :, None] * both[:, None, :], np.eye(6), within=0.025)
    assert_mean(np.abs(draws.ravel()) > 3.5, 2 * stats.norm.sf(3.5), within=1e-4)


@pytest.mark.parametrize("size", [3, 9])
def test_multivariate_normal(size):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(size, size))
    loc, cov, value = rng.normal(size=size), root @ root.T + np.eye(size), rng.normal(size=size)
    normal = dist.MultivariateNormal(loc, cov)
    exact = stats.multivariate_normal(loc, cov).logpdf(value)
    np.testing.assert_allclose(jax.jit(normal.log_prob)(value), exact, rtol=1e-5)
    seen = np.arange(size) != 1
    exact = stats.multivariate_normal(loc[seen], cov[np.ix_(seen, seen)]).logpdf(value[seen])
    np.testing.assert_allclose(jax.jit(normal._observed_log_prob)(value, seen), exact, rtol=1e-5)
    draws = np.asarray(over_keys(normal.sample, 40_000)) - loc
    assert_mean(draws * draws[:, :1], cov[0], within=0.03 * cov.max())


def test_a_singular_covariance_gives_finite_draws_with_equal_coordinates():
    normal = dist.MultivariateNormal(jnp.zeros(2), [[1.0, 1.0], [1.0, 1.0]])
    draws = np.asarray(over_keys(normal.sample, 10_000))
    np.testing.assert_array_equal(draws[:, 0], draws[:, 1])
    assert_mean(draws[:, 0] ** 2, 1.0, within=0.06)
    assert normal.log_prob(jnp.array([1.0, 2.0])) == -np.inf
    np.testing.assert_allclose(normal.log_prob(jnp.ones(2)), stats.norm.logpdf(1), rtol=1e-6)


_cholesky = jax.jit(linalg.cholesky)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.sampled_from([4, 8]), st.integers(0, 8), st.integers(0, 10**6))
def test_cholesky_rebuilds_a_covariance_of_any_rank(size, rank, seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-3, 4, size=(size, 1))
    root = rng.normal(size=(size, min(rank, size))) * units
    cov = root @ root.T
    factor = np.asarray(_cholesky(np.float32(cov)), float)
    spread = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    assert (np.abs(factor @ factor.T - cov) <= 3e-3 * spread).all()
    assert (np.triu(factor, 1) == 0).all()


@pytest.mark.parametrize("count", [4, 12])
@pytest.mark.parametrize("form", ["probs", "logits"])
def test_categorical(count, form):
    probs = np.arange(count) % 3 / (np.arange(count) % 3).sum()
    with np.errstate(divide="ignore"):
        logs = np.log(probs)
    family = dist.Categorical(probs=2 * probs) if form == "probs" else dist.Categorical(logits=logs)
    draws = over_keys(family.sample, 50_000)
    chex.assert_type(draws, np.int32)
    assert_mean(np.asarray(draws)[:, None] == np.arange(count), probs, within=0.01)
    found = jax.jit(jax.vmap(family.log_prob))(np.arange(count + 1.0))
    np.testing.assert_allclose(found, [*logs, -np.inf], rtol=1e-5)


def test_bernoulli():
    for family in (dist.Bernoulli([0.2, 1.0]), dist.Bernoulli(logits=[np.log(0.25), 60])):
        assert_mean(over_keys(family.sample, 50_000), [0.2, 1.0], within=0.01)
        np.testing.assert_allclose(family.log_prob(np.array([0, 1])), np.log(0.8), rtol=1e-5)
        assert family.log_prob(np.array([2, 1])) == -np.inf


@pytest.mark.parametrize(
    "make",
    [
        lambda bad: dist.Normal(0.0, bad),
        lambda bad: dist.LogNormal(0.0, bad),
        lambda bad: dist.StudentT(bad),
        lambda bad: dist.Gamma(1.0, bad),
        lambda bad: dist.Beta(1.0, bad),
        dist.Exponential,
        dist.HalfNormal,
        lambda bad: dist.Uniform(0.0, bad),
        lambda bad: dist.Bernoulli(bad),
        lambda bad: dist.Categorical([bad, 2.0]),
        lambda bad: dist.MultivariateNormal([0.0, 0.0], [[1.0, 2 * bad], [2 * bad, 1.0]]),
    ],
)
def test_invalid_parameters_raise_if_known_and_show_if_traced(make):
    with pytest.raises(ValueError, match="must be"):
        make(-1.0)

    @jax.jit
    def traced(bad):
        draw = make(bad).sample(jax.random.key(0))
        return make(bad)._failed(draw), make(bad).log_prob(jnp.ones_like(draw))

    failed, log_prob = traced(-1.0)
    assert failed
    assert np.isnan(log_prob)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.Normal(),
        lambda: dist.Normal(jnp.zeros(41)),
        lambda: dist.Poisson(jnp.array([3.0, 300.0])),
        lambda: dist.Binomial(jnp.array([5, 500]), 0.4),
        lambda: dist.NegativeBinomial(50.0, 2.0),
    ],
)
def test_a_draw_is_the_same_inside_a_batched_branch(make):
    keys = jax.random.split(jax.random.key(0), (2, 40))

    def row(keys):
        return jax.vmap(lambda key: make().sample(key))(keys)

    def branch(flag, keys):
        return jax.lax.cond(flag, row, lambda keys: jnp.zeros_like(row(keys)), keys)

    found = jax.jit(jax.vmap(branch))(jnp.array([False, True]), keys)
    np.testing.assert_allclose(found[1, 7], jax.jit(make().sample)(keys[1, 7]), atol=1e-5)


def test_a_gamma_has_a_density_at_its_least_draw():
    least = np.finfo(np.float32).tiny
    wanted = stats.gamma.logpdf(float(least), 0.07, scale=1 / 0.01)
    assert dist.Gamma(0.07, 0.01).log_prob(least) == pytest.approx(wanted, rel=1e-5)
