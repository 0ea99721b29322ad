"""What is compiled for a model, what it reads, and when it is freed."""

import copy
import gc
import pickle
import weakref

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax._core import programs
from smcjax._core.jit import forget_programs
from tests.support.models import LINEAR, LINEAR_LOG_LIKELIHOOD, LINEAR_PARAMS, LINEAR_YS

KEY, KALMAN = jax.random.key(0), smc.Kalman()
SETTINGS = {"noise": 1.0}


def noisy(p, x, ctx):
    return dist.Normal(x, SETTINGS["noise"])


@pytest.fixture(autouse=True, scope="module")
def quick_collections():
    """Each collection would otherwise walk all that the tests before these have left."""
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


def live_programs():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


@pytest.mark.parametrize("wrap", [lambda task: task, jax.jit])
def test_a_new_model_reads_the_present_globals(monkeypatch, wrap):
    task = wrap(smc.log_likelihood)

    def value(model):
        return task(KEY, model, LINEAR_PARAMS, np.ones(1), KALMAN)

    old = smc.Model(LINEAR.initial, LINEAR.transition, noisy)
    np.testing.assert_allclose(value(old), dist.Normal(0, 2**0.5).log_prob(1), 1e-6)
    monkeypatch.setitem(SETTINGS, "noise", 3.0)
    for new in (smc.Model(LINEAR.initial, LINEAR.transition, noisy), copy.copy(old)):
        np.testing.assert_allclose(value(new), dist.Normal(0, 10**0.5).log_prob(1), 1e-6)


def test_a_model_that_is_dropped_is_not_kept_alive():
    model = smc.Model(LINEAR.initial, LINEAR.transition, lambda p, x, ctx: dist.Normal(x))
    arguments = KEY, model, LINEAR_PARAMS, LINEAR_YS, smc.ParticleFilter(8)
    jax.grad(smc.log_likelihood, 2)(*arguments)
    smc.log_likelihood(*arguments)
    function = weakref.ref(model.observation)
    del model, arguments
    for _ in range(2):
        gc.collect()
    assert function() is None


def test_only_the_latest_programs_are_kept(monkeypatch):
    forget_programs()
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    model, counts = copy.copy(LINEAR), []
    for size in range(2, 6):
        smc.filter(
            KEY, model, LINEAR_PARAMS, [1.0], smc.ParticleFilter(size), summary=lambda x, w: x
        )
        counts.append(live_programs())
    assert counts[0] < counts[1] == counts[3]


def test_a_ready_made_model_is_compiled_once():
    def run(model):
        smc.log_likelihood(KEY, model, model.start(), [1.0, 2.0], smc.ParticleFilter(8))

    run(smc.models.stochastic_volatility())
    before, model = live_programs(), smc.models.stochastic_volatility()
    run(model)
    assert live_programs() == before
    assert pickle.loads(pickle.dumps(model)) == model


def test_the_plain_form_of_a_built_model_is_compiled_once():
    model = smc.models.conditionally_linear(
        lambda p, u, ctx: dist.Normal(),
        lambda p, u, x, ctx: dist.Normal(x + u),
        lambda p, u, x, ctx: dist.Normal(x),
        sampled_initial=lambda p, ctx: dist.Normal(),
        sampled_transition=lambda p, u, ctx: dist.Normal(u),
    )
    smc.simulate(KEY, model, LINEAR_PARAMS, 3)
    before = live_programs()
    smc.simulate(KEY, model, LINEAR_PARAMS, 3)
    assert live_programs() == before


class Repeated(eqx.Module):
    factor: jax.Array
    times: int
    rate: float = 0.0

    def __call__(self, x):
        for _ in range(self.times):
            x = self.factor * x
        return x


def test_a_module_s_plain_integer_is_static():
    model = smc.Model(LINEAR.initial, lambda p, x, ctx: dist.Normal(p["f"](x)), LINEAR.observation)
    for times in (1, 2):
        params = {"f": Repeated(jnp.asarray(0.9 ** (1 / times)), times), "count": 3}
        value = smc.log_likelihood(KEY, model, params, LINEAR_YS, KALMAN)
        chex.assert_trees_all_close(value, LINEAR_LOG_LIKELIHOOD, atol=1e-4)


def test_a_branch_on_a_module_s_float_names_the_field():
    def transition(p, x, ctx):
        return dist.Normal(p(x) if p.rate > 0 else x)

    model = smc.Model(LINEAR.initial, transition, LINEAR.observation)
    with pytest.raises(TypeError, match=r"params\.rate.*static=True"):
        smc.log_likelihood(KEY, model, Repeated(jnp.ones(()), 1), LINEAR_YS, KALMAN)
