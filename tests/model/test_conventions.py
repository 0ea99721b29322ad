"""Time, inputs, missing data, precision, keys and compilation."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smcjax as smc
from smcjax import dist
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_YS
from tests.support.monte_carlo import assert_mean, assert_unbiased, over_keys

KEY = jax.random.key(0)
PF = smc.ParticleFilter(500)


def static(observation):
    """x ~ N(0, 1) at every step."""
    return smc.Model(lambda p, ctx: dist.Normal(), lambda p, x, ctx: dist.Normal(), observation)


def runs(model, ys, params=None, **options):
    return over_keys(lambda key: smc.log_likelihood(key, model, params, ys, PF, **options), 200)


def test_what_the_context_holds():
    model = smc.Model(
        lambda p, ctx: dist.Deterministic(ctx.inputs + ctx.y_prev + ctx.t),
        lambda p, x, ctx: dist.Deterministic(x + ctx.inputs + 100 * ctx.t + 1000 * ctx.y_prev),
        lambda p, x, ctx: dist.Normal(x - 2 * ctx.x_prev + ctx.inputs + ctx.y_prev, 1000.0),
    )
    inputs, ys = [1.0, 2.0, 3.0], np.array([4.0, 5.0, 6.0])
    out = smc.filter(KEY, model, None, ys, smc.ParticleFilter(1), inputs=inputs)
    assert out.mean.tolist() == [1, 4103, 9306]
    exact = stats.norm.logpdf(ys, [2, 4107, 1108], 1000)
    np.testing.assert_allclose(out.log_likelihood_increments, exact, rtol=1e-5)


@pytest.mark.parametrize("parts", ["scalar", "vector", "dict"])
def test_simulate_feeds_back_the_last_observation(parts):
    def observation(p, x, ctx):
        if parts == "dict":
            return {"a": dist.Deterministic(ctx.y_prev["a"] + x)}
        last = ctx.y_prev if parts == "scalar" else jnp.eye(3) @ ctx.y_prev
        return dist.Deterministic(last + x)

    model = smc.Model(
        lambda p, ctx: dist.Deterministic(ctx.inputs),
        lambda p, x, ctx: dist.Deterministic(x + ctx.inputs),
        observation,
    )
    xs, ys = smc.simulate(KEY, model, None, 3, inputs=[1, 2, 3])
    assert (xs.tolist(), xs.dtype) == ([1, 3, 6], np.int32)
    assert np.reshape(ys["a"] if parts == "dict" else ys, (3, -1))[:, -1].tolist() == [1, 4, 10]


def test_simulate_has_the_right_moments():
    xs, ys = over_keys(lambda key: smc.simulate(key, LINEAR, LINEAR_PARAMS, 2), 40_000)
    products = np.stack([xs[:, 0] ** 2, xs[:, 1] ** 2, xs[:, 0] * xs[:, 1], ys[:, 1] ** 2], 1)
    assert_mean(products, [1, 1.81, 0.9, 2.81], within=0.09)


@pytest.mark.parametrize(
    "observation",
    [
        lambda p, x, ctx: dist.Normal(jnp.stack([x, x]), 1.0),
        lambda p, x, ctx: dist.MultivariateNormal(jnp.stack([x, x]), [[1, 0.5], [0.5, 1]]),
        lambda p, x, ctx: dist.LogDensity(lambda y: jax.scipy.stats.norm.logpdf(y, x)),
    ],
)
def test_one_of_two_sensors_is_missing(observation):
    assert_unbiased(runs(static(observation), [[1.0, np.nan]]), -1.5155, within=0.01)


def test_masked_integer_counts():
    model = static(lambda p, x, ctx: dist.Poisson(2.0))
    value = smc.log_likelihood(KEY, model, None, np.int32([1, -7, 3]), PF, mask=[True, False, True])
    np.testing.assert_allclose(value, -3.0192, atol=1e-4)


def test_anything_may_lie_under_a_mask():
    def both(ys):
        function = jax.value_and_grad(smc.log_likelihood, 2)
        return function(KEY, LINEAR, LINEAR_PARAMS, ys, PF, mask=[True, True, False, False])

    assert both([1.0, 2.0, np.inf, np.nan]) == both([1.0, 2.0, 0.0, 1e30])
    padded = runs(LINEAR, [1.0, 2.0, np.inf], LINEAR_PARAMS, mask=[True, True, False])
    assert_unbiased(padded, -3.3727, within=0.02)


@pytest.mark.parametrize("spare", [0, 40], ids=["forward", "reverse"])
def test_a_missing_value_outside_the_support_leaves_the_gradient_finite(spare):
    def observation(p, x, ctx):
        own = dist.LogDensity(lambda y: jnp.log(y) * p["s"] - y * jnp.exp(x))
        return {"a": dist.LogNormal(x, p["s"]), "b": dist.Gamma(p["s"], jnp.exp(x)), "c": own}

    ys = {"a": [1.0, None], "b": [None, 2.0], "c": [None, 1.0]}
    params = {"s": 0.5, "spare": jnp.zeros(spare)}
    value, grads = jax.value_and_grad(smc.log_likelihood, 2)(
        KEY, static(observation), params, ys, PF
    )
    assert np.isfinite([value, grads["s"]]).all()
    assert grads["s"] != 0


def test_every_form_of_data_gives_the_same():
    forms = [
        np.array([1, np.nan, 3]),
        jnp.array([1, np.nan, 3]),
        [1, None, 3],
        (1.0, np.nan, 3.0),
        pd.Series([1, np.nan, 3], index=pd.date_range("2020-01-01", periods=3)),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        np.ma.array([1, 99, 3], mask=[False, True, False]),
    ]
    assert len({float(smc.log_likelihood(KEY, LINEAR, LINEAR_PARAMS, ys, PF)) for ys in forms}) == 1


def test_an_integer_state_stays_one():
    model = smc.Model(
        lambda p, ctx: dist.Categorical([0.5, 0.5]),
        lambda p, x, ctx: dist.Categorical(jnp.array([[0.9, 0.1], [0.1, 0.9]])[x]),
        lambda p, x, ctx: dist.Bernoulli(jnp.array([0.2, 0.8])[x]),
    )
    out = over_keys(lambda key: smc.filter(key, model, None, [0, 0, 1], PF), 200)
    assert out.state.particles.dtype == np.int32
    assert_unbiased(out.log_likelihood, -2.3413, within=0.02)


def test_as_many_particles_as_dimensions():
    model = smc.Model(
        lambda p, ctx: dist.Normal(jnp.zeros(3), 1.0),
        lambda p, x, ctx: dist.Normal(0.5 * x, 1.0),
        lambda p, x, ctx: dist.Normal(x, 3.0),
    )
    ys = np.array([[1.0, 0.0, -1.0], [2.0, 0.5, 0.0]])
    exact = stats.multivariate_normal([0, 0], [[10, 0.5], [0.5, 10.25]]).logpdf(ys.T).sum()
    method = smc.ParticleFilter(3, ess_threshold=1)
    values = over_keys(lambda key: smc.log_likelihood(key, model, None, ys, method), 20_000)
    assert_unbiased(values, exact, within=0.01)


def test_float64_where_it_is_enabled():
    with jax.enable_x64(True):
        params = {"a": np.float32(0.9), "s": 1}
        out = over_keys(lambda key: smc.filter(key, LINEAR, params, LINEAR_YS, PF), 200)
    assert out.mean.dtype == out.log_likelihood.dtype == np.float64
    assert_unbiased(out.log_likelihood, -5.3850, within=0.03)


def test_keys():
    def value(key):
        return smc.log_likelihood(key, LINEAR, LINEAR_PARAMS, LINEAR_YS, PF)

    assert value(jax.random.key(3)) == value(jax.random.PRNGKey(3)) != value(jax.random.key(4))
    assert abs(value(jax.random.key(3, impl="rbg")) + 5.385) < 0.5


def test_new_values_and_an_equal_method_do_not_compile_again():
    traces = []
    model = smc.Model(LINEAR.initial, LINEAR.transition, lambda p, x, ctx: count(x))

    def count(x):
        traces.append(None)
        return dist.Normal(x, 1.0)

    smc.filter(KEY, model, LINEAR_PARAMS, LINEAR_YS, smc.ParticleFilter(50))
    traces.clear()
    for a in (0.5, np.float64(0.1), jnp.asarray(0.2), jnp.float32(0.3)):
        smc.filter(KEY, model, {"a": a, "s": 2.0}, [0.0, np.nan, 5.0], smc.ParticleFilter(50))
    assert not traces


def test_the_program_does_not_grow_with_the_series():
    def lines(steps):
        function = jax.jit(lambda p, ys: jax.grad(smc.log_likelihood, 2)(KEY, LINEAR, p, ys, PF))
        return function.lower(LINEAR_PARAMS, jnp.zeros(steps)).as_text().count("\n")

    assert lines(10) == lines(10_000)


def test_importing_changes_no_setting_and_loads_no_extra():
    program = (
        "import jax, sys; before = dict(jax.config.values); import smcjax;"
        "assert before == dict(jax.config.values);"
        "assert not {'optax', 'matplotlib', 'pandas', 'arviz', 'tqdm'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 2); assert jax.device_count() == 2"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
