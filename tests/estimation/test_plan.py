"""What a fit says of its choices, what methods declare, and fits of many parameters."""

import dataclasses
import functools
import itertools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import smcjax as smc
from benchmarks.corpus import linear, nonlinear, vector
from smcjax import dist
from smcjax._core.jit import jit
from smcjax._likelihood.compiled import Compiled
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.members import members_of
from smcjax._model.data import as_series
from smcjax._model.transform import parameter_transform
from smcjax._plan.plan import enough_particles
from tests.support.fitting import KEY, NILE_MAXIMUM, NILE_MODEL, NILE_START, nile_log_likelihood

pytestmark = pytest.mark.optimized

NILE = smc.datasets.nile()
NILE_TOP = {"level_variance": 1468.5, "observation_variance": 15099.7}
NILE_ERRORS = [1280.0, 3146.0]
fit_nile = functools.partial(smc.fit, KEY, NILE_MODEL, NILE_START, NILE)


def test_the_plan_gives_each_method_and_stage_with_its_reason_and_is_saved(tmp_path):
    found = fit_nile()
    assert str(found.plan).splitlines() == [
        "Kalman(): the model is linear and Gaussian, so this is exact.",
        "Ascent: quasi-Newton steps to near the maximum.",
        "Newton steps: exact gradients give the maximum and the standard errors.",
    ]
    smc.batch.save(tmp_path / "fit.zip", found)
    assert (
        smc.batch.load(tmp_path / "fit.zip").plan
        == pickle.loads(pickle.dumps(found)).plan
        == found.plan
    )
    assert str(fit_nile(smc.Kalman()).plan).startswith("Kalman(): it was named.")


class Frozen(smc.Method):
    """A particle filter whose derivatives are all zero, as those of foreign code may be."""

    capabilities = smc.Capabilities(differentiable=False)

    def advance(self, key, step, state):
        return jax.lax.stop_gradient(smc.ParticleFilter(2048).advance(key, step, state))


def test_a_method_without_a_gradient_is_fitted_by_its_values():
    start = {"level_variance": 3000.0, "observation_variance": 8000.0}
    found = smc.fit(KEY, NILE_MODEL, start, NILE, Frozen())
    assert "the method has no gradient" in str(found.plan) and found.method == Frozen()
    assert found.converged and nile_log_likelihood(**found.params) > NILE_MAXIMUM - 0.25
    with pytest.raises(smc.GradientError, match="optimizer= needs a gradient"):
        fit_nile(Frozen(), optimizer=optax.adam(0.1))
    with pytest.raises(smc.GradientError, match="at most 64 parameters"):
        smc.fit(KEY, NILE_MODEL, start | {"more": jnp.zeros(64)}, NILE, Frozen())


class Ahead(smc.Method):
    capabilities = smc.Capabilities(exact=True, on_line=False)

    def advance(self, key, step, state):
        return smc.Kalman().advance(key, step, state)


def test_a_method_that_is_not_on_line_serves_a_likelihood_and_not_a_filter():
    call = KEY, NILE_MODEL, NILE_TOP, NILE, Ahead()
    assert smc.log_likelihood(*call) == pytest.approx(NILE_MAXIMUM, abs=0.01)
    with pytest.raises(TypeError, match=r"Ahead.*no filtering distribution"):
        smc.filter(*call)
    with pytest.raises(TypeError, match="exact must be True or False"):
        smc.Capabilities(exact="yes")


def test_the_capabilities_of_the_librarys_methods():
    methods = {
        smc.Kalman(): (True, True, True),
        smc.Grid(np.linspace(0, 1, 5)): (True, True, True),
        smc.TwistedFilter(): (False, False, True),
        smc.ParticleFilter(8): (False, True, True),
        smc.ParticleFilter(8, move=smc.moves.Regularize()): (False, True, False),
    }
    assert {method: dataclasses.astuple(method.capabilities) for method in methods} == methods


def test_a_fit_that_runs_out_near_the_maximum_has_provisional_standard_errors(monkeypatch):
    call = KEY, NILE_MODEL, NILE_TOP, NILE, smc.ParticleFilter(1024)
    with pytest.warns(smc.FilterWarning, match="standard errors are provisional"):
        fits = [smc.fit(*call, max_steps=8)]
        # The clock moves by a second whenever it is read.
        monkeypatch.setattr("time.monotonic", functools.partial(next, itertools.count()))
        fits.append(smc.fit(*call, max_seconds=10))
    for found in fits:
        assert found.provisional and not found.converged and "provisional st" in repr(found)
        # They come from outer products, which are 34% and 18% below the Hessian's here.
        assert_allclose(vector(found.standard_errors), NILE_ERRORS, rtol=0.5)
    with pytest.warns(smc.FilterWarning, match="maximum was not reached"):
        far = fit_nile(max_steps=3)
    assert not far.provisional and np.isnan(vector(far.standard_errors)).all()
    assert not fit_nile().provisional


def test_a_panel_of_one_series_and_a_batch_of_points_give_the_same_likelihood():
    transform = parameter_transform(NILE_TOP, NILE_MODEL.constraints)
    members, method = members_of(smc.Panel([NILE]), NILE_TOP), smc.Kalman()
    alone = Likelihood(NILE_MODEL, transform, as_series(NILE))
    points = jnp.log(jnp.array([[500.0, 9000.0], [3000.0, 20000.0]]))
    exact = [nile_log_likelihood(*np.exp(point)) for point in np.asarray(points, float)]
    for likelihood in (alone, alone._replace(members=members)):
        assert_allclose(
            jit(Likelihood.runs)(likelihood, method, jax.random.split(KEY), points).value,
            exact,
            atol=0.01,
        )
        rows = Compiled(likelihood).derivatives(method, KEY, np.asarray(points[0]), 0).rows
        assert_allclose(
            jit(Likelihood.gradient)(likelihood, method, KEY, points[0]).rows[0],
            rows.sum(0),
            rtol=1e-3,
        )


def test_a_samplers_likelihood_has_the_gradient_of_the_methods_estimator():
    transform = parameter_transform(NILE_TOP, NILE_MODEL.constraints)
    likelihood = Likelihood(NILE_MODEL, transform, smc._model.data.as_series(NILE))

    @jax.jit
    def slopes(method, points):
        keys = jax.random.split(KEY, len(points))
        return jax.grad(lambda x: likelihood.runs(method, keys, x).value.sum())(points)

    points = jnp.tile(jnp.log(jnp.array([500.0, 15000.0])), (32, 1))
    found, exact = slopes(smc.ParticleFilter(2048), points), slopes(smc.Kalman(), points[:1])[0]
    assert (np.abs(found.mean(0) - exact) < 4 * found.std(0) / 32**0.5 + 0.05).all()


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 14), st.floats(0, allow_infinity=True))
def test_particles_are_doubled_just_often_enough(power, excess):
    count, most = 2**power, 2**14
    found = enough_particles(count, excess, most)
    assert count <= found <= most and (found == most or found >= count * excess * (1 - 1e-12))
    assert found == count or found < 2 * count * excess


@pytest.mark.parametrize(("size", "length"), [(64, 400), (300, 1000)])
def test_a_regression_with_many_coefficients_in_any_units(size, length):
    case = linear.regression(size, length, np.logspace(-4, 4, size))
    found = smc.fit(KEY, case.model, case.starts[0], case.ys, inputs=case.inputs)
    top, errors = case.maximum
    assert found.converged and case.value(vector(found.params)) > top - 0.01
    assert_allclose(vector(found.standard_errors), errors, rtol=0.02)
    assert found.covariance.shape == (size + 2,) * 2


def test_a_poisson_regression_with_100_coefficients():
    case = nonlinear.many_counts()
    found = smc.fit(KEY, case.model, case.starts[0], case.ys, inputs=case.inputs)
    top, errors = case.maximum
    assert found.converged and case.value(vector(found.params)) > top - 0.1
    assert_allclose(vector(found.standard_errors), errors, rtol=0.1)


def _regression(units):
    random = np.random.default_rng(0)
    design = random.normal(size=(400, 70))
    ys = design @ np.append(1, random.normal(0, 0.3, 69)) + random.normal(size=400)
    model = smc.Model(
        lambda p, ctx: dist.Normal(0.0, 0.6),
        lambda p, x, ctx: dist.Normal(0.0, 0.6),
        lambda p, x, ctx: dist.Normal(x + ctx.inputs @ p, 0.8),
    )
    found = smc.fit(KEY, model, jnp.zeros(70), ys, inputs=design * units, optimizer=_ADAM)
    best = np.linalg.lstsq(design, ys)[0]
    return found, np.sum((design @ (np.asarray(found.params) * units - best)) ** 2) / 2


_ADAM = optax.adam(optax.exponential_decay(0.05, 50, 0.5))


def test_a_first_order_search_has_converged_only_if_no_slope_is_left_in_any_units():
    found, gap = _regression(np.ones(70))
    assert found.converged and gap < 0.05 and found.covariance is None
    # Adam's steps are too short for one coefficient, whose slope is also the least by far.
    with pytest.warns(smc.FilterWarning, match=r"still has a slope in params\[0\]"):
        found, gap = _regression(np.append(1e-4, np.ones(69)))
    assert not found.converged and gap > 1


def test_a_network_is_left_to_adam():
    network = eqx.nn.MLP(1, 1, 24, 1, key=KEY)
    model = smc.Model(
        lambda p, ctx: dist.Normal(0.0, 1.0),
        lambda p, x, ctx: dist.Normal(0.5 * x, 1.0),
        lambda p, x, ctx: dist.Normal(x + p(ctx.inputs[None])[0], 1.0),
    )
    inputs = np.linspace(-2, 2, 30)
    with pytest.warns(smc.FilterWarning, match="Not converged"):
        found = smc.fit(KEY, model, network, np.sin(inputs), inputs=inputs, max_steps=20)
    assert "Adam: the data do not determine the weights of a network" in str(found.plan)
