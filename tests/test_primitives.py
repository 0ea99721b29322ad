import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smcjax._numerics import prng
from smcjax._numerics.derivatives import frozen
from smcjax._numerics.weights import accurate_sum, normalize, weighted_quantiles


def test_threefry_gives_the_published_answer():
    # The known-answer vector of Salmon and others' Random123 that is made of the digits of π.
    key, counter = np.uint32([0x13198A2E, 0x03707344]), np.uint32([0x243F6A88, 0x85A308D3])
    words = prng.threefry(tuple(key), tuple(counter))
    assert list(map(int, words)) == [0xC4923A9C, 0x483DF7A0]


def test_fold_in_is_that_of_jax():
    key = jax.random.key(7)
    assert prng.fold_in(key, 12) == jax.random.fold_in(key, 12)


@pytest.mark.parametrize("key", [jax.random.PRNGKey(1), jax.random.key(1, impl="rbg")])
def test_any_key_gives_keys_that_all_of_jax_random_accepts(key):
    keys = prng.particle_keys(prng.fold_in(key, 0), 2000)
    draws = jax.vmap(lambda key: jax.random.poisson(key, 4.0))(keys)
    assert abs(draws.mean() - 4) < 4 * 2 / np.sqrt(2000)


def test_a_long_float32_sum_keeps_its_digits():
    terms = np.float32(np.random.default_rng(0).normal(-1.4, 1, 1_000_000))
    assert accurate_sum(jnp.asarray(terms)) == np.float32(terms.astype(float).sum())


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.floats(-50, 50) | st.just(-np.inf), min_size=5, max_size=5), st.floats(-99, 99))
def test_normalised_weights_sum_to_one(values, shift):
    values = np.float32([0.0, *values]) + np.float32(shift)
    log_weights, log_total, ess = jax.jit(normalize)(values)
    np.testing.assert_allclose(np.exp(log_weights).sum(), 1, rtol=1e-5)
    np.testing.assert_allclose(log_total, np.logaddexp.reduce(values), 1e-5, 1e-5)
    assert 1 - 1e-5 <= ess <= 6 + 1e-4


@pytest.mark.parametrize("size", [4, 100_000])
def test_one_nan_weight_is_never_lost(size):
    for others in (0.0, -np.inf):
        assert np.isnan(jax.jit(normalize)(jnp.full(size, others).at[2].set(np.nan))[1])


def test_weighted_quantiles_skip_zero_weights():
    log_weights = jnp.log(jnp.array([0.5, 0.0, 0.2, 0.3, 0.0]))
    values, levels = jnp.array([3.0, -9.0, 1.0, 2.0, 9.0]), jnp.array([0, 0.1, 0.3, 0.6, 1])
    assert weighted_quantiles(log_weights, values, levels).tolist() == [1, 1, 2, 3, 3]


def test_a_frozen_flag_that_is_constant_can_be_negated():
    assert not ~frozen(lambda: jnp.asarray(True))
