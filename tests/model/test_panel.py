"""A `Panel` from lists and from long tables, and the groups that it runs in."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import smcjax as smc
from smcjax._likelihood.members import members_of
from smcjax._model.panel import member_of
from tests.support.models import LINEAR, LINEAR_PARAMS

KEY = jax.random.key(0)
TABLE = {
    "site": ["b", "a", "b", "a", "a"],
    "day": [10, 10, 2, 2, 11],
    "y": [4.0, 2.0, None, 1.0, 3.0],
    "rain": [0.4, 0.2, 0.3, 0.1, 0.5],
}
quick = settings(max_examples=25, deadline=None, derandomize=True)


def read(frame, **changes):
    return smc.Panel.from_frame(frame, **{"series": "site", "time": "day", "ys": "y"} | changes)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("time", [int, str, lambda day: np.datetime64("2020-01-01") + day])
def test_a_long_table_is_sorted_by_name_and_time(kind, time):
    days = np.array([time(day) for day in TABLE["day"]])
    panel = read(kind(TABLE | {"day": days}), inputs={"rain": "rain", "both": ["rain", "rain"]})
    assert (panel.names, panel.lengths) == (("a", "b"), (3, 2))
    assert_array_equal(np.concatenate(panel.ys), [1, 2, 3, np.nan, 4])
    inputs = member_of(panel, 1).inputs
    assert inputs["rain"].tolist() == [0.3, 0.4] and inputs["both"].shape == (2, 2)


@quick
@given(st.permutations(range(5)))
def test_the_order_of_the_rows_does_not_matter(order):
    shuffled = read(pd.DataFrame(TABLE).iloc[order])
    assert_array_equal(np.concatenate(shuffled.ys), np.concatenate(read(TABLE).ys))


@pytest.mark.parametrize(
    ("columns", "changes", "error", "message"),
    [
        ({"day": [10, 10, 10, 2, 11]}, {}, ValueError, "'b' has more than one row at day = 10"),
        ({"day": [1, 2, None, 3, 4]}, {}, ValueError, "'day' is empty in row 2"),
        ({"site": ["a", None, "a", "b", "b"]}, {}, ValueError, "'site' is empty in row 1"),
        ({"day": ["May", "May", "June", "June", "July"]}, {}, TypeError, "order in time"),
        ({}, {"ys": "yy"}, ValueError, "ys names the column 'yy'"),
        ({}, {"inputs": ["site"]}, TypeError, "'site' must hold"),
    ],
)
@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
def test_a_bad_table_is_refused_with_the_cause(kind, columns, changes, error, message):
    with pytest.raises(error, match=message):
        read(kind(TABLE | columns), **changes)


def test_a_skipped_time_gets_a_warning():
    with pytest.warns(smc.FilterWarning, match="'b' has no row at day = 10"):
        read(TABLE | {"day": [11, 10, 2, 2, 11]})


def test_results_know_their_series_by_name_and_time(tmp_path):
    panel = pickle.loads(pickle.dumps(read(TABLE)))
    smc.batch.save(tmp_path / "out.zip", smc.filter(KEY, LINEAR, LINEAR_PARAMS, panel))
    out = smc.batch.load(tmp_path / "out.zip")
    assert out.series("b").to_dataframe().index.tolist() == [2, 10]
    assert out.to_dataframe().index.tolist() == ["a", "b"]
    with pytest.raises(KeyError, match="No series is named 'c'"):
        out.series("c")
    with pytest.raises(ValueError, match="the series 'b' has no row"):
        smc.filter(KEY, LINEAR, {"a": np.ones(1)}, read(TABLE, per_series="a"))
    with pytest.warns(smc.FilterWarning) as caught:
        smc.filter(KEY, LINEAR, LINEAR_PARAMS, read(TABLE | {"y": [np.inf, 1, 1, 1, 1]}))
    assert "the series named ['b']" in str(caught[0].message)


PRIOR = {"a": smc.dist.Uniform(0, 1)}


@pytest.mark.parametrize(
    ("task", "third", "options"),
    [
        (smc.batch.replicate, LINEAR_PARAMS, {"num_replicates": 2}),
        (smc.batch.multistart, LINEAR_PARAMS, {"starts": 2}),
        (smc.diagnostics.monte_carlo_error, LINEAR_PARAMS, {}),
        (smc.estimation.iterated_filtering, LINEAR_PARAMS, {}),
        (smc.estimation.recursive_mle, LINEAR_PARAMS, {}),
        (smc.estimation.particle_gibbs, PRIOR, {}),
        (smc.estimation.smc2, PRIOR, {}),
        (smc.estimation.liu_west, PRIOR, {}),
        (smc.estimation.filter_bank, PRIOR, {}),
    ],
)
def test_a_task_for_one_series_refuses_a_panel_by_name(task, third, options):
    with pytest.raises(TypeError, match=f"{task.__name__} takes one series, not a Panel"):
        task(KEY, LINEAR, third, read(TABLE), smc.ParticleFilter(8), **options)


@quick
@given(st.lists(st.integers(1, 20) | st.integers(1, 3000), min_size=1, max_size=60))
def test_groups_hold_each_series_once_with_little_padding(lengths):
    panel = smc.Panel([np.full(n, float(i)) for i, n in enumerate(lengths)])
    groups = members_of(panel, {}).groups
    assert sorted(np.concatenate([g.numbers for g in groups])) == list(range(len(lengths)))
    assert all((g.series.ys == g.numbers[:, None]).all() for g in groups)
    assert sum(g.series.ys.size for g in groups) <= 3 * sum(lengths) + 4000
    assert len(groups) <= 8
