import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc
from smcjax import dist, models
from tests.support.monte_carlo import assert_mean, assert_unbiased, over_keys

KEY, PARAMS = jax.random.key(0), {"rate": 1.2, "sigma": 1.0}
YS, GAPS = [1.5, 1.2, 0.9, -0.8, 0.4], np.diff([0.0, 0.3, 0.3, 1.5, 2.0], prepend=0.0)
PARTS = {
    "initial": lambda p, ctx: dist.Normal(0.0, 1.0),
    "drift": lambda p, x, ctx: -p["rate"] * x,
    "volatility": lambda p, x, ctx: p["sigma"],
    "observation": lambda p, x, ctx: dist.Normal(x, 0.5),
    "interval": lambda p, ctx: ctx.inputs,
}


def _discretised(substeps=None):
    """The Ornstein-Uhlenbeck process exactly, or its Euler scheme in closed form."""

    def transition(p, x, ctx):
        if substeps is None:
            decay = jnp.exp(-p["rate"] * ctx.inputs)
            variance = (1 - decay**2) / (2 * p["rate"])
        else:
            dt = ctx.inputs / substeps
            decay = (1 - p["rate"] * dt) ** substeps
            variance = (1 - decay**2) / (2 * p["rate"] - p["rate"] ** 2 * dt)
        scale = jnp.where(ctx.inputs > 0, jnp.sqrt(jnp.where(ctx.inputs > 0, variance, 1)), 0)
        return dist.Normal(decay * x, p["sigma"] * scale)

    return smc.Model(PARTS["initial"], transition, PARTS["observation"])


def _summary(key, model, method):
    value, grads = jax.value_and_grad(smc.log_likelihood, 2)(
        key, model, PARAMS, YS, method, inputs=GAPS
    )
    return jnp.array([value, grads["rate"], grads["sigma"]])


def test_one_substep_is_a_linear_model():
    found = _summary(KEY, models.diffusion(**PARTS, substeps=1), smc.Kalman())
    assert_allclose(found, _summary(KEY, _discretised(1), smc.Kalman()), atol=1e-5)


def test_the_root_rule_reaches_the_exact_likelihood_and_score():
    model, pf = models.diffusion(**PARTS, num_particles=2550), smc.ParticleFilter(2550)
    assert model == models.diffusion(**PARTS, substeps=50)
    runs = over_keys(lambda key: _summary(key, model, pf), 100)
    euler, exact = (_summary(KEY, _discretised(m), smc.Kalman()) for m in (50, None))
    assert_unbiased(runs[:, 0], euler[0], within=0.03)
    assert_mean(runs[:, 1:], euler[1:], within=0.05, bias=2e-3)
    assert_allclose(runs.mean(0), exact, atol=0.03)


def test_a_volatility_matrix_and_a_pytree_state():
    mixing = np.array([[1.0, 0.0, 1.0], [0.5, 2.0, 0.0]])
    rest = {"substeps": 3, "interval": 2.0, "observation": lambda p, x, ctx: dist.Normal()}
    mixed = models.diffusion(
        lambda p, ctx: dist.Deterministic(jnp.zeros(2)), lambda *_: 0.0, lambda *_: mixing, **rest
    )
    xs, _ = over_keys(lambda key: smc.simulate(key, mixed, None, 2), 50_000)
    assert_allclose(np.cov(xs[:, 1].T), 2 * mixing @ mixing.T, rtol=0.025, atol=0.08)
    clocked = models.diffusion(
        lambda p, ctx: dist.Deterministic({"time": 0.0, "x": jnp.zeros(2)}),
        lambda p, x, ctx: {"time": 1.0, "x": x["time"]},
        lambda *_: 0.0,
        **rest,
    )
    xs, _ = smc.simulate(KEY, clocked, None, 2)
    assert_allclose([xs["time"][1], *xs["x"][1]], [2, 4 / 3, 4 / 3], rtol=1e-6)


def test_mistakes():
    model, pf = models.diffusion(**PARTS, substeps=2), smc.ParticleFilter(8)
    with pytest.raises(ValueError, match="pass inputs="):
        smc.log_likelihood(KEY, model, PARAMS, YS, pf)
    with pytest.warns(smc.FilterWarning, match="step 1.*NaN"):
        smc.log_likelihood(KEY, model, PARAMS, YS, pf, inputs=-GAPS)
    with pytest.raises(TypeError, match="exactly one"):
        models.diffusion(**PARTS)
    with pytest.raises(ValueError, match="irregular times"):
        models.diffusion(**PARTS | {"interval": GAPS}, substeps=2)
    wide = models.diffusion(**PARTS | {"drift": lambda *_: jnp.ones(3)}, substeps=2)
    with pytest.raises(ValueError, match="drift must be shaped like the state"):
        smc.simulate(KEY, wide, PARAMS, 5, inputs=GAPS)
