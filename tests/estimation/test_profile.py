import functools
import importlib

import chex
import numpy as np
import pytest

import smcjax as smc
from smcjax._optimize.loop import Outcome
from smcjax._plan.choice import AnyParticles
from smcjax.estimation import profile
from smcjax.estimation._mle.profile_curve import fit_curve
from smcjax.estimation._mle.profile_points import ProfilePoint
from tests.support.fitting import KEY, NILE_MAXIMUM, NILE_MODEL, NILE_START, nile_log_likelihood

pytestmark = pytest.mark.optimized

NILE = smc.datasets.nile()


@functools.cache
def exact_interval(parameter):
    level, noise = np.geomspace(50, 2e4, 400)[:, None], np.geomspace(4e3, 4e4, 400)[None, :]
    inside = nile_log_likelihood(level, noise) > NILE_MAXIMUM - 1.9207
    kept = np.broadcast_to(level if parameter == "level_variance" else noise, inside.shape)[inside]
    return np.array([kept.min(), kept.max()])


@pytest.mark.parametrize("parameter", NILE_START)
@pytest.mark.parametrize(("method", "tolerance"), [(smc.Kalman(), 0.015), (AnyParticles(), 0.06)])
def test_nile_has_its_exact_intervals(parameter, method, tolerance):
    found = profile(KEY, NILE_MODEL, NILE_START, NILE, method, parameter=parameter)
    exact = exact_interval(parameter)
    np.testing.assert_allclose([found.lower, found.upper], exact, atol=tolerance * np.ptp(exact))
    assert found.values[0] < found.lower < found.estimate < found.upper < found.values[-1]
    assert (found.monte_carlo_error > 0) == (method != smc.Kalman())
    reached = nile_log_likelihood(**found.params)
    np.testing.assert_allclose(
        found.smoothed - reached, np.mean(found.smoothed - reached), atol=0.4
    )
    assert "95% interval" in repr(found)
    chex.assert_equal_shape(
        [found.values, found.smoothed, found.to_dataframe()["value"].to_numpy()]
    )


def test_a_walk_that_leaves_a_plateau_starts_the_search_again(monkeypatch):
    module = importlib.import_module("smcjax.estimation._mle.profile")
    search = module.maximize

    def stranded(*arguments, **options):
        # Where noise can end a search: almost without observation noise, 15 below the maximum.
        monkeypatch.undo()
        found = search(*arguments, **options)._replace(outcome=Outcome.NOT_DEFINITE)
        value = nile_log_likelihood(27500, 140)
        return found._replace(free=np.log([27500, 140]), value=value, covariance=None)

    monkeypatch.setattr(module, "maximize", stranded)
    found = profile(KEY, NILE_MODEL, NILE_START, NILE, smc.Kalman(), parameter="level_variance")
    assert module.maximize is search
    exact = exact_interval("level_variance")
    np.testing.assert_allclose([found.lower, found.upper], exact, atol=0.015 * np.ptp(exact))


def test_monte_carlo_error_widens_the_interval():
    def upper(error):
        points = [
            ProfilePoint(x, -(x**2) / 2, error, -x, error, None) for x in np.linspace(-3, 3, 13)
        ]
        return fit_curve(points, 0.95).upper

    assert upper(0.0) == pytest.approx(1.96, abs=1e-3)
    assert upper(0.5) > 1.96 * np.sqrt(1 + 0.5**2) - 0.02


def test_an_interval_that_reaches_the_boundary_says_so():
    white = np.tile([1.0, -1.0], 50).astype(NILE.dtype)
    with pytest.warns(smc.FilterWarning, match="lower end"):
        found = profile(
            KEY, NILE_MODEL, NILE_START, white, smc.Kalman(), parameter="level_variance"
        )
    assert found.lower == 0 and 1e-3 < found.upper < 0.1


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match="Did you mean 'level_variance'"):
        profile(KEY, NILE_MODEL, NILE_START, NILE, parameter="level_var")
    with pytest.raises(ValueError, match="level must"):
        profile(KEY, NILE_MODEL, NILE_START, NILE, parameter="level_variance", level=95)
    with pytest.raises(ValueError, match="tied to other"):
        options = {"parameter": "p[0]", "constraints": smc.Simplex()}
        profile(KEY, NILE_MODEL, {"p": np.array([0.5, 0.5])}, NILE, **options)
