"""The twisted filter where the observation's log-density is not concave."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import smcjax as smc
from smcjax import dist
from smcjax.filters.twisted._expansion import _negative_part, cubature
from smcjax.filters.twisted._filter import TWISTED
from tests.support.monte_carlo import over_keys

KEY = jax.random.key(0)
WALKS = smc.Model(
    lambda p, ctx: dist.Normal(np.zeros(2), 1.0),
    lambda p, x, ctx: dist.Normal(x, 0.5),
    lambda p, x, ctx: dist.StudentT(3.0, x, 0.2),
)


def by_quadrature(ys):
    grid, width = np.linspace(ys.min() - 3, ys.max() + 3, 900, retstep=True)
    moves, masses = (width * stats.norm.pdf(grid, *law) for law in ((grid[:, None], 0.5), (0, 1)))
    total = 0.0
    for fits in stats.t.pdf(ys[:, None], 3, grid, 0.2):
        total, masses = total + np.log(masses @ fits), masses * fits / (masses @ fits) @ moves
    return total


def test_a_track_with_outliers_has_nearly_the_exact_likelihood():
    rng = np.random.default_rng(0)
    ys = 0.5 * rng.normal(size=(100, 2)).cumsum(0) + 0.2 * rng.standard_t(3, (100, 2))
    values = over_keys(lambda key: smc.log_likelihood(key, WALKS, None, ys, TWISTED), 200)
    # A rare run finds another mode and is a hundred times too high, so the logarithms are judged.
    errors = np.asarray(values) - sum(map(by_quadrature, ys.T))
    assert np.mean(errors**2) < 1.5  # It is about 0.6.


def test_a_poor_twist_is_reported():
    # Each observation leaves six signs open, which neither filter can follow.
    model = smc.Model(
        lambda p, ctx: dist.Normal(np.zeros(6), 1.0),
        lambda p, x, ctx: dist.Normal(0.9 * x, 1.0),
        lambda p, x, ctx: dist.StudentT(2.0, jnp.sin(3 * x), 0.1),
    )
    call = KEY, model, None, np.random.default_rng(0).uniform(-1, 1, (60, 6)), smc.TwistedFilter()
    for task in (smc.log_likelihood, smc.smooth):
        with pytest.warns(smc.FilterWarning) as caught:
            task(*call)
        assert "approximation is poor here" in str(caught[0].message)


@pytest.mark.parametrize("size", [1, 2, 5, 40])
def test_the_cubature_has_the_first_three_moments_and_many_values(size):
    points, weights = cubature(size)
    for power in (1, 3):
        np.testing.assert_allclose(weights @ points**power, 0, atol=1e-5)
    np.testing.assert_allclose(points.T * weights @ points, np.eye(size), atol=1e-5)
    assert len(np.unique(points[:, 0].round(3))) >= 5


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([-3, -0.2, 0, 0.5, 4]), min_size=3, max_size=3), st.integers(0, 99))
def test_without_its_negative_part_a_matrix_is_semi_definite(sizes, seed):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    matrix = turn * sizes @ turn.T
    part = np.asarray(_compiled_negative_part(jnp.float32(matrix[None]))[0])
    assert np.linalg.eigvalsh(matrix - part).min() > -0.02
    assert np.linalg.eigvalsh(part).max() < 0.02
    assert min(sizes) < 0 or np.abs(part).max() < 0.02


_compiled_negative_part = jax.jit(_negative_part)
