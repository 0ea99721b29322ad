"""Starts and data at which a search used to be refused, or to stop short."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc
from smcjax import dist
from tests.support import fitting
from tests.support.fitting import KEY
from tests.support.mechanistic import maximum

N = dist.Normal
GAPS = np.array([1, 2, 0, 1, 3, 0, 0, 2, 1, 1] * 4, float)
READINGS = np.cumsum(np.sqrt(GAPS) * np.random.default_rng(0).normal(size=40))
READINGS += np.random.default_rng(1).normal(size=40) / 2


def timed_walk(scale):
    return smc.Model(
        lambda p, ctx: N(),
        lambda p, x, ctx: N(x, scale(p, ctx.inputs)),
        lambda p, x, ctx: N(x, 0.5),
        constraints=smc.Positive(),
    )


def exact_walk(v):
    times = np.cumsum(GAPS) - GAPS[0]
    cov = 1 + v[0] * np.minimum.outer(times, times) + np.eye(40) / 4
    return -(np.linalg.slogdet(2 * np.pi * cov)[1] + READINGS @ np.linalg.solve(cov, READINGS)) / 2


@pytest.mark.parametrize(
    ("scale", "method"),
    [
        (lambda v, dt: jnp.sqrt(v * dt), None),
        (lambda v, dt: (v * dt) ** 0.5, None),
        (lambda v, dt: jnp.sqrt(jnp.log(jnp.exp(v * dt))), None),
        (lambda v, dt: jnp.sqrt(v * dt), smc.TwistedFilter(8)),
    ],
)
def test_two_readings_may_share_a_time(scale, method):
    model, ((best,), top, (error,)) = timed_walk(scale), maximum(exact_walk, [1.0])
    found = smc.fit(KEY, model, 2.0, READINGS, method, inputs=GAPS)
    assert found.converged
    assert_allclose(
        [found.params, found.log_likelihood, found.standard_errors], [best, top, error], 0.01
    )
    slope = jax.grad(smc.log_likelihood, 2)(KEY, model, 2.0, READINGS, method, inputs=GAPS)
    assert slope == pytest.approx((exact_walk([2.001]) - exact_walk([1.999])) / 0.002, rel=1e-3)


def test_a_root_of_a_parameter_at_zero_has_no_false_slope():
    model = timed_walk(lambda v, dt: jnp.sqrt(v * dt))
    assert not np.isfinite(jax.grad(smc.log_likelihood, 2)(KEY, model, 0.0, READINGS, inputs=GAPS))


def test_a_gradient_that_cannot_be_had_is_traced_to_its_step():
    model = timed_walk(lambda v, dt: jnp.exp(jnp.log(v * dt) / 2))
    with pytest.raises(ValueError, match="first fails at step 2, whose inputs are 0"):
        smc.fit(KEY, model, 2.0, READINGS, inputs=GAPS)


@pytest.mark.parametrize("order", [1, -1])
def test_zeros_in_a_simplex_stay_zero(order):
    """The states are also taken in reverse, which puts the zero last in its row."""
    model = smc.Model(
        lambda p, ctx: dist.Categorical(jnp.array([1.0, 0.0])[::order]),
        lambda p, x, ctx: dist.Categorical(p[x]),
        lambda p, x, ctx: N(jnp.array([0.0, 20.0])[::order][x], 1.0),
        constraints=smc.Simplex(),
    )
    flip = np.s_[::order, ::order]
    found = smc.fit(KEY, model, np.array([[0.5, 0.5], [0, 1]])[flip], [0.0] * 10 + [20.0] * 5)
    assert found.converged and len(found.names) == 2 and found.params[flip][1].tolist() == [0, 1]
    assert_allclose(found.params[flip], [[0.9, 0.1], [0, 1]], atol=1e-3)
    assert_allclose(found.standard_errors[flip], [[0.009**0.5] * 2, [0, 0]], rtol=0.01)


STATIONARY = smc.Model(
    lambda p, ctx: N(0.0, p["q"] / jnp.sqrt(1 - p["a"] ** 2)),
    lambda p, x, ctx: N(p["a"] * x, p["q"]),
    lambda p, x, ctx: N(x, p["r"]),
    constraints={"a": smc.Interval(-1, 1), "q": smc.Positive(), "r": smc.Positive()},
)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("unit", [1e-4, 1e4, 1e7])
def test_a_start_that_is_far_from_the_scale_of_the_data(seed, unit):
    ys = fitting.ar_series(300, seed)

    def exact(v):
        return fitting.kalman(ys, v[0], v[1] ** 2, v[2] ** 2, v[1] ** 2 / (1 - v[0] ** 2))

    found = smc.fit(KEY, STATIONARY, {"a": 0.0, "q": 0.1, "r": 1.0}, unit * ys)
    reached = exact(fitting.vector(found.params).astype(float) / [1, unit, unit])
    assert found.converged and reached > maximum(exact, [0.8, 0.7, 1.0])[1] - 0.01
