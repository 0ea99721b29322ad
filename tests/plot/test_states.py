import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as smc
from smcjax import plot

STEPS = np.arange(5.0)


def smoothed(mean=STEPS, **fields):
    variance = jax.tree.map(lambda a: np.full(a.shape, 4.0), mean)
    return smc.SmoothResult(mean, variance, *np.array([0, 0, -1]), **fields)


def forecast(**fields):
    return smc.ForecastResult(None, None, np.zeros(1), STEPS[:2], np.ones(2), **fields)


def edges(band):
    """The lower and the upper edge of a filled band."""
    x, y = band.get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)]).T


def test_the_normal_band_is_that_of_an_exact_filters_quantiles():
    model, flow = smc.models.local_level(), smc.datasets.nile(as_pandas=True)
    arguments = jax.random.key(0), model, model.start(flow), flow, smc.Kalman()
    out = smc.filter(*arguments, quantiles=[0.025, 0.975])
    ax = plot.states(out._replace(quantiles=None), ys=flow)
    data, mean = ax.lines
    assert_array_equal(data.get_xydata().T, [flow.index, flow])
    assert_array_equal(mean.get_xydata().T, [flow.index, out.mean])
    assert_allclose(edges(ax.collections[0]), out.quantiles.T, rtol=1e-5)
    assert (ax.get_xlabel(), mean.get_label()) == ("year", "filtered")


def test_quantiles_pair_from_the_outside_in_whatever_their_order():
    ax = plot.states(smoothed(quantiles=STEPS[:, None] + [1, -3, 0, 5, -2]))
    outer, inner = map(edges, ax.collections)
    assert_allclose(outer, [STEPS - 3, STEPS + 5])
    assert_allclose(inner, [STEPS - 2, STEPS + 1])


def test_a_transform_applies_to_the_mean_and_the_band_but_not_the_data():
    result = smoothed(quantiles=STEPS[:, None] + [-1, 1])
    ax = plot.states(result, ys=STEPS, transform=lambda x: -np.exp(x), label="low", color="red")
    assert_allclose([line.get_ydata() for line in ax.lines], [STEPS, -np.exp(STEPS)])
    assert_allclose(edges(ax.collections[0]), -np.exp([STEPS + 1, STEPS - 1]))
    assert (ax.lines[1].get_label(), ax.lines[1].get_color()) == ("low", "red")


@pytest.mark.parametrize(
    ("parts", "names"),
    [
        (None, ["p[0]", "p[1]", "pace"]),
        ("p", ["p[0]", "p[1]"]),
        (["pace", "p[1]"], ["pace", "p[1]"]),
        (-1, ["pace"]),
    ],
)
def test_parts_choose_the_panels(parts, names):
    result = smoothed({"p": np.stack([STEPS, 2 * STEPS], 1), "pace": 3 * STEPS})
    axes = np.ravel(plot.states(result, parts=parts))
    assert [ax.get_ylabel() for ax in axes] == names
    slopes = [{"p[0]": 1, "p[1]": 2, "pace": 3}[name] for name in names]
    assert_array_equal([ax.lines[0].get_ydata() for ax in axes], np.outer(slopes, STEPS))


def test_columns_of_data_go_on_their_own_panels_of_the_given_axes(pyplot):
    _, given = pyplot.subplots(3)
    axes = plot.states(smoothed(np.zeros((5, 3))), ys=np.outer(STEPS, [1, 2]), ax=given)
    assert list(axes) == list(given)
    assert len(pyplot.get_fignums()) == 1
    assert [len(ax.lines) for ax in axes] == [2, 2, 1]
    assert_array_equal(axes[1].lines[0].get_ydata(), 2 * STEPS)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1900, 1950, 5),
        pd.date_range("2020-01-01", periods=10, freq="h", tz="Europe/Oslo"),
        pd.date_range("2020-01-01", periods=10, freq="D"),
        pd.date_range("2020-01-01", periods=10, freq="B"),
        pd.date_range("2020-01-01", periods=10, freq="ME"),
        pd.period_range("2020", periods=10, freq="Q"),
    ],
    ids=["years", "hours", "days", "weekdays", "months", "quarters"],
)
def test_a_forecast_continues_the_index_of_the_data(index):
    ax = plot.states(forecast(), ys=pd.Series(0.0, index[:8]))
    whole = plot.states(smoothed(np.zeros(10)), index=index, ax=ax).lines[-1].get_xdata()
    assert_array_equal(ax.lines[0].get_xdata(), whole[:8])
    assert_array_equal(ax.lines[1].get_xdata(), whole[8:])


def test_a_forecast_of_observations():
    result = forecast(observation_mean=np.array([7.0, 8.0]), observation_variance=np.zeros(2))
    ax = plot.states(result, observations=True)
    assert_array_equal(ax.lines[0].get_xydata(), [[1, 7], [2, 8]])
    assert_array_equal(edges(ax.collections[0]), [[7, 8], [7, 8]])


def test_an_index_of_text_gives_way_to_steps():
    ax = plot.states(smoothed(), ys=pd.Series(STEPS, list("abcde")))
    assert_array_equal(ax.lines[1].get_xdata(), STEPS)


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (STEPS, {}, "takes the result of filter"),
        (jax.tree.map(lambda a: np.stack([a, a]), smoothed()), {}, "got a batch"),
        (smoothed(), {"ys": STEPS[1:]}, "4 rows, but the result has 5"),
        (smoothed(), {"index": [1, 2]}, "one entry for each of the 5"),
        (smoothed(), {"index": list("abcde")}, "numbers or dates"),
        (smoothed(), {"parts": "speed"}, "the elements are x"),
        (smoothed(), {"observations": True}, "needs a forecast"),
        (smoothed(), {"ax": "left"}, "matplotlib axes"),
        (smoothed(np.zeros((5, 40))), {}, "not 40.*parts="),
        (smoothed(np.zeros((5, 2))), {"ys": np.zeros((5, 3))}, "3 columns, for 2 panels"),
    ],
)
def test_mistakes_are_named_and_leave_no_figure(result, options, message, pyplot):
    with pytest.raises((TypeError, ValueError), match=message):
        plot.states(result, **options)
    assert not pyplot.get_fignums()


def test_too_few_axes(pyplot):
    with pytest.raises(ValueError, match="2 panels, but ax holds 1"):
        plot.states(smoothed(np.zeros((5, 2))), ax=pyplot.gca())


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
            plot.states(smoothed())
