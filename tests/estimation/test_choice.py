"""With no method named, a pilot chooses one."""

import gc
import weakref
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import batch, dist, estimation
from smcjax._model.data import as_series
from smcjax._plan.defaults import PLAIN
from smcjax._plan.pilot import Pilot
from smcjax.filters.twisted._filter import TWISTED
from tests.support import switching, twisting
from tests.support.fitting import KEY, NILE_MODEL, NILE_START, Killed, kill_after

NILE = smc.datasets.nile()
VOLATILITY = twisting.volatility(400)
RULES = smc.Interval(-np.inf, np.inf), smc.Interval(-1, 1), smc.Positive()
MODEL = smc.Model(
    VOLATILITY.model.initial,
    VOLATILITY.model.transition,
    VOLATILITY.model.observation,
    constraints=RULES,
)
CALL = KEY, MODEL, (0.0, 0.8, 0.5), VOLATILITY.ys


def chosen(model, params, ys, **options):
    return Pilot.of(KEY, model, params, as_series(ys)).choose(params, **options)[0]


@pytest.fixture(scope="module")
def fitted():
    return smc.fit(*CALL)


def test_a_linear_gaussian_model_gets_kalman_and_a_particle_filter_to_go_on_with():
    found = smc.fit(KEY, NILE_MODEL, NILE_START, NILE)
    exact = smc.fit(KEY, NILE_MODEL, NILE_START, NILE, smc.Kalman())
    chex.assert_trees_all_equal(found.params, exact.params)
    assert found.chosen_method == smc.Kalman() and "chosen was Kalman()" in repr(found)
    assert exact.chosen_method is None and exact.method == smc.Kalman()
    assert isinstance(found.method, smc.ParticleFilter) and found.method.num_particles == 1024


@pytest.mark.core
def test_volatility_is_fitted_by_the_twisted_filter(fitted):
    _, score, information = twisting.derivatives(VOLATILITY, np.array(fitted.params))
    covariance = np.linalg.inv(information)
    assert fitted.converged and score @ covariance @ score / 2 < 0.01
    np.testing.assert_allclose(fitted.standard_errors, np.sqrt(np.diag(covariance)), rtol=0.1)
    assert fitted.chosen_method == smc.TwistedFilter() and "TwistedFilter(64)" in repr(fitted)
    filtered = smc.filter(KEY, MODEL, fitted.params, VOLATILITY.ys, fitted.method)
    assert fitted.method.num_particles >= 1024 and filtered.status == smc.Status.OK


def test_a_twisted_fit_resumes_and_is_saved(fitted, tmp_path, monkeypatch):
    checkpoint = batch.Checkpoint(tmp_path, every_seconds=0)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill_after(patch, 10)
        smc.fit(*CALL, checkpoint=checkpoint)
    chex.assert_trees_all_equal(smc.fit(*CALL, checkpoint=checkpoint), fitted)
    batch.save(tmp_path / "fit.zip", fitted)
    assert batch.load(tmp_path / "fit.zip").chosen_method == smc.TwistedFilter()


def test_a_profile_and_several_starts_are_chosen_for_too(fitted):
    several = batch.multistart(*CALL, starts=2)
    assert {fit.chosen_method for fit in several.fits} == {smc.TwistedFilter()}
    np.testing.assert_allclose(several.log_likelihoods, fitted.log_likelihood, atol=0.03)
    found = estimation.profile(*CALL, parameter="2")
    assert found.lower < fitted.params[2] < found.upper


def test_a_model_with_many_modes_keeps_the_plain_filter():
    model = smc.Model(
        lambda p, ctx: dist.Normal(0.0, 2.0),
        lambda p, x, ctx: dist.Normal(
            x / 2 + p * x / (1 + x**2) + 8 * jnp.cos(1.2 * ctx.t), 10**0.5
        ),
        lambda p, x, ctx: dist.Normal(x**2 / 20, 1.0),
    )
    assert chosen(model, 25.0, smc.simulate(KEY, model, 25.0, 100)[1], gradient=True) == PLAIN


def test_a_threshold_keeps_a_fit_on_the_plain_filter_but_not_a_sampler():
    model = smc.Model(
        lambda p, ctx: dist.Normal(),
        lambda p, x, ctx: dist.Normal(jnp.where(x > 0, p, 0.5) * x, 1.0),
        lambda p, x, ctx: dist.Normal(x, 0.3),
    )
    ys = smc.simulate(KEY, model, 0.8, 40)[1]
    assert chosen(model, 0.8, ys, gradient=True) == PLAIN
    assert chosen(model, 0.8, ys, gradient=False) == TWISTED


def test_a_model_with_few_states_is_summed_over(tmp_path):
    model, start, ys, lags, grid = switching.hamilton()
    found = smc.fit(KEY, model, start, ys, inputs=lags)
    assert found.converged and found.num_steps < 338 / 5 and "Grid of 32 states" in repr(found)
    assert found.log_likelihood == pytest.approx(switching.MAXIMUM, abs=1e-3)
    ours, all_states = (
        np.column_stack(jax.tree.leaves(g.points)) for g in (found.chosen_method, grid)
    )
    np.testing.assert_array_equal(ours, np.unique(all_states, axis=0))
    batch.save(tmp_path / "fit.zip", found)
    loaded = batch.load(tmp_path / "fit.zip")
    assert isinstance(loaded.method, smc.ParticleFilter) and isinstance(
        loaded.chosen_method, smc.Grid
    )


@pytest.mark.parametrize(
    ("carry", "count"),
    [
        (lambda p, x, ctx: x[0], 9),
        (lambda p, x, ctx: (x[0] + x[1]) % 5, 15),
        (lambda p, x, ctx: x[1] + 1, None),  # It counts without end.
        (lambda p, x, ctx: ctx.t % 2, None),
        (lambda p, x, ctx: (p > 0).astype(int), None),
    ],
)
def test_states_are_listed_only_if_they_are_few_and_always_the_same(carry, count):
    model = smc.Model(
        lambda p, ctx: (dist.Categorical(jnp.array([1.0, 0, 0])), dist.Deterministic(0)),
        lambda p, x, ctx: (
            dist.Categorical(logits=p * jnp.arange(3.0)),
            dist.Deterministic(carry(p, x, ctx)),
        ),
        lambda p, x, ctx: dist.Normal(x[0] + x[1]),
    )
    method = chosen(model, 0.5, [0.0, 1.0], gradient=True)
    assert method == PLAIN if count is None else len(method.points[0]) == count


def test_a_later_fit_traces_nothing_and_sizes_its_filter_only_when_asked(monkeypatch):
    model = smc.Model(
        lambda p, ctx: initial(p, ctx),
        NILE_MODEL.transition,
        NILE_MODEL.observation,
        constraints=smc.Positive(),
    )
    initial = NILE_MODEL.initial
    smc.fit(KEY, model, NILE_START, NILE)
    initial = mock.Mock(side_effect=NILE_MODEL.initial)
    sizing = mock.create_autospec(Pilot.plain_particles, side_effect=Pilot.plain_particles)
    monkeypatch.setattr(Pilot, "plain_particles", sizing)
    found, alive = smc.fit(KEY, model, NILE_START, NILE), weakref.ref(model)
    assert "Kalman" in repr(found) and not initial.called and not sizing.called
    del model
    gc.collect()
    assert alive() is None
    # The first to ask may be a function under jit.
    count = jax.jit(lambda zero: zero + found.method.num_particles)(0)
    assert count == 1024 and sizing.called


def test_the_samplers_choose_kalman():
    model = smc.Model(
        lambda p, ctx: dist.Normal(p, 1.0),
        lambda p, x, ctx: dist.Normal(p, 1.0),
        lambda p, x, ctx: dist.Normal(x, 1.0),
    )
    call = KEY, model, dist.Normal(), [1.0, 2.0]
    for found in (estimation.pmmh(*call), estimation.temper(*call, num_samples=4096)):
        assert found.chosen_method == smc.Kalman() and "Kalman()" in repr(found)
        assert isinstance(found.method, smc.ParticleFilter) and found.method.num_particles == 128
        # The posterior is N(3/4, 1/2), and each sampler has over 1,000 effective draws.
        assert np.mean(found.samples) == pytest.approx(0.75, abs=4 * (0.5 / 1000) ** 0.5)
