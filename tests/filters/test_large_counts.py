"""What the tasks do by default with a long series of counts, against sums over all states."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc
from tests.support import counts
from tests.support.fitting import KEY, Killed, kill_after, vector
from tests.support.mechanistic import maximum

FIRST, SIZE, LENGTH = 150.0, 600, 340
MODEL = counts.model_of(counts.queue, FIRST)
PARAMS = {"stay": 0.6, "rate": 60.0}


def series(rate):
    rng, x, ys = np.random.default_rng(0), FIRST, []
    for _ in range(LENGTH):
        ys.append(rng.binomial(x, 0.8))
        for _ in range(2):
            x = rng.binomial(x, 0.6) + rng.negative_binomial(4, 4 / (4 + rate))
    return np.array(ys, float)


YS = series(PARAMS["rate"])


def exact(rate, stay, ys=YS):
    return counts.exact(ys, counts.queue_moves(stay, rate, SIZE), FIRST)


def test_large_counts_are_tilted_and_small_ones_are_not():
    def value(key, rate, ys, method=None):
        return smc.log_likelihood(key, MODEL, PARAMS | {"rate": rate}, ys, method)

    values = np.array([value(key, 60.0, YS) for key in jax.random.split(KEY, 16)], float)
    wanted = exact(**PARAMS)[0]
    # One run has a variance of 0.2 to 0.5, and the plain filter's has 2.9.
    assert np.log(np.exp(values - wanted).mean()) == pytest.approx(0, abs=0.8)
    assert values.var(ddof=1) < 1.5
    few = series(0.3)
    plain = value(KEY, 0.3, few, smc.ParticleFilter(1024))
    assert value(KEY, 0.3, few) == plain

    both = jax.jit(jax.vmap(value, (None, 0, 0)))(KEY, np.array([60, 0.3]), np.stack([YS, few]))
    assert both[0] == pytest.approx(wanted, abs=3)
    assert both[0] != value(KEY, 60.0, YS, smc.ParticleFilter(1024))
    assert_allclose(both[1], plain, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The smoother's estimates rest on fewer")
def test_smoothing():
    _, mean, deviation = exact(**PARAMS, ys=YS[:170])
    found = smc.smooth(KEY, MODEL, PARAMS, YS[:170])
    # Five keys gave 0.29 to 0.37 and 0.88 to 0.94. The plain filter has about 0.6 and 0.7.
    assert np.sqrt(np.mean(((found.mean - mean) / deviation) ** 2)) < 0.47
    assert 0.8 < np.mean(found.variance**0.5 / deviation) < 1.05


@pytest.mark.optimized
def test_a_fit_is_guided_by_an_extended_kalman_filter_and_resumes(monkeypatch, tmp_path):
    def fit(**options):
        return smc.fit(KEY, MODEL, {"stay": 0.45, "rate": 60.0}, YS, **options)

    _, top, errors = maximum(lambda v: exact(*v)[0], [60.0, 0.6])
    saving = smc.batch.Checkpoint(tmp_path / "run", every_seconds=0)
    kill_after(monkeypatch, 30)
    with pytest.raises(Killed):
        fit(checkpoint=saving)
    monkeypatch.undo()
    found = fit(checkpoint=saving)
    assert found.converged and "Extended Kalman filter" in str(found.plan)
    assert top - exact(*vector(found.params).astype(float))[0] < 0.15
    assert_allclose(vector(found.standard_errors), errors, rtol=0.25)

    assert fit(checkpoint=saving).params == found.params
    smc.batch.save(tmp_path / "fit.zip", found)
    assert smc.batch.load(tmp_path / "fit.zip").chosen_method == found.chosen_method

    named = fit(method=smc.TwistedFilter(256))
    assert named.converged and named.method == smc.TwistedFilter(256)
    assert top - exact(*vector(named.params).astype(float))[0] < 0.15
