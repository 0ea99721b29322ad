"""A filter whose results mean nothing says so, and a healthy one stays quiet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import batch, diagnostics, dist, smoothers
from tests.support.models import LINEAR, LINEAR_PARAMS

WIDE = smc.Model(
    initial=lambda p, ctx: dist.Normal(jnp.zeros(10), 1.0),
    transition=lambda p, x, ctx: dist.Normal(x / 2, 1.0),
    observation=lambda p, x, ctx: dist.Normal(x, 0.3),
)
KEY, PF = jax.random.key(0), smc.ParticleFilter(100)


@pytest.mark.parametrize("task", [smc.filter, smc.log_likelihood])
@pytest.mark.parametrize("length", [3, 50])
def test_a_collapse_is_reported_with_its_steps_and_changes_no_number(task, length):
    _, ys = smc.simulate(KEY, WIDE, None, length)
    with pytest.warns(smc.FilterWarning, match=r"collapsed: at \d+ steps, from step \d+.*Kalman"):
        warned = task(KEY, WIDE, None, ys, PF)
    quiet = jax.jit(lambda key: task(key, WIDE, None, ys, PF))(KEY)
    np.testing.assert_allclose(*(getattr(r, "log_likelihood", r) for r in (warned, quiet)), 1e-6)
    assert getattr(warned, "status", 0) == smc.Status.OK


@pytest.mark.parametrize(
    "task",
    [
        smc.smooth,
        diagnostics.predictive_checks,
        lambda *given: smoothers.additive(*given, function=lambda p, x_prev, x, ctx: x),
        lambda *given: batch.replicate(*given, num_replicates=2),
        lambda key, model, p, ys, pf: batch.filter_panel(key, model, p, [ys[:1], ys], pf),
    ],
)
def test_every_task_that_filters_reports_it(task):
    with pytest.warns(smc.FilterWarning, match="The filter has collapsed"):
        task(KEY, WIDE, None, smc.simulate(KEY, WIDE, None, 10)[1], PF)


def test_the_steps_count_on_from_a_state():
    ys = np.concatenate([np.zeros(20), np.full(10, 200.0)])
    state = smc.filter(KEY, LINEAR, LINEAR_PARAMS, ys[:15], PF).state
    with pytest.warns(smc.FilterWarning, match="at 10 steps, from step 20 to step 29"):
        smc.filter(KEY, LINEAR, LINEAR_PARAMS, ys[15:], PF, state=state)


@pytest.mark.parametrize("size", [1, 16, 100, 1024])
def test_one_outlier_is_no_collapse(size):
    ys = np.array(smc.simulate(KEY, LINEAR, LINEAR_PARAMS, 60)[1])
    for seed, outlier in enumerate([0.0, 8.0, 30.0, 1e4]):
        spoiled = np.where(np.arange(60) == 20, ys + outlier, ys)
        result = smc.filter(
            jax.random.key(seed), LINEAR, LINEAR_PARAMS, spoiled, smc.ParticleFilter(size)
        )
    assert result.ess[20] < 1.01


@pytest.mark.parametrize("missing", [0, 2])
def test_a_start_from_one_surviving_particle_is_reported(missing):
    model = smc.Model(
        lambda p, ctx: dist.Normal(0.0, 1e5), lambda p, x, ctx: dist.Normal(x), LINEAR.observation
    )
    ys = np.array([np.nan] * missing + [0.0])
    with pytest.warns(smc.FilterWarning, match=f"from one surviving particle, at step {missing}"):
        smc.filter(KEY, model, None, ys, PF)
    with pytest.warns(smc.FilterWarning, match="from one surviving particle, at step 0"):
        PF.init(KEY, model, None, 0.0)
