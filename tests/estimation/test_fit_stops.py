"""Fits that end before their time: by Ctrl-C, or on a collapsed filter."""

import functools

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from benchmarks.adapters import smcjax_linear
from benchmarks.problems import linear
from smcjax import batch, dist
from smcjax._fit import objective
from smcjax._optimize import stopping
from smcjax._optimize.clock import Clock, OutOfTime
from smcjax._plan.choice import AnyParticles
from smcjax.estimation import profile
from tests.support.fitting import (
    KEY,
    NILE_MAXIMUM,
    NILE_MODEL,
    NILE_START,
    Killed,
    kill_after,
    nile_log_likelihood,
)

pytestmark = pytest.mark.optimized

NILE = smc.datasets.nile()
NILE_CALL = KEY, NILE_MODEL, NILE_START, NILE, smc.Kalman()
fit_nile = functools.partial(smc.fit, *NILE_CALL)

MEANS = smc.Model(
    lambda p, ctx: dist.Normal(0.0, 1.0),
    lambda p, x, ctx: dist.Normal(0.0, 1.0),
    lambda p, x, ctx: dist.Normal(x + p.mean(), 1.0),
)
MEANS_YS = np.random.default_rng(0).normal(1.0, 1.4, 20)
MANY = jnp.zeros(501)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(stopping, "GRACE_SECONDS", 0)


def interrupted(monkeypatch, calls, task, **options):
    with monkeypatch.context() as patch, pytest.warns(smc.FilterWarning, match="nterrupted"):
        kill_after(patch, calls, KeyboardInterrupt)
        return task(**options)


def test_ctrl_c_returns_the_best_point_and_the_same_call_resumes(tmp_path, monkeypatch):
    checkpoint = batch.Checkpoint(tmp_path, every_seconds=1e6)
    found = interrupted(monkeypatch, 6, fit_nile, checkpoint=checkpoint)
    assert not found.converged and found.num_steps == 6
    assert found.log_likelihood == found.trace.log_likelihood.max() > found.trace.log_likelihood[0]
    assert found.log_likelihood == pytest.approx(nile_log_likelihood(**found.params), abs=0.01)
    # All six steps were saved, and they count even if the replay has not come to them.
    again = interrupted(monkeypatch, 1, fit_nile, checkpoint=checkpoint)
    chex.assert_trees_all_equal(again.params, found.params)
    chex.assert_trees_all_equal(fit_nile(checkpoint=checkpoint), fit_nile())


def test_the_point_that_a_killed_fit_had_reached_is_read_from_its_checkpoint(tmp_path, monkeypatch):
    checkpoint = batch.Checkpoint(tmp_path, every_seconds=0)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill_after(patch, 6)
        fit_nile(checkpoint=checkpoint)
    with pytest.warns(smc.FilterWarning, match="Not converged in 7 steps"):
        expected = fit_nile(max_steps=6)
        for _ in range(2):
            found = fit_nile(checkpoint=checkpoint, max_steps=1)
            chex.assert_trees_all_equal(found.params, expected.params)
    chex.assert_trees_all_equal(fit_nile(checkpoint=checkpoint), fit_nile())


def test_a_program_can_still_be_stopped(monkeypatch):
    def ctrl_c(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stopping.time, "sleep", ctrl_c)
        interrupted(monkeypatch, 6, fit_nile)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(objective, "as_evaluation", ctrl_c)  # There is no point yet to return.
        fit_nile()
    kill_after(monkeypatch, 6, KeyboardInterrupt)
    with stopping.raising_interrupts(), pytest.raises(KeyboardInterrupt):
        fit_nile()
    with pytest.raises(KeyboardInterrupt):
        profile(*NILE_CALL, parameter="level_variance")


@pytest.mark.parametrize("cores", [1, 2])
def test_one_ctrl_c_ends_every_start(cores, tmp_path, monkeypatch):
    monkeypatch.setattr("smcjax._core.cores.num_cores", lambda: cores)
    task = functools.partial(batch.multistart, *NILE_CALL, starts=3)
    found = interrupted(monkeypatch, 12, task, checkpoint=tmp_path)
    assert not any(fit.converged for fit in found.fits)
    assert found.best_start < cores and np.isfinite(found.best.log_likelihood)
    assert found.fits[2].num_steps == 0 and "not converged" in repr(found)
    chex.assert_trees_all_equal(task(checkpoint=tmp_path), task())


@pytest.mark.parametrize(
    "task",
    [
        functools.partial(smc.fit, KEY, MEANS, MANY, MEANS_YS, smc.Kalman()),
        functools.partial(
            batch.fit_panel, KEY, MEANS, MANY, [MEANS_YS] * 2, smc.Kalman(), minibatch=1
        ),
    ],
    ids=["many parameters", "minibatches"],
)
def test_ctrl_c_in_a_first_order_search(task, tmp_path, monkeypatch):
    found = interrupted(monkeypatch, 30, task, checkpoint=tmp_path)
    assert not found.converged and 0.2 < found.params.mean() < 0.3  # Adam's steps are 0.01.
    chex.assert_trees_all_equal(task(checkpoint=tmp_path).params, task().params)


def airline():
    """Level, slope and twelve seasons, from a diffuse start that no bootstrap filter survives."""
    start = {"level": 7.0, "slope": 0.01, "season": 0.64, "noise": 1.3}
    return smcjax_linear.MODELS["airline"], start, linear.airline().ys


def test_a_fit_stops_early_on_a_collapsed_filter():
    with pytest.warns(smc.FilterWarning, match=r"collapsed.*from step 0 to step 143.*Kalman"):
        found = smc.fit(KEY, *airline(), smc.ParticleFilter(1024))
    assert not found.converged and found.num_steps < 150


# Whatever the parameters, no particle comes near an observation.
HOPELESS = smc.Model(
    lambda p, ctx: dist.Normal(0.0, 1e3),
    lambda p, x, ctx: dist.Normal(0.0, 1e3),
    lambda p, x, ctx: dist.Normal(x + jnp.tanh(p.mean()), 0.1),
)
SMALL = smc.ParticleFilter(64, gradient=smc.gradients.Block())


def test_every_search_stops_on_a_collapsed_filter():
    one = jnp.zeros(1)
    with pytest.warns(smc.FilterWarning, match="stopped after.*collapsed"):
        assert smc.fit(KEY, HOPELESS, MANY, MEANS_YS, SMALL).num_steps < 300
    with pytest.warns(smc.FilterWarning, match=r"See series \d.*collapsed"):
        assert batch.fit_panel(KEY, HOPELESS, one, [MEANS_YS] * 2, SMALL).num_steps < 150
    with pytest.warns(smc.FilterWarning, match="stopped after.*collapsed"):
        assert batch.multistart(KEY, HOPELESS, one, MEANS_YS, SMALL, starts=2).best.num_steps < 150
    with pytest.raises(ValueError, match=r"no sound maximum.*collapsed"):
        profile(KEY, HOPELESS, one, MEANS_YS, SMALL, parameter="params[0]")


@pytest.mark.parametrize("variance", [1e-4, 1.0])
def test_a_filter_that_is_collapsed_only_at_the_start_is_fitted(variance):
    start = dict.fromkeys(NILE_START, variance)
    with pytest.warns(smc.FilterWarning, match="collapsed"):
        smc.log_likelihood(KEY, NILE_MODEL, start, NILE, smc.ParticleFilter(1024))
    found = smc.fit(KEY, NILE_MODEL, start, NILE, AnyParticles())
    assert found.converged and nile_log_likelihood(**found.params) > NILE_MAXIMUM - 0.03


def test_a_variance_of_zero_is_found_in_few_steps():
    problem = linear.airline()
    with pytest.warns(smc.FilterWarning, match="boundary of the range of slope"):
        found = smc.fit(KEY, smcjax_linear.MODELS["airline"], problem.params, problem.ys)
    assert found.log_likelihood == pytest.approx(-475.7758, abs=1e-3) and found.num_steps < 45
    for name, variance in {"level": 6.99438, "season": 0.641256, "noise": 1.29528}.items():
        assert found.params[name] == pytest.approx(variance, rel=0.005)


def test_no_run_is_begun_that_would_end_long_after_the_deadline(monkeypatch):
    now = [0.0]
    for name in ("monotonic", "perf_counter"):
        monkeypatch.setattr(f"time.{name}", lambda: now[0])
    clock = Clock(deadline=100)

    def work(particles):
        # Each particle takes a second, and the first run compiles for 50.
        clock.run(lambda: now.__setitem__(0, now[0] + particles + 50 * (not now[0])), particles)

    work(10), work(10), work(10)
    with pytest.raises(OutOfTime):
        work(160)
    work(10)
    assert now == [90]
