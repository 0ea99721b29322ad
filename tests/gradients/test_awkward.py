"""Where Fisher's identity fails, the gradient is right all the same, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.gradients import Block, Pathwise
from tests.support.models import LINEAR, LINEAR_YS
from tests.support.monte_carlo import assert_mean, over_keys

KEY = jax.random.key(0)
PF = smc.ParticleFilter(5000)


def scalar(transition=LINEAR.transition, observation=LINEAR.observation, initial=LINEAR.initial):
    return smc.Model(initial, transition, observation)


def score(key, model, params, method=PF, ys=LINEAR_YS):
    return jax.grad(smc.log_likelihood, 2)(key, model, params, ys, method)


def pair(transition):
    return smc.Model(
        lambda p, ctx: dist.Normal(jnp.zeros(2), 1.0),
        transition,
        lambda p, x, ctx: dist.Normal(x[1], 1.0),
    )


def drift(p, x):
    return jnp.stack([0.5 * x[0], x[0] + p[0] * x[1]])


NOISELESS = {
    "a literal zero": scalar(lambda p, x, ctx: dist.Normal(p[0] * x, 0.0)),
    "a parameter at zero": scalar(lambda p, x, ctx: dist.Normal(p[0] * x, p[1])),
    "noise below rounding": scalar(lambda p, x, ctx: dist.Normal(p[0] * x, 1e-9 + p[1])),
    "Deterministic": scalar(lambda p, x, ctx: dist.Deterministic(p[0] * x)),
    "one element": pair(lambda p, x, ctx: dist.Normal(drift(p, x), jnp.array([1.0, 0.0]))),
    "a singular covariance": pair(
        lambda p, x, ctx: dist.MultivariateNormal(drift(p, x), p[0] * jnp.ones((2, 2)))
    ),
    "a known start": scalar(
        lambda p, x, ctx: dist.Normal(0.9 * x, 1.0), initial=lambda p, ctx: dist.Normal(p[0], p[1])
    ),
}


@pytest.mark.parametrize(
    ("name", "size"), [*((name, 2) for name in NOISELESS), ("a parameter at zero", 40)]
)
def test_a_part_without_noise(name, size):
    model, params = NOISELESS[name], jnp.zeros(size).at[0].set(0.9)
    exact = score(KEY, model, params, smc.Kalman())[0]
    found = over_keys(lambda key: score(key, model, params), 120)
    assert np.isfinite(found).all()
    assert abs(exact) > 0.2
    assert_mean(found[:, 0], exact, within=0.03 * max(1, abs(exact)), bias=2e-3)


def test_the_likelihood_without_state_noise():
    model = NOISELESS["a literal zero"]
    values = over_keys(lambda key: smc.log_likelihood(key, model, [0.9], LINEAR_YS, PF), 60)
    assert_mean(values, -6.4326, within=0.02, bias=1e-3)


def test_a_continuous_simulator_with_a_discrete_draw_that_no_parameter_reaches():
    def transition(p, x, ctx):
        def draw(key):
            first, second = jax.random.split(key)
            sign = jnp.where(jax.random.bernoulli(first), 1, -1)
            return p[0] * x + p[1] * sign * jax.random.normal(second)

        return dist.Simulator(draw)

    found = over_keys(lambda key: score(key, scalar(transition), jnp.array([0.9, 1.0])), 60)
    assert_mean(found, [1.6555, 0.4763], within=0.04, bias=2e-3)


def test_a_discrete_draw_beside_a_deterministic_part():
    def model(last):
        return smc.Model(
            lambda p, ctx: (dist.Bernoulli(p[0]), last(jnp.int32(0))),
            lambda p, x, ctx: (dist.Bernoulli(p[0] * x[0] + 0.1), last(x[0])),
            lambda p, x, ctx: dist.Normal(x[0] + p[1] * x[1], 1.0),
        )

    params = jnp.array([0.6, 1.5])
    points = (np.int32([0, 0, 1, 1]), np.int32([0, 1, 0, 1]))
    exact = score(KEY, model(dist.Deterministic), params, smc.Grid(points))
    particle_model = model(dist.Deterministic)
    found = over_keys(lambda key: score(key, particle_model, params), 60)
    assert_mean(found, exact, within=0.03, bias=1e-3)


def test_a_transition_whose_support_moves():
    model = scalar(lambda p, x, ctx: dist.Uniform(p[0] * x - p[1], p[0] * x + p[1]))
    params = jnp.array([0.9, 1.5])

    def exact(p):
        # x_0 is integrated by quadrature, and x_1 in closed form.
        x = jnp.linspace(-8, 8, 2001)
        normal = jax.scipy.stats.norm
        box = (normal.cdf(2 - p[0] * x + p[1]) - normal.cdf(2 - p[0] * x - p[1])) / (2 * p[1])
        return jnp.log((normal.pdf(x) * normal.pdf(1 - x) * box).sum())

    found = over_keys(lambda key: score(key, model, params, ys=[1.0, 2.0]), 60)
    assert_mean(found, jax.grad(exact)(params), within=0.02, bias=1e-3)
    with pytest.raises(smc.GradientError, match="Pathwise"):
        score(KEY, model, params, smc.ParticleFilter(10, gradient=Block()))


def _looped(p, x, key):
    def step(x, key):
        return x + jax.random.bernoulli(key, p), None

    return jax.lax.scan(step, x, jax.random.split(key, 3))[0]


@pytest.mark.parametrize(
    "draw",
    [
        lambda p, x, key: x + jax.random.poisson(key, p),
        lambda p, x, key: x + jax.random.binomial(key, 10, p),
        lambda p, x, key: x + dist.Binomial(10, p).sample(key),
        lambda p, x, key: x + dist.Poisson(p).sample(key),
        lambda p, x, key: p * x + jnp.where(jax.random.uniform(key) < p, 1.0, 0.0),
        lambda p, x, key: jnp.round(x + p * jax.random.normal(key)),
        lambda p, x, key: x + jax.random.categorical(key, jnp.stack([p, -p])),
        _looped,
    ],
)
def test_a_discrete_simulator_is_refused(draw):
    model = scalar(lambda p, x, ctx: dist.Simulator(lambda key: draw(p, x, key)))
    with pytest.raises(smc.GradientError, match="iterated_filtering"):
        score(KEY, model, 0.5)


def test_a_discrete_simulator_still_has_a_gradient_in_the_observations_parameters():
    def model(transition):
        return smc.Model(
            lambda p, ctx: dist.Bernoulli(0.5), transition, lambda p, x, ctx: dist.Normal(p * x)
        )

    simulated = model(
        lambda p, x, ctx: dist.Simulator(lambda key: dist.Bernoulli(0.2 + 0.6 * x).sample(key))
    )
    known = model(lambda p, x, ctx: dist.Bernoulli(0.2 + 0.6 * x))
    found = over_keys(lambda key: score(key, simulated, 1.0), 60)
    assert_mean(found, score(KEY, known, 1.0, smc.Grid(np.arange(2))), within=0.02, bias=1e-3)


def test_an_observation_whose_support_moves_is_refused():
    model = scalar(
        lambda p, x, ctx: dist.Normal(0.9 * x), lambda p, x, ctx: dist.Uniform(x - p, x + p)
    )
    with pytest.raises(smc.GradientError, match="support"):
        score(KEY, model, 2.0)
    boxed = scalar(
        lambda p, x, ctx: dist.Normal(p * x), lambda p, x, ctx: dist.Uniform(x - 2, x + 2)
    )
    with pytest.raises(smc.GradientError, match="support"):
        score(KEY, boxed, 0.9, smc.ParticleFilter(10, gradient=Pathwise()))
    exact = score(KEY, boxed, 0.9, smc.Grid(np.linspace(-8, 8, 800)))
    assert_mean(over_keys(lambda key: score(key, boxed, 0.9), 60), exact, within=0.03, bias=2e-3)
