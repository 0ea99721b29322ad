"""A task on a panel gives each series what it gives that series alone."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc
from benchmarks.problems.panels import AUTOREGRESSION, autoregressions, kalman
from smcjax import dist, smoothers

KEY = jax.random.key(0)
PARAMS = {"a": np.array([0.9, 0.5, -0.3]), "sigma": 1.0, "tau": 0.7}
ROWS = autoregressions(PARAMS["a"], 1.0, 0.7, 9)
YS = [ROWS[0, :4], ROWS[1], ROWS[2, :1]]
PANEL = smc.Panel(YS, per_series="a")


def own(number):
    return jax.random.fold_in(KEY, number), AUTOREGRESSION, PARAMS | {"a": PARAMS["a"][number]}


def test_very_unequal_series_give_the_exact_sum_and_gradient_under_jit():
    rows = autoregressions(np.full(12, 0.5), 1.0, 0.7, 200)
    ys = [row[: 200 if i == 5 else 3 + i % 2] for i, row in enumerate(rows)]
    a = np.linspace(0.1, 0.9, 12)

    @jax.jit
    @jax.value_and_grad
    def total(a, panel):
        return smc.log_likelihood(KEY, AUTOREGRESSION, PARAMS | {"a": a}, panel)

    def exact(a):
        return np.array([kalman(y, own, 1.0, 0.7) for y, own in zip(ys, a, strict=True)])

    value, gradient = total(a, smc.Panel(ys, per_series="a"))
    assert_allclose(value, exact(a).sum(), rtol=1e-5)
    assert_allclose(gradient, (exact(a + 1e-5) - exact(a - 1e-5)) / 2e-5, atol=1e-3)
    out = smc.filter(KEY, AUTOREGRESSION, PARAMS | {"a": a}, smc.Panel(ys, per_series="a"))
    assert_allclose(out.stacked.log_likelihood, exact(a), rtol=1e-5)
    assert out.mean.shape == (12, 200) and (out.mean[0, 2:] == out.series(0).mean[-1]).all()


@pytest.mark.parametrize("smoother", [smoothers.Backward(4000), smoothers.FixedLag(1)], ids=str)
def test_exact_smoothing_passes_over_padding(smoother):
    found = smc.smooth(KEY, AUTOREGRESSION, PARAMS, PANEL, smoother=smoother).series(0)
    alone = smc.smooth(*own(0), YS[0], smoother=smoother)
    chex.assert_trees_all_close(
        (found.mean, found.variance), (alone.mean, alone.variance), atol=1e-5
    )
    if found.paths is not None:
        # An element of the covariance of 4,000 paths has an error of at most 0.008.
        assert_allclose(np.cov(found.paths), np.cov(alone.paths), atol=0.05)


def test_particle_smoothing_passes_over_padding():
    exact = smc.smooth(KEY, AUTOREGRESSION, PARAMS, PANEL, smoother=smoothers.Backward(4000))
    found = smc.smooth(KEY, AUTOREGRESSION, PARAMS, PANEL, smc.ParticleFilter(20_000))
    # The errors are about 0.007.
    assert_allclose(found.mean, exact.mean, atol=0.04)
    assert_allclose(found.variance, exact.variance, atol=0.04)
    assert found.series(0).paths.shape == (4, 20_000)
    assert np.isnan(found.series(0).acceptance_rate).tolist() == [False, False, False, True]


def test_a_simulated_panel_has_the_lengths_inputs_and_rows_of_the_given_one():
    model = smc.Model(
        lambda p, ctx: dist.Normal(p["level"], 1.0),
        lambda p, x, ctx: dist.Normal(x + ctx.inputs, 1.0),
        lambda p, x, ctx: dist.Poisson(jnp.exp(x / 10)),
    )
    inputs, level = [np.arange(len(y), dtype=float) for y in YS], np.array([0.0, 5.0, 9.0])
    xs, panel = smc.simulate(
        KEY, model, {"level": level}, smc.Panel(YS, inputs, per_series="level")
    )
    alone = smc.simulate(jax.random.fold_in(KEY, 0), model, {"level": 0.0}, 4, inputs=inputs[0])
    chex.assert_trees_all_close((xs[0], panel.ys[0]), alone, atol=1e-5)
    assert panel.lengths == (4, 9, 1) and abs(xs[2][0] - 9) < 5
