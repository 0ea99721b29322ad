"""Compares repeated Monte Carlo runs with an exact answer."""

import jax
import numpy as np


def over_keys(function, count, seed=0):
    """`function(key)` for `count` keys, stacked."""
    return jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(seed), count))


def assert_mean(runs, exact, *, within, bias=0.0):
    """The mean of `runs` (along axis 0) is `exact`, to four of its standard errors.

    `within` caps that allowance, so that noisy runs cannot pass. `bias` is added to it, for
    rounding or a known O(1/N) term.
    """
    runs = np.asarray(runs, float)
    allowed = 4 * runs.std(0, ddof=1) / np.sqrt(len(runs)) + bias
    assert np.all(allowed <= within), f"too noisy to tell: {allowed} > {within}"
    error = np.abs(runs.mean(0) - np.asarray(exact, float))
    assert np.all(error <= allowed), f"mean {runs.mean(0)}, exact {exact}, allowed {allowed}"


def assert_unbiased(log_likelihoods, exact, *, within):
    """The mean of exp(estimate - exact) is 1."""
    assert_mean(np.exp(np.asarray(log_likelihoods, float) - exact), 1.0, within=within, bias=1e-4)
