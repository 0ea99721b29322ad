"""NumPyro observations that cannot be drawn from, or whose data are not shaped like a draw."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy.stats import norm

import smcjax as smc
from tests.support.models import LINEAR, LINEAR_LOG_LIKELIHOOD, LINEAR_PARAMS, LINEAR_YS

KEY, GRID = jax.random.key(0), smc.Grid(np.linspace(-9, 9, 181))
MARGINAL = norm(0, 2**0.5)


class OnlyDensity(numpyro.Distribution):
    support = numpyro.constraints.real

    def __init__(self, loc):
        self.loc = loc
        super().__init__(jnp.shape(loc))

    def log_prob(self, value):
        return jax.scipy.stats.norm.logpdf(value, self.loc)


def observed_by(observation):
    return smc.Model(LINEAR.initial, LINEAR.transition, observation)


def test_an_observation_without_a_sampler():
    model = observed_by(lambda p, x, ctx: OnlyDensity(jnp.stack([x, x])))
    ys = np.stack([LINEAR_YS, np.full(3, np.nan)], 1)
    value = smc.log_likelihood(KEY, model, LINEAR_PARAMS, ys, GRID)
    np.testing.assert_allclose(value, LINEAR_LOG_LIKELIHOOD, atol=1e-3)
    with pytest.raises(TypeError, match="cannot be drawn from"):
        smc.simulate(KEY, model, LINEAR_PARAMS, 3)
    with pytest.raises(ValueError, match="does not fit"):
        smc.log_likelihood(KEY, model, LINEAR_PARAMS, ys.T, GRID)


@pytest.mark.parametrize(
    ("kind", "exact"),
    [
        (numpyro.LeftCensoredDistribution, MARGINAL.logcdf(1)),
        (numpyro.RightCensoredDistribution, MARGINAL.logsf(1)),
    ],
)
def test_an_observation_censored_on_one_side(kind, exact):
    model = observed_by(lambda p, x, ctx: kind(numpyro.Normal(x, 1.0), ctx.inputs))
    value = smc.log_likelihood(KEY, model, LINEAR_PARAMS, [1.0, np.nan], GRID, inputs=[True, False])
    np.testing.assert_allclose(value, exact, atol=1e-3)


@pytest.mark.parametrize("bounds", [(0.5, 2.0), (-np.inf, 1.0), (1.0, np.inf)])
def test_an_observation_censored_to_an_interval(bounds):
    def observation(p, x, ctx):
        return numpyro.IntervalCensoredDistribution(numpyro.Normal(x, 1.0), *ctx.inputs)

    ys = np.array([bounds, (np.nan, np.nan)])
    arguments = KEY, observed_by(observation), LINEAR_PARAMS, ys
    value = smc.log_likelihood(*arguments, GRID, inputs=np.isinf(ys))
    np.testing.assert_allclose(value, np.log(np.diff(MARGINAL.cdf(bounds))), atol=1e-3)
    with pytest.raises(ValueError, match="does not fit"):
        laplace = observed_by(lambda p, x, ctx: numpyro.Laplace(x))
        smc.log_likelihood(KEY, laplace, LINEAR_PARAMS, ys, GRID)


def log_density(law, y):
    """Of one observation that does not depend on the state, under `jit` so that nothing warns."""
    model = observed_by(lambda p, x, ctx: law())
    return jax.jit(lambda ys: smc.log_likelihood(KEY, model, LINEAR_PARAMS, ys, GRID))(
        np.array([y])
    )


@pytest.mark.parametrize(
    ("law", "inside", "log_prob", "outside"),
    [
        (lambda: distrax.Bernoulli(probs=0.8), 1.0, np.log(0.8), [0.9, 2.0, -1.0]),
        (lambda: distrax.Bernoulli(probs=0.8, dtype=bool), 1.0, np.log(0.8), [0.9, 2.0]),
        (lambda: distrax.Bernoulli(probs=0.8, dtype=jnp.float32), 0.0, np.log(0.2), [0.9]),
        (lambda: distrax.Categorical(probs=jnp.array([0.7, 0.3])), 1.0, np.log(0.3), [1.7, 0.2]),
        (
            lambda: distrax.Multinomial(2, probs=jnp.ones(2) / 2),
            [1.0, 1.0],
            -np.log(2),
            [[1.5, 1.2]],
        ),
        (lambda: numpyro.Poisson(1.0), 1.0, -1, [1.5, -1.0]),
    ],
)
def test_a_discrete_law_gives_no_other_values(law, inside, log_prob, outside):
    assert log_density(law, inside) == pytest.approx(log_prob, abs=1e-4)
    assert [log_density(law, y) for y in outside] == [-np.inf] * len(outside)


@pytest.mark.parametrize(
    "wrap", [lambda law: law, lambda law: law.to_event(1), lambda law: law.to_event(1).mask(True)]
)
def test_a_masked_element_may_lie_outside_the_support(wrap):
    def law():
        return wrap(numpyro.Exponential(jnp.ones(2)).mask(jnp.array([True, False])))

    assert log_density(law, [1.0, -1.0]) == pytest.approx(-1, abs=1e-4)
    assert log_density(law, [-1.0, 1.0]) == -np.inf


def test_a_negative_diagonal_scale_is_what_distrax_makes_of_it():
    def law():
        return distrax.MultivariateNormalDiag(jnp.zeros(2), jnp.array([-2.0, 0.5]))

    assert log_density(law, [1.0, 1.0]) == pytest.approx(
        float(law().log_prob(jnp.ones(2))), abs=1e-4
    )
