"""`TwistedFilter` on counts and gamma noise, against sums over all states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import special, stats

import smcjax as smc
from smcjax import dist
from smcjax.dist._tilts import Aim, stand_in, tilted_draw
from smcjax.filters.twisted._filter import TWISTED
from tests.support import counts
from tests.support.counts import model_of, queue, queue_moves

KEY = jax.random.key(0)
YS = np.array([30.0, 52, np.nan, 41, 20, 9, 14, 33])
PARAMS = {"stay": 0.6, "rate": 12.0}
STATES = np.arange(200)


def floats(x):
    return jnp.asarray(x, float)


def branching_moves(stay, rate):
    return stats.nbinom.pmf(STATES, 8, 8 / (8 + rate + stay * STATES[:, None]))


def branching(p, x, ctx):
    return dist.NegativeBinomial(p["rate"] + p["stay"] * floats(x), 8.0)


def exact(moves):
    return counts.exact(YS, moves)


def runs(function, count):
    return np.asarray(
        jax.jit(lambda keys: jax.lax.map(function, keys))(jax.random.split(KEY, count))
    )


def assert_near(values, wanted):
    assert (np.abs(values.mean(0) - wanted) < 4 * values.std(0) / len(values) ** 0.5).all()


def test_sub_steps_are_unbiased_and_far_less_noisy():
    def value(method):
        return runs(lambda key: smc.log_likelihood(key, model_of(queue), PARAMS, YS, method), 300)

    twisted, wanted = value(TWISTED), exact(queue_moves(**PARAMS))[0]
    assert_near(np.exp(twisted - wanted), 1)
    assert (
        10 * np.exp(twisted - wanted).var() < np.exp(value(smc.ParticleFilter(64)) - wanted).var()
    )


def test_normal_noise_on_a_rate_is_guided_with_the_counts():
    def transition(p, x, ctx):
        def step(draw, x, i):
            rate = p["rate"] * jnp.exp(draw(dist.Normal(0.0, 0.6)))
            return draw(dist.Binomial(x, p["stay"])) + draw(dist.Poisson(rate))

        return dist.Steps(step, x, 1)

    z, weights = np.polynomial.hermite_e.hermegauss(120)
    arrivals = stats.poisson.pmf((STATES - STATES[:, None])[..., None], 12 * np.exp(0.6 * z))
    moves = stats.binom.pmf(STATES, STATES[:, None], 0.6) @ (arrivals @ weights / weights.sum())
    values = runs(
        lambda key: smc.log_likelihood(key, model_of(transition), PARAMS, YS, TWISTED), 300
    )
    assert_near(np.exp(values - exact(moves)[0]), 1)
    assert values.var() < 0.2


def test_a_transition_of_one_draw_has_the_right_gradient():
    def slope(key):
        call = model_of(branching), PARAMS, YS, TWISTED._replace(num_particles=256)
        value, found = jax.value_and_grad(smc.log_likelihood, 2)(key, *call)
        return jnp.exp(value - wanted) * jnp.array([1, found["rate"]])

    wanted, low, high = (exact(branching_moves(0.6, rate))[0] for rate in (12, 11.99, 12.01))
    assert_near(runs(slope, 200), [1, (high - low) / 0.02])


def test_smoothing():
    _, mean, deviation = exact(queue_moves(**PARAMS))
    found = smc.smooth(KEY, model_of(queue), PARAMS, YS, smc.TwistedFilter(4096))
    # The paths are worth over 400 draws, so these are four errors.
    np.testing.assert_allclose((found.mean - mean) / deviation, 0, atol=0.2)
    np.testing.assert_allclose(found.variance**0.5, deviation, rtol=0.14)
    assert found.paths.dtype == np.int32


def test_a_count_that_is_an_index_is_refused():
    model = model_of(lambda p, x, ctx: dist.Poisson(jnp.arange(5.0)[x]))
    with pytest.raises(TypeError, match="cannot be indices"):
        smc.log_likelihood(KEY, model, PARAMS, YS, smc.TwistedFilter())


def test_measles_has_the_published_likelihood():
    """London's first 208 weeks have -1143.1, with an error of 0.2."""
    model, (ys, inputs) = smc.models.measles(), smc.datasets.measles()
    inputs = {name: own[:208] for name, own in inputs.items()}
    call = model, model.start(), ys[:208], smc.TwistedFilter(128)
    values = [
        float(smc.log_likelihood(key, *call, inputs=inputs)) for key in jax.random.split(KEY, 12)
    ]
    # One run has a variance of 0.5, so their mean has an error of 0.23.
    assert special.logsumexp(values) - np.log(12) == pytest.approx(-1143.1, abs=1.2)
    assert np.var(values) < 2


LAWS = [
    lambda size, p: dist.Binomial(jnp.int32(size), probs=p),
    lambda size, p: dist.Binomial(jnp.int32(size), logits=jax.scipy.special.logit(p)),
    lambda size, p: dist.Poisson(size * p),
    lambda size, p: dist.Gamma(0.3 + size, 0.1 + p),
    lambda size, p: dist.GammaNoise(1 + size**0.1, 0.05 + p / 10),  # Many draws underflow.
]


@pytest.mark.parametrize("make", LAWS)
@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from([0, 1, 7, 300, 10**6]),
    st.sampled_from([0, 0.01, 0.5, 0.9, 0.999999, 1]),
    st.floats(-0.8, 0.8),
    st.sampled_from([0, 0.3]),
)
def test_a_tilted_draw_has_the_weight_that_undoes_its_tilt(make, size, p, z, narrowing):
    law, z = make(float(size), jnp.float32(p)), jnp.float32(z)
    mean, variance = map(float, law._moments())
    assume(not 0 < variance < 0.005)  # Too few of the draws would show so rare an event.
    values, logs = jax.device_get(_many_tilted(law, Aim(z, jnp.float32(narrowing), z)))
    weights, scores = np.exp(logs), (np.asarray(values, float) - mean) / (variance**0.5 + 1e-9)
    rounding = 1e-7 * mean / variance**0.5 if variance else 0  # That of the mean.
    for each, slack in ((weights - 1, 1e-4), (weights * scores, 1e-4 + rounding)):
        assert abs(each.mean()) <= 4.5 * each.std() / 100 + slack
    assert float(stand_in(law, 0 * z)[0]) == pytest.approx(float(mean), rel=1e-5)
    if min(variance, size) > 50 and mean**2 > 10 * variance:  # It is close to a normal.
        assert scores.mean() == pytest.approx(float(z), abs=0.1)


@jax.jit
def _many_tilted(law, aim):
    return jax.vmap(lambda key: tilted_draw(law, aim, key, False)[:2])(
        jax.random.split(KEY, 10_000)
    )
