import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as smc
from smcjax import dist, plot

BOUNDED = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 1.0),
    transition=lambda p, x, ctx: dist.Normal(x, 1.0),
    observation=lambda p, x, ctx: dist.Uniform(x - 2, x + 2),
)


@pytest.fixture(scope="module")
def failed():
    with pytest.warns(smc.FilterWarning):
        ys = [0.0, 1.0, 99.0, 0.5, 99.0, 0.0]
        return smc.filter(jax.random.key(0), BOUNDED, {}, ys, smc.ParticleFilter(64))


def marks(ax):
    return [segment[0, 0] for lines in ax.collections for segment in lines.get_segments()]


def test_health_marks_every_failure(failed):
    top, bottom = plot.health(failed, ys=pd.Series(0.0, range(2000, 2006)))
    assert_array_equal(top.lines[0].get_ydata(), failed.ess)
    kept = np.where([1, 1, 0, 1, 0, 1], failed.log_likelihood_increments, np.nan)
    assert_array_equal(bottom.lines[0].get_ydata(), kept)
    assert marks(top) == marks(bottom) == [2002, 2004]
    assert top.get_legend().texts[0].get_text() == "failed (IMPOSSIBLE)"


def test_a_continued_filter_keeps_its_steps_and_marks_a_finite_failure(failed):
    later = failed._replace(
        state=failed.state._replace(t=np.array(15)),
        log_likelihood_increments=np.zeros(6),
        ess=np.full(6, np.inf),
        status=np.array(smc.Status.OFF_GRID),
        failed_at=np.array(13),
    )
    top, bottom = plot.health(later)
    assert_array_equal(bottom.lines[0].get_xdata(), range(10, 16))
    assert marks(bottom) == [13]
    assert "exact" in top.texts[0].get_text()


def test_a_healthy_filter_has_no_marks(failed):
    healthy = failed._replace(log_likelihood_increments=np.zeros(6), status=np.array(0))
    assert not any(map(marks, plot.health(healthy)))


def test_predictive_checks_count_the_observed_transforms():
    even = (np.arange(100) + 0.5) / 100
    pit = {"even": even, "low": np.where(even < 0.4, 0.05, np.nan), "none": even * np.nan}
    checks = smc.diagnostics.PredictiveChecks(pit, np.zeros(100), *np.array([0, 0, -1]))
    dots, bars, _, low_bars, _, empty = plot.predictive_checks(checks)
    assert_array_equal(dots.lines[0].get_ydata(), even)
    assert_array_equal(bars.containers[0].datavalues, [10] * 10)
    assert_array_equal(low_bars.containers[0].datavalues, [40] + [0] * 9)
    band = bars.patches[-1].get_window_extent().transformed(bars.transData.inverted())
    assert_allclose(band.intervaly, [10 - 1.96 * 3, 10 + 1.96 * 3])
    assert (bars.get_title(), empty.get_title()) == ("uniform? p = 1", "no transforms")
    assert len(plot.predictive_checks(checks, parts="low")) == 2
