import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_array_equal

import smcjax as smc
from smcjax import batch


def rows(result):
    return dict(line.split(maxsplit=1) for line in repr(result).splitlines()[1:])


def test_a_status_prints_in_words():
    checks = smc.diagnostics.PredictiveChecks(*np.zeros(3), jnp.array(2), np.array(4))
    assert rows(checks)["status"] == "NAN"
    assert ">NAN</td>" in checks._repr_html_()


def test_replicates_count_their_failures():
    values, status = np.array([[1.0, 2.0], [3.0, -np.inf]]), np.array([[0, 0], [0, 1]])
    sweep = batch.Replicates(np.array([5, 6]), np.ones(2), values, jnp.array(status), status - 1)
    assert rows(sweep)["status"] == "1 of 4 failed"
    assert_array_equal(sweep.to_dataframe(), [[5, 1, 0], [6, 1, 1]])
    one = batch.Replicates(np.array(6), np.array(1), values[1], status[1], status[1] - 1)
    assert_array_equal(one.to_dataframe(), [[3, 0, -1], [-np.inf, 1, 0]])


def test_a_panel_has_a_row_for_each_series():
    stacked = smc.FilterResult(np.array([-1, -2]), *[None] * 5, [0, 1], [-1, 2], None)
    frame = batch.PanelResult(np.array(-3), stacked, (5, 7)).to_dataframe()
    assert_array_equal(frame, [[5, -1, 0, -1], [7, -2, 1, 2]])
