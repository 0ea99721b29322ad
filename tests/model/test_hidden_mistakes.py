"""Data that would give a plausible but wrong number, or a long wait and the wrong advice."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pandas
import polars
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as smc
from smcjax import batch, dist, estimation
from smcjax._model.data import as_series
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_YS

KEY, N = jax.random.key(0), dist.Normal
TIMES = 1.7e9 + np.cumsum(np.random.default_rng(0).integers(5, 60, 50))


def walk_seen_by(observation):
    return smc.Model(lambda p, ctx: N(), lambda p, x, ctx: N(x, 1.0), observation)


@pytest.mark.parametrize(
    ("inputs", "named"),
    [
        (TIMES, "inputs by"),
        ((1000 * TIMES).astype(np.int64), "inputs by"),
        (list(TIMES), "inputs by"),
        ({"u": TIMES - TIMES[0], "time": TIMES}, r"inputs\['time'\]"),
        (np.column_stack([TIMES - TIMES[0], TIMES]), "column 1 of inputs"),
        (pandas.DataFrame({"u": 0.1, "time": TIMES}), "column 'time' of inputs"),
        (polars.DataFrame({"time": TIMES, "u": TIMES * 0}), "column 'time' of inputs"),
        (TIMES + 1e6 * (np.arange(50) // 10), "inputs by"),
    ],
)
def test_a_column_that_float32_would_flatten_is_named(inputs, named):
    with pytest.warns(smc.FilterWarning, match=f"{named}.*Subtract a constant.*float64"):
        as_series(np.zeros(50), inputs)
    with jax.enable_x64():
        as_series(np.zeros(50), inputs)


@pytest.mark.parametrize("ys", [TIMES, TIMES.astype(np.int32), np.where(TIMES % 7, TIMES, np.nan)])
def test_so_are_observations(ys):
    with pytest.warns(smc.FilterWarning, match="Rounding to float32 moves ys"):
        as_series(ys)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(0, 999), st.floats(-9, 9), st.floats(-1000, 1000))
def test_ordinary_columns_are_not(seed, power, offset):
    steps = np.arange(200.0)
    noise = 10**power * (offset + np.random.default_rng(seed).normal(size=200))
    smooth = (
        1 / (1 + np.exp(20 - steps)),
        np.diff(np.linspace(0, 1e3 + seed, 201)),
        1.7e9 + 86400 * steps,
    )
    as_series(noise, np.column_stack(smooth))
    as_series(np.where(steps < 9, noise, 1e15 + steps), mask=steps < 9)


@pytest.mark.parametrize(
    "column",
    [
        *(polars.Series([True, None]), polars.Series([1, None]), pyarrow.array([1.0, None])),
        *(pyarrow.array([True, None]), pyarrow.chunked_array([[1], [None]])),
        *(polars.DataFrame({"y": [True, None]}), pyarrow.table({"y": [True, None]})),
    ],
)
def test_nulls_are_missing_values(column):
    assert_array_equal(np.ravel(as_series(column).ys), [1, np.nan])


@pytest.mark.parametrize("table", [polars.DataFrame, pyarrow.table, pandas.DataFrame])
def test_a_column_of_text_is_named(table):
    with pytest.raises(TypeError, match="in the column 'site'"):
        as_series(table({"y": [1.0, None], "site": ["north", "south"], "z": [1, 2]}))


def test_a_list_of_series_is_not_taken_for_one_series_in_silence():
    model = walk_seen_by(lambda p, x, ctx: N(x + p["b"] * ctx.inputs, 1.0))
    ys, inputs = (list(np.random.default_rng(n).normal(size=(59, 4))) for n in (0, 1))
    with pytest.warns(smc.FilterWarning, match="one series of 59 steps.*Panel"):
        found = estimation.profile(KEY, model, {"b": 0.0}, ys, parameter="b", inputs=inputs)
    assert "59 steps, each of shape (4,)" in repr(found)
    smc.log_likelihood(KEY, model, {"b": 0.0}, np.array(ys), inputs=inputs)
    # A model that cannot be meant for a number at each step leaves no doubt.
    smc.log_likelihood(KEY, walk_seen_by(lambda p, x, ctx: N(x * jnp.ones(4))), None, ys)


def test_a_result_prints_the_size_of_its_data(tmp_path):
    given = KEY, LINEAR, LINEAR_PARAMS
    batch.save(tmp_path / "result.zip", found := smc.smooth(*given, LINEAR_YS))
    assert "The data have 3 steps, each a number." in repr(batch.load(tmp_path / "result.zip"))
    assert "3 steps, each a number" in found._repr_html_()
    assert "2 series and 4 steps" in repr(batch.filter_panel(*given, [LINEAR_YS, [1.0]]))


@pytest.mark.parametrize(
    ("law", "value", "support"),
    [
        (lambda p, x, ctx: dist.Gamma(p, jnp.exp(x)), 0, "Gamma gives only positive"),
        (lambda p, x, ctx: dist.LogNormal(x, p), -1, "LogNormal gives only positive"),
        (lambda p, x, ctx: dist.Poisson(p * jnp.exp(x)), 7.5, "Poisson gives only whole"),
        (lambda p, x, ctx: dist.NegativeBinomial(jnp.exp(x), p), -3, "NegativeBinomial gives"),
        (lambda p, x, ctx: dist.Binomial(ctx.inputs, logits=p * x), 6, "Binomial gives only co"),
        (lambda p, x, ctx: dist.Bernoulli(logits=p * x), 2, "Bernoulli gives only 0 and 1"),
        (lambda p, x, ctx: dist.Categorical(logits=p * x * jnp.arange(3)), 3, "from 0 to 2"),
        (lambda p, x, ctx: numpyro.Exponential(p * jnp.exp(x)), -1, "Exponential gives only"),
    ],
)
def test_a_value_outside_the_support_is_named_before_any_filter_runs(
    law, value, support, monkeypatch
):
    model, ys, inputs = walk_seen_by(law), [1.0, np.nan, value, 1.0], np.full(4, 5)
    cause = f"t step 2.* holds {value}, but .*{support}"
    with pytest.warns(smc.FilterWarning, match=cause):
        assert (
            smc.log_likelihood(KEY, model, 2.0, ys, smc.ParticleFilter(8), inputs=inputs) == -np.inf
        )
    monkeypatch.setattr("smcjax.filters._scan.scan_with", None)
    with pytest.raises(ValueError, match=cause):
        smc.fit(KEY, model, 1.0, ys, inputs=inputs)
    with pytest.raises(ValueError, match=cause):
        estimation.pmmh(KEY, model, dist.Uniform(1.0, 2.0), ys, inputs=inputs)
    with pytest.raises(ValueError, match="At step 2 of series 1"):
        batch.fit_panel(KEY, model, 1.0, [ys[:2], ys], inputs=[inputs[:2], inputs])


def test_a_support_that_the_state_or_a_parameter_may_widen_is_not_refused():
    for law in (lambda p, x, ctx: dist.Gamma(1.0, p), lambda p, x, ctx: dist.Uniform(x - p, x + p)):
        smc._likelihood.arguments.check_data(walk_seen_by(law), 0.1, [0.0], as_series([0.0, 9.0]))


@pytest.mark.parametrize("method", [smc.Kalman(), smc.ParticleFilter(4096), smc.TwistedFilter(8)])
@pytest.mark.parametrize("padding", [0, 40])
def test_an_input_may_be_missing_where_its_observation_is(method, padding):
    """With `padding`, the particle filters are differentiated in reverse mode."""
    model = walk_seen_by(lambda p, x, ctx: N(x + p.sum() * ctx.inputs, 1.0))
    ys, inputs, p = [0.5, np.nan, 2, 1], [1, np.nan, 0.3, -1], np.append(0.5, np.zeros(padding))
    slope = jax.grad(smc.log_likelihood, 2)(KEY, model, p, ys, method, inputs=inputs)
    # The particles' slope has a standard deviation of 0.02.
    assert_allclose(slope, -0.195, atol=0.08 if isinstance(method, smc.ParticleFilter) else 1e-3)


def test_or_where_its_element_of_the_observation_is():
    ys, inputs = np.array([[0.5, np.nan], [2, 1]]), np.array([[1, np.nan], [0.3, -1]])

    def slope(observation, inputs, ys=ys):
        call = KEY, walk_seen_by(observation), 0.5, ys, smc.Kalman()
        return jax.value_and_grad(smc.log_likelihood, 2)(*call, inputs=inputs)

    def plain(p, x, ctx):
        return N(x * ctx.inputs + p * ctx.inputs, p)

    def imputing(p, x, ctx):
        return N(x + jnp.where(jnp.isnan(ctx.inputs[::-1]), 2 * p, 0), 1.0)

    assert_allclose(slope(plain, inputs), slope(plain, np.nan_to_num(inputs)), rtol=1e-5)
    assert np.isnan(slope(plain, inputs[:, ::-1])[0])
    flags = np.isnan(inputs)[:, ::-1]
    expected = slope(lambda p, x, ctx: N(x + 2 * p * ctx.inputs, 1.0), flags)
    assert_allclose(slope(imputing, inputs), expected, rtol=1e-5)


def products(function, *arguments):
    """The precision that each matrix product asks for on a GPU."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    lines = re.findall(r"stablehlo\.dot_general.*", text)
    return [re.findall(r"precision = \[(\w+)", line) or ["DEFAULT"] for line in lines]


def _mixing(p, x):
    return p @ x


TRANSITIONS = {
    "normal": lambda p, x, ctx: N(_mixing(p, x), 1.0),
    "simulator": lambda p, x, ctx: dist.Simulator(lambda key: _mixing(p, N(x).sample(key))),
    "steps": lambda p, x, ctx: dist.Steps(lambda draw, x, i: _mixing(p, draw(N(x))), x, 2),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(("normal", method) for method in (smc.Kalman(), smc.TwistedFilter(4))),
        *((name, smc.ParticleFilter(4)) for name in TRANSITIONS),
    ],
)
def test_every_matrix_product_asks_for_the_highest_precision(name, method):
    model = smc.Model(
        lambda p, ctx: N(jnp.zeros(2)), TRANSITIONS[name], lambda p, x, ctx: N(_mixing(p, x))
    )

    def value(p):
        return smc.log_likelihood(KEY, model, p, np.ones((3, 2)), method)

    for function in (jax.value_and_grad(value), lambda p: smc.simulate(KEY, model, p, 3)):
        found = products(function, np.eye(2))
        assert found and found == [["HIGHEST"]] * len(found)
    with jax.default_matmul_precision("tensorfloat32"):
        assert ["HIGH"] in products(value, np.eye(2))
