"""Fits of awkward data, parameters, optimisers and models."""

from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint

import smcjax as smc
from smcjax import batch, dist
from smcjax._fit.constant import constant_series
from smcjax._model.data import as_series
from smcjax._model.transform import doubtful_fields, parameter_transform
from smcjax._plan.choice import AnyParticles
from tests.support.fitting import (
    AR,
    AR_START,
    KEY,
    NILE_MODEL,
    NILE_START,
    ar_maximum,
    ar_series,
    vector,
)

pytestmark = pytest.mark.optimized

YS = ar_series(150)
KALMAN = smc.Kalman()


def test_two_walks_of_which_only_the_sum_is_seen_are_named():
    model = smc.Model(
        lambda p, ctx: dist.Normal(jnp.zeros(2), 1.0),
        lambda p, x, ctx: dist.Normal(x, jnp.sqrt(jnp.array([p["q1"], p["q2"]]))),
        lambda p, x, ctx: dist.Normal(x.sum(), jnp.sqrt(p["r"])),
        constraints=smc.Positive(),
    )
    random = np.random.default_rng(0)
    ys = np.cumsum(random.normal(size=100)) + random.normal(size=100)
    with pytest.warns(smc.FilterWarning, match="do not determine q1, q2 here"):
        found = smc.fit(KEY, model, {"q1": 0.5, "q2": 0.5, "r": 1.0}, ys, AnyParticles())
    assert not found.converged and np.isnan(found.covariance).all()


@pytest.mark.parametrize(("method", "level"), [(KALMAN, 0.0), (KALMAN, 5.0), (AnyParticles(), 5.0)])
def test_a_constant_series_is_named(method, level):
    with pytest.warns(smc.FilterWarning, match=f"ys is constant: every observation is {level:g}"):
        found = smc.fit(KEY, NILE_MODEL, NILE_START, np.full(100, level, np.float32), method)
    assert not found.converged and "constraints=" not in found.message and found.num_steps < 320


def test_a_constant_panel_is_named():
    with pytest.warns(smc.FilterWarning, match="ys is constant"):
        batch.fit_panel(KEY, NILE_MODEL, NILE_START, [np.ones(9), np.ones(7)], KALMAN)


def test_a_constant_part_is_found_among_missing_values():
    ys = {"a": np.arange(4.0), "b": np.array([[0, 2], [1, np.nan], [2, 2], [3, 9]])}
    assert constant_series(as_series(ys)) == ""
    masked = as_series(ys, mask=np.arange(4) < 3)
    assert constant_series(masked) == "ys['b'][..., 1] is constant: every observation is 2"


@pytest.mark.parametrize(
    "optimizer",
    [optax.lookahead(optax.adam(0.1), 5, 0.5), optax.contrib.sophia(0.05)],
    ids=["lookahead", "sophia"],
)
def test_optimizers_that_need_more_than_a_gradient(optimizer):
    found = smc.fit(KEY, AR, AR_START, YS, KALMAN, optimizer=optimizer)
    best, errors = ar_maximum(YS)
    assert found.converged
    np.testing.assert_allclose((vector(found.params) - best) / errors, 0, atol=0.005)


def test_an_optimizer_that_cannot_serve_is_refused():
    per_example = optax.contrib.dpsgd(0.1, 1.0, 0.1, 0)
    with pytest.raises(TypeError, match=r"This optimizer cannot be used.*optax\.adam"):
        smc.fit(KEY, AR, AR_START, YS, KALMAN, optimizer=per_example)


class Network(eqx.Module):
    weight: jax.Array
    rate: float
    depth: int


class Plain(eqx.Module):
    a: float
    s: float


class Pair(NamedTuple):
    a: jax.Array
    s: float


def estimated(params, constraints=None, fixed=None):
    transform = parameter_transform(params, constraints, fixed)
    return [slot.name for slot in transform.slots], doubtful_fields(transform, constraints, fixed)


def test_which_plain_numbers_are_estimated():
    one = jnp.ones(())
    network, both = Network(one, 0.1, 2), ["params.weight", "params.rate"]
    assert estimated({"w": 1.0, "drop": eqx.nn.Dropout(0.1)}) == (["params['w']"], [])
    assert estimated(network) == estimated(network, smc.Positive()) == (both, ["params.rate"])
    assert estimated(network, {"rate": smc.Positive()}) == (both, [])
    assert estimated(network, fixed="rate") == (["params.weight"], [])
    assert estimated(Plain(0.5, 1.0)) == estimated(Pair(one, 1.0)) == (["params.a", "params.s"], [])
    assert type(parameter_transform(network, fixed={"depth": 3}).params.depth) is int
    with pytest.raises(TypeError, match=r"params\.s is the integer 1"):
        estimated(Plain(0.5, 1), {"s": smc.Positive()})


def test_a_module_with_plain_fields_is_fitted():
    def observation(p, x, ctx):
        return dist.Normal(x + sum(p.weight for _ in range(p.depth)), 1 + p.rate**2)

    noise = dist.Normal(0.0, 1.0)
    model = smc.Model(lambda p, ctx: noise, lambda p, x, ctx: noise, observation)
    start = Network(jnp.zeros(()), 0.1, 2)
    found = smc.fit(KEY, model, start, YS + 3, KALMAN, fixed="rate")
    assert found.converged and (found.params.rate, found.params.depth) == (0.1, 2)
    assert found.params.weight == pytest.approx((YS.mean() + 3) / 2, abs=1e-3)
    assert found.to_dataframe().loc["depth", "standard_error"] == 0
    with pytest.warns(smc.FilterWarning, match=r"params\.rate.*eqx\.field\(static=True\)"):
        smc.fit(KEY, model, start, 2 * YS, KALMAN)


def test_a_model_that_solves_an_ode_is_fitted_as_its_closed_form():
    def fit(flow):
        model = smc.Model(
            AR.initial,
            lambda p, x, ctx: dist.Normal(flow(x, p["k"]), 0.7),
            lambda p, x, ctx: dist.Normal(x, 1.0),
        )
        method = smc.ParticleFilter(128, gradient=smc.gradients.Block())
        return smc.fit(KEY, model, {"k": 0.5}, YS[:40], method)

    def solved(x, k):
        return odeint(lambda x, t, k: -k * x, x, jnp.arange(2.0), k, rtol=1e-5, atol=1e-5)[-1]

    found, closed = fit(solved), fit(lambda x, k: jnp.exp(-k) * x)
    assert found.converged and closed.converged
    # Each has a Monte Carlo error of at most 0.1 standard errors.
    chex.assert_trees_all_close(found.params, closed.params, atol=0.4 * closed.standard_errors["k"])


def test_a_fit_from_ones_own_start_warns_of_data_far_from_the_initial_distribution():
    ys = 1000 * np.asarray(smc.datasets.nile())
    model = smc.models.local_level()
    start = jax.tree.map(lambda value: 1e6 * value, model.start())
    with pytest.warns(smc.FilterWarning) as caught:
        smc.fit(KEY, model, start, ys, KALMAN, max_steps=3)
    assert any("initial_mean" in str(each.message) for each in caught)
