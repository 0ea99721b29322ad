"""`BetaBinomial` and `RoundedNormal` in float32, against SciPy's float64."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from smcjax import dist
from tests.support.monte_carlo import assert_mean, over_keys


def rounded(k, loc, scale):
    far = -np.abs(k - loc)
    upper, lower = (special.log_ndtr((far + half) / scale) for half in (0.5, -0.5))
    cell = upper + np.log(-np.expm1(lower - upper))
    return np.where(k == 0, special.log_ndtr((0.5 - loc) / scale), cell)


CASES = [
    (dist.BetaBinomial, (12, 0.5, 2.0), stats.betabinom.logpmf, [0, 1, 5, 12]),
    (dist.BetaBinomial, (10**6, 300.0, 9e4), stats.betabinom.logpmf, [2500, 3300, 4000]),
    (dist.BetaBinomial, (40, 2e6, 1e6), stats.betabinom.logpmf, [0, 20, 27]),
    (dist.RoundedNormal, (1.2, 0.4), rounded, [0, 1, 2, 9]),
    (dist.RoundedNormal, (-3.0, 5.0), rounded, [0, 1, 20, 200]),
    (dist.RoundedNormal, (2e6, 3e4), rounded, [0, 1_900_000, 2_000_000, 2_200_000]),
]


@pytest.mark.parametrize(("family", "arguments", "exact", "counts"), CASES)
def test_log_probabilities_their_slopes_and_draws(family, arguments, exact, counts):
    (*held, last), counts = arguments, np.array(counts)
    both = jax.vmap(jax.value_and_grad(lambda x, k: family(*held, x).log_prob(k)), (None, 0))
    values, slopes = both(last, counts)
    assert_allclose(values, exact(counts, *arguments), rtol=2e-5, atol=2e-3)
    rise = exact(counts, *held, last * 1.001) - exact(counts, *held, last * 0.999)
    assert_allclose(slopes * last, rise / 0.002, rtol=0.01, atol=0.05)
    draws, every = over_keys(family(*arguments).sample, 20_000), np.arange(3 * counts.max())
    middle = int(np.median(draws))
    assert_mean(draws <= middle, np.exp(exact(every[: middle + 1], *arguments)).sum(), within=0.02)


def test_edges_and_invalid_parameters():
    sharp = dist.RoundedNormal(np.array([-2.0, 2.4]), 0.0)
    assert sharp.sample(jax.random.key(0)).tolist() == [0, 2]
    assert (sharp.log_prob(np.array([0, 2])), sharp.log_prob(np.array([0, 3]))) == (0, -np.inf)
    assert (
        dist.BetaBinomial(3, 1.0, 1.0).log_prob(4)
        == dist.RoundedNormal(0, 1).log_prob(0.5)
        == -np.inf
    )
    for make in (lambda x: dist.RoundedNormal(1.0, x), lambda x: dist.BetaBinomial(3, x, 1.0)):
        with pytest.raises(ValueError, match="must be"):
            make(-1.0)
        draw, value = jax.jit(lambda x, f=make: (f(x).sample(jax.random.key(0)), f(x).log_prob(1)))(
            -1.0
        )
        assert draw == -1 and np.isnan(value)
