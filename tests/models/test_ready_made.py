import warnings
import wave

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import binom, poisson

import smcjax as smc
from smcjax import dist, models
from tests.support.data import reference_path, reference_table
from tests.support.monte_carlo import assert_mean, over_keys

KEY = jax.random.key(0)
BUILDERS = {"conditionally_linear", "diffusion", "kernel_bandwidth", "likelihood_free", "switching"}
BUILDERS.add("random_effects")


@pytest.mark.parametrize(
    "name", sorted(set(models.__all__) - BUILDERS - {"interpolate_covariates", "stationary"})
)
def test_contract(name):
    make = getattr(models, name)
    model = make()
    assert model == make()
    assert hash(model) == hash(make())
    ys = np.where(np.arange(40) % 7 == 3, np.nan, np.random.default_rng(0).normal(2, 3, 40))
    for data in (None, [np.nan], np.zeros(40), ys):
        params = model.start(data)
        chex.assert_trees_all_equal_structs(params, model.start())
        assert all(np.isfinite(value).all() for value in params.values())
        assert all(rule._holds(np.array(params[key])) for key, rule in model.constraints.items())
    inputs = (
        jax.tree.map(lambda a: a[:40], smc.datasets.measles()[1]) if name == "measles" else None
    )
    _, drawn = jax.eval_shape(lambda: smc.simulate(KEY, model, params, 40, inputs=inputs))
    chex.assert_equal_shape([drawn, ys])


def test_the_scalar_models_equations():
    def laws(model):
        ctx = smc.Context(jnp.asarray(2), y_prev=-3.0, x_prev=-0.5)
        parts = model.transition, model.observation
        found = (part(model.start(), jnp.asarray(2.0), ctx) for part in parts)
        return [value for law in found for value in (law.loc, law.scale)]

    assert_allclose(laws(models.autoregression()), [1.4, 1, 2, 0.6**0.5], rtol=1e-6)
    assert_allclose(laws(models.sine_map()), [np.sin(2), 1, 1, 1], rtol=1e-6)
    assert_allclose(laws(models.observation_feedback()), [1, 1, 1, 3], rtol=1e-6)
    assert_allclose(laws(models.growth()), [11 + 8 * np.cos(2.4), 3.16, 0.2, 1], rtol=1e-6)


def test_starts_follow_the_data():
    start = models.stochastic_volatility().start
    assert_allclose(start(smc.datasets.wti())["mu"], 1.589, atol=0.243)
    assert 1469 < models.local_level().start(smc.datasets.nile())["level_variance"] < 15099
    with pytest.raises(ValueError, match=r"shape \(T,\)"):
        start(np.ones((5, 2)))


@pytest.mark.parametrize("name", ["local_level", "switching_autoregression", "growth"])
def test_a_start_warns_of_data_far_from_the_initial_distribution(name):
    model = getattr(models, name)()
    with pytest.warns(smc.FilterWarning, match=r"begin at 1.12e\+06.*initial distribution"):
        model.start(1000 * smc.datasets.nile())


def test_local_level_in_other_units():
    flow = smc.datasets.nile()
    model = models.local_level(initial_variance=1e13)
    with warnings.catch_warnings(action="error"):
        models.local_level().start(flow)
        found = smc.fit(KEY, model, model.start(1000 * flow), 1000 * flow, smc.Kalman()).params
    assert_allclose(
        [found["level_variance"], found["observation_variance"]], [1469e6, 15099e6], 5e-3
    )


@pytest.mark.optimized
def test_influenza():
    model, ys, pf = models.sir(), reference_table("bsflu")["B"], smc.ParticleFilter(10_000)
    runs = np.asarray(over_keys(lambda k: smc.log_likelihood(k, model, model.start(), ys, pf), 40))
    # Four standard errors: 0.17 for these runs, as measured over keys, and 0.09 for the reference.
    assert_allclose(logsumexp(runs) - np.log(len(runs)), -73.97, atol=4 * np.hypot(0.17, 0.09))


def test_the_epidemics_gradient_against_a_binomial_sum():
    def exact(rate):
        in_bed = np.arange(11)
        chances = binom.pmf(in_bed, 10, 1 - np.exp(-rate))
        return np.log(chances @ poisson.pmf(3, 0.984544 * in_bed + 1e-6))

    model, pf = models.sir(initial_counts=(0, 10, 0), substeps=3), smc.ParticleFilter(2000)

    def estimate(rate, key):
        params = model.start() | {"recovery_rate": rate, "removal_rate": 0.0}
        return smc.log_likelihood(key, model, params, [3], pf)

    values, slopes = over_keys(lambda key: jax.value_and_grad(estimate)(1.0, key), 50)
    assert_mean(values, exact(1.0), within=0.02)
    assert_mean(slopes, (exact(1.0001) - exact(0.9999)) / 0.0002, within=0.05)


def test_bearings_are_taken_modulo_a_turn():
    model = models.bearings_only(initial_mean=(0, 0, 0, 0), initial_scale=(0, 0, 0, 0))
    params, pf = model.start() | {"bearing_scale": 0.1}, smc.ParticleFilter(2)
    for y in (np.pi - 0.1, 0.1 - np.pi):
        value = smc.log_likelihood(KEY, model, params, [y], pf, inputs=[[1.0, 0.0]])
        assert_allclose(value, dist.Normal(0.0, 0.1).log_prob(0.1), atol=1e-4)


def test_speech_is_a_conditionally_linear_model():
    order, length = 2, 4
    model, first = models.speech(order, length - 1), jnp.eye(length)[0]
    params = model.start() | {"coefficient_step": 0.1}

    def step(p, u, x, ctx):
        mean = jnp.append(u["coefficients"] @ x[:order], x[:-1])
        return dist.Normal(mean, first * jnp.exp(u["log_scale"]))

    general = models.conditionally_linear(
        lambda p, u, ctx: step(p, u, jnp.zeros(length), ctx),
        step,
        lambda p, u, x, ctx: dist.Normal(x[0], p["noise_scale"]),
        sampled_initial=lambda p, ctx: {
            "coefficients": dist.Normal(jnp.zeros(order), 0.3),
            "log_scale": dist.Normal(jnp.log(p["initial_scale"]), 0.3),
        },
        sampled_transition=lambda p, u, ctx: {
            "coefficients": dist.Normal(u["coefficients"], p["coefficient_step"]),
            "log_scale": dist.Normal(u["log_scale"], p["scale_step"]),
        },
    )
    ys, pf = [0.5, 1.0, np.nan, 0.2, -0.9, -1.4, 0.3], smc.ParticleFilter(50_000)
    found, wanted = (smc.filter(KEY, each, params, ys, pf) for each in (model, general))
    assert_allclose(found.log_likelihood, wanted.log_likelihood, atol=0.03)
    assert_allclose(found.mean["signal"], wanted.mean["linear"], atol=0.01)
    assert_allclose(found.variance["signal"], wanted.variance["linear"], atol=0.005)
    ahead = [
        smc.forecast(KEY, m, params, out.state, 2) for m, out in ((model, found), (general, wanted))
    ]
    assert_allclose(ahead[0].variance["signal"], ahead[1].variance["linear"], rtol=0.06)


@pytest.mark.parametrize(("decibels", "least"), [(-0.61, (6, 9)), (6.10, (4, 7))])
def test_speech_gains(decibels, least):
    with wave.open(str(reference_path("speech_arctic_a0007.wav"))) as recording:
        recording.setpos(16_000)
        clean = np.frombuffer(recording.readframes(2_000), "<i2").astype(float)
    noise = np.random.default_rng(0).normal(0, clean.std() * 10 ** (-decibels / 20), len(clean))
    model, ys = models.speech(lag=20), clean + noise
    signal = smc.filter(KEY, model, model.start(ys), ys, smc.ParticleFilter(500)).mean["signal"]
    for lag, gain in zip((0, 20), least, strict=True):
        error = signal[lag:, lag] - clean[: len(clean) - lag]
        assert 10 * np.log10(np.mean(noise**2) / np.mean(error**2)) > gain
