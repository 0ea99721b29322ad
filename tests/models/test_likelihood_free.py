import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc
from smcjax import dist, models
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_YS
from tests.support.monte_carlo import assert_mean, assert_unbiased, over_keys

KEY = jax.random.key(0)
SIMULATED = smc.Model(
    LINEAR.initial,
    LINEAR.transition,
    lambda p, x, ctx: dist.Simulator(lambda key: x + jax.random.normal(key)),
)


def _exact(bandwidth):
    """Model L with the kernel's noise added."""
    noisier = lambda p, x, ctx: dist.Normal(x, (1 + p["h"] ** 2) ** 0.5)  # noqa: E731
    model, params = smc.Model(LINEAR.initial, LINEAR.transition, noisier), LINEAR_PARAMS
    return jax.value_and_grad(smc.log_likelihood, 2)(
        KEY, model, params | {"h": bandwidth}, LINEAR_YS, smc.Kalman()
    )


@pytest.mark.parametrize("model", [SIMULATED, LINEAR], ids=["simulator", "density"])
def test_it_is_the_model_with_the_kernels_noise(model):
    free, pf = models.likelihood_free(model, 0.7), smc.ParticleFilter(4000)
    run = jax.value_and_grad(smc.log_likelihood, 2)
    values, grads = over_keys(lambda key: run(key, free, LINEAR_PARAMS, LINEAR_YS, pf), 100)
    value, score = _exact(0.7)
    assert_unbiased(values, value, within=0.03)
    for name in "as":
        assert_mean(grads[name], score[name], within=0.06, bias=2e-3)


def test_both_routes_differ_by_the_square_of_the_bandwidth():
    model, ys = models.observation_feedback(), [1.5, -1.8, 2.0, 1.2]
    params, pf = model.start(), smc.ParticleFilter(50_000)
    exact = smc.filter(KEY, model, params, ys, smc.Grid(np.linspace(-7, 7, 281)))

    def runs(model):
        return over_keys(lambda key: smc.filter(key, model, params, ys, pf).mean[1:], 20)

    assert_mean(runs(model), exact.mean[1:], within=0.008, bias=2e-4)
    wide, narrow = (
        np.abs(runs(models.likelihood_free(model, h)).mean(0) - exact.mean[1:]).sum()
        for h in (0.8, 0.4)
    )
    assert 1.6 < np.log2(wide / narrow) < 2.4


def test_simulations_are_those_of_the_model():
    free = models.likelihood_free(SIMULATED, 5.0)
    assert free == models.likelihood_free(SIMULATED, 5) != models.likelihood_free(SIMULATED, 4)
    assert_allclose(*(smc.simulate(KEY, model, LINEAR_PARAMS, 3) for model in (free, SIMULATED)))


def test_the_bandwidth_rule():
    rng = np.random.default_rng(0)
    ys = {"a": rng.normal(size=(9000, 2)) * [1, 10], "b": np.append(rng.normal(size=8999), np.nan)}
    few, many = (models.kernel_bandwidth(ys, count) for count in (100, 100 * 2**7))
    assert_allclose([*few["a"], few["b"]], 0.008 ** (1 / 7) * np.array([1, 10, 1]), rtol=0.04)
    assert_allclose(few["a"] / many["a"], 2)
    with pytest.raises(ValueError, match="must vary"):
        models.kernel_bandwidth([1.0, 1.0], 100)


def test_mistakes():
    with pytest.raises(ValueError, match="positive"):
        models.likelihood_free(SIMULATED, 0.0)
    with pytest.raises(TypeError, match="plain states"):
        models.likelihood_free(models.speech(), 1.0)
    free = models.likelihood_free(SIMULATED, [1.0, 2.0])
    with pytest.raises(ValueError, match="one for each element"):
        smc.log_likelihood(KEY, free, LINEAR_PARAMS, LINEAR_YS, smc.ParticleFilter(8))
