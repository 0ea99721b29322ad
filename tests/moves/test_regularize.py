import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.moves import Regularize
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_YS
from tests.support.monte_carlo import assert_mean, over_keys

KEY, COUNT = jax.random.key(0), 50_000
STILL = smc.Model(
    lambda p, ctx: None,
    lambda p, x, ctx: dist.Deterministic(x),
    lambda p, x, ctx: dist.Normal(0.0, 1.0),
)


def moved(move, particles):
    """Equally weighted particles after one move, and their parents."""
    log_weights = jnp.full(COUNT, -np.log(COUNT))
    state = smc.ParticleState(jnp.int32(0), jnp.zeros(()), particles, log_weights, (None, None))
    method = smc.ParticleFilter(COUNT, move=move, ess_threshold=1)
    state, info = method.step(KEY, STILL, None, state, 0.0)
    return state.particles, jax.tree.map(lambda leaf: leaf[np.asarray(info.ancestors)], particles)


def correlated():
    return np.random.default_rng(0).normal(size=(COUNT, 2)) @ np.array([[3.0, 1.0], [0.0, 0.1]])


# In two dimensions: the constant of the best bandwidth, and the means of |u|² and |u|⁴.
@pytest.mark.parametrize(
    ("kernel", "constant", "second", "fourth"),
    [("gaussian", 1.0, 2.0, 8.0), ("epanechnikov", 192 ** (1 / 6), 1 / 3, 1 / 6)],
)
def test_kernel_moments(kernel, constant, second, fourth):
    points = correlated()
    after, before = moved(Regularize(kernel), points)
    factor = constant * COUNT ** (-1 / 6) * np.linalg.cholesky(np.cov(points.T))
    u = np.linalg.solve(factor, (after - before).T).T
    squares = (u**2).sum(1)
    assert_mean(u, 0.0, within=0.02)
    assert_mean(u[:, :, None] * u[:, None, :], second / 2 * np.eye(2), within=0.02 * second)
    assert_mean(squares**2, fourth, within=0.05 * fourth)
    assert kernel == "gaussian" or squares.max() < 1.001


def test_shrinking_keeps_the_covariance():
    points = correlated() + 5
    after, _ = moved(Regularize(bandwidth=0.6, shrink=True), points)
    np.testing.assert_allclose(np.cov(after.T), np.cov(points.T), rtol=0.02)
    np.testing.assert_allclose(after.mean(0), points.mean(0), atol=0.04)


def test_integers_and_directions_without_spread_stay():
    x = correlated()[:, 0]
    cloud = {"k": np.arange(COUNT), "twins": np.stack([x, x], 1), "fixed": np.full(COUNT, 1e3)}
    after, before = moved(Regularize(), cloud)
    np.testing.assert_array_equal(after["k"], before["k"])
    np.testing.assert_array_equal(after["fixed"], before["fixed"])
    np.testing.assert_allclose(after["twins"][:, 0], after["twins"][:, 1], atol=1e-4)
    assert np.std(after["twins"] - before["twins"]) > 0.1


def test_keeps_diversity_without_state_noise():
    params, ys = {"a": 1.0, "s": 0.0}, np.random.default_rng(0).normal(0.5, 1.0, 60)

    def final(move):
        resampler = smc.resampling.multinomial
        method = smc.ParticleFilter(100, move=move, resampler=resampler, ess_threshold=1)
        return over_keys(lambda k: smc.filter(k, LINEAR, params, ys, method).state.particles, 100)

    plain, jittered = final(None), final(Regularize(shrink=True))
    assert len(np.unique(plain[0])) < 10
    assert len(np.unique(jittered[0])) == 100
    plain_error, error = (np.mean((x.mean(1) - ys.sum() / 61) ** 2) for x in (plain, jittered))
    assert error < plain_error


def test_refusals():
    with pytest.raises(ValueError, match="kernel must be"):
        Regularize("box")
    with pytest.raises(ValueError, match="bandwidth"):
        Regularize(bandwidth=0.0)
    with pytest.raises(ValueError, match="at most 1"):
        moved(Regularize(bandwidth=2.0, shrink=True), correlated())
    with pytest.raises(TypeError, match="jitters floats"):
        moved(Regularize(), np.arange(COUNT))
    method = smc.ParticleFilter(8, move=Regularize())
    with pytest.raises(smc.GradientError, match="move="):
        jax.grad(smc.log_likelihood, 2)(KEY, LINEAR, LINEAR_PARAMS, LINEAR_YS, method)
