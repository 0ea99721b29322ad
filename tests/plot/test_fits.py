import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as smc
from smcjax import estimation, plot


@pytest.fixture(scope="module")
def nile():
    model, flow = smc.models.local_level(), smc.datasets.nile()
    arguments = jax.random.key(0), model, model.start(flow), flow, smc.Kalman()
    return smc.fit(*arguments), estimation.profile(*arguments, parameter="level_variance")


def test_a_trace_ends_at_the_estimates(nile):
    fit, _ = nile
    lines = {ax.get_ylabel(): ax.lines[0] for ax in plot.trace(fit)}
    assert list(lines) == ["log_likelihood", *fit.names]
    assert_array_equal(lines["log_likelihood"].get_xdata(), fit.trace.step)
    assert_array_equal(lines["log_likelihood"].get_ydata(), fit.trace.log_likelihood)
    for name in fit.names:
        assert_allclose(lines[name].get_ydata()[-1], fit.params[name], rtol=1e-6)


def test_a_line_for_each_possible_start(nile):
    starts = smc.batch.MultiStart((nile[0], None, nile[0]), np.zeros(3), 0)
    assert len(plot.trace(starts, parts="level_variance").lines) == 2
    table, estimate = starts.to_dataframe(), nile[0].params["level_variance"]
    assert list(table["converged"]) == [True, False, True]
    assert_allclose(table["level_variance"], [estimate, np.nan, estimate])


def test_a_fit_that_keeps_no_parameters_shows_its_likelihood(nile):
    large = nile[0]._replace(trace=nile[0].trace._replace(params=None))
    assert plot.trace(large).get_ylabel() == "log_likelihood"


def test_a_line_for_each_chain_and_no_panel_for_what_was_held():
    draws = np.arange(6.0)
    samples = {"a": draws, "held": np.ones(6)}
    chains = estimation.ChainPosterior(samples, np.zeros(6), -draws, np.ones(2), smc.Kalman())
    likelihood, a = plot.trace(chains)
    assert_array_equal([line.get_ydata() for line in a.lines], [[0, 1, 2], [3, 4, 5]])
    assert_array_equal(likelihood.lines[1].get_ydata(), [-3, -4, -5])


def span(ax):
    return ax.patches[0].get_window_extent().transformed(ax.transData.inverted()).intervalx


def test_a_profile_shows_its_points_cutoff_and_interval(nile):
    _, result = nile
    ax = plot.profile(result)
    lines = {line.get_label(): line for line in ax.lines}
    assert_array_equal(lines["profile"].get_xydata().T, [result.values, result.smoothed])
    assert_array_equal(ax.containers[0][0].get_ydata(), result.log_likelihoods)
    assert lines["cutoff"].get_ydata()[0] == result.cutoff
    assert_allclose(span(ax), [result.lower, result.upper], rtol=1e-6)
    assert ax.get_xlabel() == "level_variance"


def test_an_open_interval_runs_to_the_edge(nile):
    ax = plot.profile(nile[1]._replace(upper=np.array(np.inf)))
    assert_allclose(span(ax)[1], ax.get_xlim()[1])


def test_the_wrong_result_is_named(nile):
    with pytest.raises(TypeError, match=r"estimation\.profile, but got a FitResult"):
        plot.profile(nile[0])
