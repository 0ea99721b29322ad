"""Fits of panels whose series have parameters of their own, against exact answers."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import smcjax as smc
from benchmarks.problems import panels
from benchmarks.problems.panels import AUTOREGRESSION, GOMPERTZ, kalman
from smcjax import dist
from smcjax._optimize.arrow import axes_of

KEY = jax.random.key(0)


def gompertz_at(ys, x):
    return kalman(ys, np.exp(-x[0]), x[1], x[2:]).sum()


def vector(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.integers(0, 2), st.integers(1, 3), st.integers(0, 999))
def test_the_axes_of_an_arrow_solve_its_dense_matrix(count, shared, own, seed):
    rng, width = np.random.default_rng(seed), shared + own
    roots, gradient = rng.normal(size=(count, width, 2 * width)), rng.normal(size=(count, width))
    moving = (rng.random((count, width)) < 0.8) | (np.arange(width) < shared)
    places = np.arange(width) + own * np.arange(count)[:, None] * (np.arange(width) >= shared)
    dense, total = np.zeros((places.max() + 1,) * 2), np.zeros(places.max() + 1)
    for at, root, slope in zip(places, roots, gradient, strict=True):
        dense[np.ix_(at, at)] += root @ root.T
        total[at] += slope
    kept, step = np.unique(places[moving]), np.zeros(len(total))
    step[kept] = np.linalg.solve(dense[np.ix_(kept, kept)], total[kept])
    axes = axes_of(roots @ roots.mT, moving, shared)
    assert_allclose(axes.step(axes.pull(gradient)), step[places], atol=1e-6)


def test_the_maximum_and_the_whole_covariance_are_those_of_a_dense_hessian():
    ys, start = panels.gompertz(8)
    found = smc.fit(KEY, GOMPERTZ, start, smc.Panel(ys, per_series="tau"))
    x = vector(found.params)
    exact = np.linalg.inv(-panels.hessian(lambda x: gompertz_at(ys, x), x, 1e-4))
    errors = np.sqrt(np.diag(exact))
    assert found.converged and set(found.verdicts) == {"converged"}
    assert gompertz_at(ys, x) > panels.gompertz_maximum(ys) - 1e-3
    assert_allclose(vector(found.standard_errors), errors, rtol=0.02)
    assert_allclose(*(c / np.outer(errors, errors) for c in (found.covariance, exact)), atol=0.04)
    one, at = found.series(3), np.ix_([0, 1, 5], [0, 1, 5])
    assert one.names == ("r", "sigma", "tau") and one.params["tau"] == found.params["tau"][3]
    assert_allclose(one.covariance, found.covariance[at])
    assert_allclose(one.log_likelihood, kalman(ys[3], np.exp(-x[0]), x[1], x[5]), atol=0.01)


def test_a_large_panel_with_a_boundary_a_gap_and_a_held_row(tmp_path):
    ys, start = panels.gompertz(520, steps=30)
    ys[7] = panels.autoregressions(0.9, 0.03, np.zeros(1), 30)[0]
    rows = [np.full(30, np.nan) if i == 9 else row for i, row in enumerate(ys)]
    panel = smc.Panel(rows, per_series="tau")
    found = smc.fit(KEY, GOMPERTZ, start, panel)
    seen = np.arange(520) != 9
    assert found.converged and found.verdicts[7:10:2] == ("boundary", "undetermined")
    assert "numbered [9], the data do not determine" in found.message
    assert float(found.log_likelihood) == pytest.approx(panels.gompertz_maximum(ys[seen]), abs=0.05)
    errors = vector(found.standard_errors)
    assert np.isfinite(errors[2:]).tolist() == [each == "converged" for each in found.verdicts]
    smc.batch.save(tmp_path / "fit.zip", found)
    assert (tmp_path / "fit.zip").stat().st_size < 522**2
    again = smc.batch.load(tmp_path / "fit.zip")
    assert_allclose(np.diag(np.asarray(again.covariance)) ** 0.5, errors, rtol=1e-4)
    assert again.series_dataframe()["verdict"][7] == "boundary"

    # The shared parameters are so well known that their profile is a parabola.
    interval = smc.estimation.profile(KEY, GOMPERTZ, found, panel, parameter="sigma")
    ends = (np.array([interval.lower, interval.upper]) - found.params["sigma"]) / errors[1]
    assert_allclose(ends, [-1.96, 1.96], atol=0.08)
    held = smc.fit(KEY, GOMPERTZ, start, panel, fixed={"tau": np.arange(520) == 7})
    assert held.params["tau"][7] == np.float32(0.2) and held.standard_errors["tau"][7] == 0
    assert held.series(7).names == ("r", "sigma")


SEPARATE_YS = panels.autoregressions(np.array([0.9, 0.6, 0.3, -0.5]), 1.0, 0.5, 60, seed=1)
SEPARATE = {"a": np.zeros(4), "sigma": np.array([0.01, 1.0, 50.0, 1.0]), "tau": 0.5}


def assert_each_is_at_its_maximum(found, numbers, within):
    for number in numbers:
        x, _, errors = panels.maximum(lambda x, n=number: kalman(SEPARATE_YS[n], *x, 0.5), [0, 1.0])
        one = found.series(number)
        assert one.converged
        assert_allclose((vector(one.params)[:2] - x) / errors, 0, atol=within)
        assert_allclose(vector(one.standard_errors)[:2], errors, rtol=within)


def test_separate_fits_have_their_own_verdicts_and_a_failure_harms_no_other(tmp_path):
    ys = dict(zip("abcd", SEPARATE_YS.copy(), strict=True))
    ys["d"][5] = np.inf
    call = KEY, AUTOREGRESSION, SEPARATE, smc.Panel(ys, per_series=["a", "sigma"])
    with pytest.warns(smc.FilterWarning, match=r"in 1 of 4 series. In the series named \['d'\]"):
        found = smc.fit(*call, fixed="tau")
    assert found.verdicts == ("converged",) * 3 + ("failed",) and not found.series("d").converged
    assert_each_is_at_its_maximum(found, range(3), 0.03)
    with pytest.warns(smc.FilterWarning, match="max_steps"):
        short = smc.fit(*call, fixed="tau", max_steps=found.num_steps - 3, checkpoint=tmp_path)
    assert "unfinished" in short.verdicts
    with pytest.warns(smc.FilterWarning, match="in 1 of 4 series"):
        resumed = smc.fit(*call, fixed="tau", checkpoint=tmp_path)
    assert (vector(resumed.params) == vector(found.params)).all()


@pytest.mark.optimized
@pytest.mark.parametrize("simulated", [False, True], ids=["gradients", "values"])
def test_separate_fits_by_a_plain_particle_filter(simulated):
    model = AUTOREGRESSION
    if simulated:
        law = model.transition
        model = smc.Model(
            model.initial,
            lambda p, x, ctx: dist.Simulator(law(p, x, ctx).sample),
            model.observation,
            constraints=model.constraints,
        )
    panel, start = smc.Panel(SEPARATE_YS, per_series=["a", "sigma"]), {"sigma": np.ones(4)}
    found = smc.fit(KEY, model, SEPARATE | start, panel, smc.ParticleFilter(2048), fixed="tau")
    # Both searches aim at errors of 0.05 to 0.09.
    assert_each_is_at_its_maximum(found, range(4), 0.3)


def test_a_shared_parameter_that_the_rows_can_stand_in_for_is_named():
    model = smc.Model(
        lambda p, ctx: dist.Normal(0.0, 1.0),
        lambda p, x, ctx: dist.Normal(0.5 * x, 1.0),
        lambda p, x, ctx: dist.Normal(x + p["mean"] + p["own"], 1.0),
    )
    panel = smc.Panel(SEPARATE_YS, per_series="own")
    with pytest.warns(smc.FilterWarning, match="do not determine mean"):
        found = smc.fit(KEY, model, {"mean": 1.0, "own": np.zeros(4)}, panel)
    assert not found.converged and np.isnan(vector(found.standard_errors)).all()


@pytest.mark.optimized
def test_pmmh_on_a_panel_matches_quadrature():
    ys = [SEPARATE_YS[0, :20], SEPARATE_YS[1, :9]]
    prior = {"a": dist.Uniform(-1, 1), "sigma": 1.0, "tau": 0.5}
    draws = smc.estimation.pmmh(KEY, AUTOREGRESSION, prior, smc.Panel(ys)).samples["a"]
    grid = np.linspace(-1, 1, 2001)
    weights = np.exp(sum(kalman(y, grid, 1.0, 0.5) for y in ys))
    mean = np.average(grid, weights=weights)
    deviation = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    # About 2,500 of the draws are effective.
    assert abs(draws.mean() - mean) < 0.1 * deviation
    assert draws.std() == pytest.approx(deviation, rel=0.07)
