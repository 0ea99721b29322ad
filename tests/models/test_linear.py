import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc
from smcjax import dist, models
from tests.support.monte_carlo import assert_mean, assert_unbiased, over_keys

KEY, PARAMS = jax.random.key(0), {"a": 0.8, "s": 0.5}
YS = {"near": np.array([[1.0, 0.5], [np.nan, 1.5], [np.nan, np.nan], [2.0, 1.0]])}


def initial(p, u, ctx):
    return dist.Normal(jnp.array([u, 0.0]), 1.0)


def transition(p, u, x, ctx):
    return dist.Normal(jnp.array([p["a"] * x[0] + u, x[0]]), jnp.array([1.0, 0.0]))


def observation(p, u, x, ctx):
    return {"near": dist.MultivariateNormal(x + u, jnp.array([[1.0, 0.5], [0.5, 2.0]]))}


def _built(noise, transition=transition):
    return models.conditionally_linear(
        initial,
        transition,
        observation,
        sampled_initial=lambda p, ctx: dist.Normal(0.3, noise * p["s"]),
        sampled_transition=lambda p, u, ctx: dist.Normal(p["a"] * u, noise * p["s"]),
    )


def _whole(noise):
    """The same model with u in the state. It is linear in u too, so Kalman is exact."""

    def joined(mean, scale, inner):
        loading = jnp.array([1.0, 1.0, 0.0]) * scale
        own = jnp.diag(jnp.append(0.0, jnp.broadcast_to(inner.scale, 2) ** 2))
        return dist.MultivariateNormal(
            jnp.append(mean, inner.loc), jnp.outer(loading, loading) + own
        )

    return smc.Model(
        lambda p, ctx: joined(0.3, noise * p["s"], initial(p, 0.3, ctx)),
        lambda p, z, ctx: joined(
            p["a"] * z[0], noise * p["s"], transition(p, p["a"] * z[0], z[1:], ctx)
        ),
        lambda p, z, ctx: observation(p, z[0], z[1:], ctx),
    )


def _joined(x):
    return jnp.concatenate([x["sampled"][..., None], x["linear"]], -1) if type(x) is dict else x


def _summary(key, model, method):
    def run(p):
        out = smc.filter(key, model, p, YS, method)
        return out.log_likelihood, out

    grads, out = jax.jacfwd(run, has_aux=True)(PARAMS)
    moments = jnp.concatenate([_joined(out.mean), _joined(out.variance)], None)
    return jnp.concatenate([jnp.array([out.log_likelihood, grads["a"], grads["s"]]), moments])


def test_equals_kalman_when_nothing_is_sampled():
    found = smc.filter(KEY, _built(0.0), PARAMS, YS, smc.ParticleFilter(3))
    exact = smc.filter(KEY, _whole(0.0), PARAMS, YS, smc.Kalman())
    for name in ("log_likelihood_increments", "mean", "variance"):
        assert_allclose(_joined(getattr(found, name)), getattr(exact, name), atol=1e-5)


def test_likelihood_score_and_mixture_moments():
    model, exact = _built(1.0), _summary(KEY, _whole(1.0), smc.Kalman())
    runs = over_keys(
        lambda key: _summary(key, model, smc.ParticleFilter(2000, ess_threshold=1)), 100
    )
    assert_unbiased(runs[:, 0], exact[0], within=0.02)
    assert_mean(runs[:, 1:], exact[1:], within=0.04, bias=2e-3)


def test_many_particles_simulations_and_forecasts():
    model, whole, count = _built(1.0), _whole(1.0), 50_000
    out = smc.filter(KEY, model, PARAMS, YS, smc.ParticleFilter(count))
    exact = smc.filter(KEY, whole, PARAMS, YS, smc.Kalman())
    assert_allclose(_joined(out.mean), exact.mean, atol=0.015)

    def assert_drawn_from(draws, law):
        scale = np.sqrt(law.variance)
        assert_allclose((draws.mean(0) - law.mean) / scale, 0, atol=0.025)
        assert_allclose(draws.std(0) / scale, 1, atol=0.02)

    unseen = {"near": np.full((4, 2), np.nan)}
    ahead = smc.forecast(KEY, model, PARAMS, out.state, 4)
    law = smc.filter(KEY, whole, PARAMS, unseen, smc.Kalman(), state=exact.state)
    assert_drawn_from(_joined(ahead.states).swapaxes(0, 1), law)
    xs, ys = over_keys(lambda key: smc.simulate(key, model, PARAMS, 4), count)
    assert_drawn_from(_joined(xs), smc.filter(KEY, whole, PARAMS, unseen, smc.Kalman()))
    noise = ys["near"] - xs["linear"] - xs["sampled"][..., None]
    assert_allclose(noise.reshape(-1, 2).var(0), [1, 2], rtol=0.015)


def test_refuses_a_nonlinear_part():
    model = _built(1.0, lambda p, u, x, ctx: dist.Normal(jnp.sin(x), 1.0))
    with pytest.raises(TypeError, match=r"conditionally_linear needs x.*transition has a mean"):
        smc.log_likelihood(KEY, model, PARAMS, YS, smc.ParticleFilter(3))
    with pytest.raises(TypeError, match=r"transition must take \(p, sampled, x, ctx\)"):
        _built(1.0, lambda p, x, ctx: None)
