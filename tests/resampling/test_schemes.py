import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smcjax as smc
from smcjax import resampling
from smcjax._model.data import as_series
from smcjax.filters._scan import scan_filter
from smcjax.resampling import _counting, _kernels
from tests.support.monte_carlo import assert_mean, over_keys

ALL = [getattr(resampling, name) for name in resampling.__all__]
UNBIASED = [scheme for scheme in ALL if scheme is not resampling.deterministic]
ROUNDING = [resampling.systematic, resampling.shuffled_systematic, resampling.tree, resampling.ssp]
WEIGHTS = np.array([0.5, 0.3, 0.15, 0.05])
KEY = jax.random.key(0)


def offspring(scheme, weights, num_samples, runs=40_000):
    ancestors = over_keys(lambda key: scheme(key, np.log(weights), num_samples), runs)
    return (np.asarray(ancestors)[..., None] == np.arange(len(weights))).sum(1)


@pytest.mark.parametrize("scheme", UNBIASED)
@pytest.mark.parametrize("num_samples", [4, 11])
def test_mean_offspring(scheme, num_samples):
    assert_mean(offspring(scheme, WEIGHTS, num_samples), num_samples * WEIGHTS, within=0.04)


def test_multinomial_variance():
    squares = (offspring(resampling.multinomial, WEIGHTS, 4) - 4 * WEIGHTS) ** 2
    assert_mean(squares, 4 * WEIGHTS * (1 - WEIGHTS), within=0.03)


@pytest.mark.parametrize("scheme", [resampling.tree, resampling.ssp])
def test_no_positive_covariance_where_systematic_has(scheme):
    weights = np.array([1, 2, 3, 2, 1, 2, 3]) / 14

    def largest(scheme):
        return np.cov(offspring(scheme, weights, 3).T)[np.triu_indices(7, 1)].max()

    assert largest(scheme) < 4 * 0.25 / np.sqrt(40_000) < largest(resampling.systematic)


def test_deterministic_takes_the_middles_of_the_strata():
    for seed in range(3):
        ancestors = resampling.deterministic(jax.random.key(seed), np.log(WEIGHTS), 4)
        assert ancestors.tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize("scheme", ALL)
@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(-30, 3) | st.just(-np.inf), min_size=8, max_size=8), st.integers(0, 999))
def test_any_weights_give_valid_ancestors(scheme, values, seed):
    log_weights = np.roll([0.0, *values], seed)
    ancestors = np.asarray(scheme(jax.random.key(seed), log_weights, 13))
    counts = np.bincount(ancestors, minlength=9)
    expected = 13 * np.exp(log_weights) / np.exp(log_weights).sum()
    chex.assert_type(ancestors, np.int32)
    chex.assert_shape(counts, (9,))
    assert counts.sum() == 13
    assert not counts[expected == 0].any()
    if scheme in ROUNDING:
        assert (np.abs(counts - expected) < 1 + 1e-5).all()
    if scheme is resampling.residual:
        assert (counts >= np.floor(expected - 1e-5)).all()


@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_an_extreme_offset_never_reaches_a_tail_of_zero_weights(word):
    key = jax.random.wrap_key_data(np.uint32([word, 0]))
    weights = np.float32([0] * 50 + [0.001] * 1000 + [0] * 5000)
    ancestors = jax.jit(_kernels.systematic, static_argnums=2)(key, weights, 1000)
    assert 50 <= ancestors.min() <= ancestors.max() < 1050


def test_ssp_is_not_upset_by_weights_that_are_zero_or_nearly():
    log_weights = np.tile([-np.inf, -80, -20, 0, -np.inf, -0.7], 500)
    ancestors = np.asarray(over_keys(lambda key: resampling.ssp(key, log_weights, 1000), 200))
    assert set(np.unique(ancestors % 6)) == {3, 5} and ancestors.max() < 3000
    assert_mean((ancestors % 6 == 3).mean(1), 1 / (1 + np.exp(-0.7)), within=0.005)


def test_a_million_equal_weights_each_have_one_offspring():
    for scheme in (resampling.deterministic, resampling.residual):
        np.testing.assert_array_equal(scheme(KEY, np.zeros(10**6), 10**6), np.arange(10**6))


@pytest.mark.parametrize("scheme", ALL)
def test_bad_weights_are_reported(scheme):
    for bad in ([0, np.nan, 0, 0], [0, np.inf, 0, 0], [-np.inf] * 4):
        with pytest.raises(ValueError, match="NaN"):
            scheme(KEY, bad, 4)
    traced = jax.jit(lambda w: scheme(KEY, w, 4))(jnp.array([0, np.nan, 0, 0]))
    assert traced.tolist() == [-1] * 4


def test_zero_weights_leave_a_finite_gradient():
    def total(log_weights):
        return log_weights[resampling.systematic(KEY, log_weights, 4)].sum()

    assert jax.grad(total)(jnp.array([-np.inf, 0, 0, -np.inf])).tolist() == [0, 2, 2, 0]


@pytest.mark.parametrize("scheme", ALL)
def test_a_shift_in_float64_changes_nothing(scheme):
    log_weights = np.random.default_rng(0).normal(size=50)
    with jax.enable_x64(True):
        plain, *shifted = (scheme(KEY, log_weights + by, 50).tolist() for by in (0, 1e3, -1e3))
    assert shifted == [plain, plain]


@pytest.mark.parametrize("size", [1, 7, 301])
def test_the_prefix_sums_of_every_platform_agree_under_vmap(size):
    counts = np.random.default_rng(0).integers(0, 2**31 // size, (2, 3, size), dtype=np.uint32)
    for function in (_counting.prefix_sum, _counting._window_sums):
        found = jax.jit(jax.vmap(jax.vmap(function)))(counts)
        np.testing.assert_array_equal(found, counts.cumsum(-1))


@pytest.mark.parametrize("pieces", [1, 4])
def test_a_filter_never_picks_a_parent_without_weight(pieces):
    """Two copies of one sum, compiled apart, may be rounded differently. That must not matter."""
    model, ys = smc.models.local_level(), smc.datasets.nile()[:3]
    params, method = model.start(smc.datasets.nile()), smc.ParticleFilter(1024)

    def record(_, step, previous, state, info):
        return None, (previous or state).log_weights[info.ancestors].min()

    def least_log_weight(key):
        return scan_filter(key, model, params, as_series(ys), method, record).outputs[1]

    flags = {"xla_cpu_parallel_codegen_split_count": pieces}
    run = jax.jit(least_log_weight, compiler_options=flags)
    # The smallest unit of weight is exp(-21.5).
    assert min(run(jax.random.key(seed)) for seed in range(1000)) > -23
