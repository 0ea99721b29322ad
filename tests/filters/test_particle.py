import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcjax as smc
from smcjax import resampling
from tests.support.models import LINEAR, LINEAR_LOG_LIKELIHOOD, LINEAR_PARAMS, LINEAR_YS
from tests.support.monte_carlo import assert_mean, assert_unbiased, over_keys

KEY = jax.random.key(0)
UNBIASED = [getattr(resampling, name) for name in resampling.__all__ if name != "deterministic"]
MEANS, VARIANCES = [0.5, 1.3555, 2.2803], [0.5, 0.5842, 0.5957]


@pytest.mark.parametrize(
    ("resampler", "threshold"),
    [(resampling.systematic, 0), *((scheme, at) for scheme in UNBIASED for at in (0.5, 1))],
)
def test_the_likelihood_is_unbiased_even_with_few_particles(resampler, threshold):
    method = smc.ParticleFilter(8, resampler=resampler, ess_threshold=threshold)
    values = over_keys(
        lambda key: smc.log_likelihood(key, LINEAR, LINEAR_PARAMS, LINEAR_YS, method), 80_000
    )
    # An extra first transition would be off by 0.03.
    assert_unbiased(values, LINEAR_LOG_LIKELIHOOD, within=0.025)


@pytest.mark.parametrize(("threshold", "steps"), [(0, [0, 0, 0]), (0.5, [0, 0, 1]), (1, [0, 1, 1])])
def test_outputs(threshold, steps):
    method = smc.ParticleFilter(5000, ess_threshold=threshold)
    out = over_keys(
        lambda key: smc.filter(key, LINEAR, LINEAR_PARAMS, LINEAR_YS, method, quantiles=[0.1, 0.9]),
        100,
    )
    assert (out.resampled == np.array(steps)).all()
    assert_mean(out.mean, MEANS, within=0.015, bias=1e-3)
    assert_mean(out.variance, VARIANCES, within=0.015, bias=1e-3)
    exact = stats.norm(MEANS, np.sqrt(VARIANCES)).ppf([[0.1], [0.9]]).T
    assert_mean(out.quantiles, exact, within=0.03, bias=1e-3)


def test_stored_particles_and_summaries_agree_with_the_moments():
    def summary(particles, log_weights):
        return {"square": jnp.exp(log_weights) @ particles**2}

    method = smc.ParticleFilter(100)
    options = {"summary": summary, "store_particles": True}
    out = smc.filter(KEY, LINEAR, {"a": 0.9, "s": 0.0}, LINEAR_YS, method, **options)
    weights = np.exp(out.log_weights)
    np.testing.assert_allclose((weights * out.particles).sum(1), out.mean, rtol=1e-5)
    np.testing.assert_allclose(1 / (weights**2).sum(1), out.ess, rtol=1e-4)
    np.testing.assert_allclose(out.summary["square"], out.variance + out.mean**2, rtol=1e-5)
    parents = np.take_along_axis(out.particles[:-1], out.ancestors[1:], 1)
    np.testing.assert_allclose(out.particles[1:], 0.9 * parents, rtol=1e-6)
    assert list(out.to_dataframe())[:3] == ["log_likelihood_increment", "mean", "variance"]
    assert "OK" in repr(out)


def test_a_filter_continues_from_its_state():
    def run(ys, **options):
        return smc.filter(KEY, LINEAR, LINEAR_PARAMS, ys, smc.ParticleFilter(100), **options)

    whole, start = run(LINEAR_YS), run(LINEAR_YS[:1])
    rest = run(LINEAR_YS[1:], state=start.state)
    np.testing.assert_allclose(rest.mean, whole.mean[1:], rtol=1e-5)
    assert rest.state.t == 2


def test_a_resampler_of_ones_own():
    def own(key, log_weights, num_samples):
        return jax.random.categorical(key, log_weights, shape=(num_samples,))

    method = smc.ParticleFilter(8, resampler=own, ess_threshold=1)
    values = over_keys(
        lambda key: smc.log_likelihood(key, LINEAR, LINEAR_PARAMS, LINEAR_YS, method), 40_000
    )
    assert_unbiased(values, LINEAR_LOG_LIKELIHOOD, within=0.03)


def test_memory_has_no_term_in_particles_times_steps():
    method = smc.ParticleFilter(10_000)
    function = jax.value_and_grad(lambda p, ys: smc.log_likelihood(KEY, LINEAR, p, ys, method))
    compiled = jax.jit(function).lower(LINEAR_PARAMS, jnp.zeros(100_000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 50e6


@pytest.mark.parametrize("resampler", [resampling.systematic, resampling.tree])
def test_the_gradient_lowers_for_cuda_with_no_loop_but_that_over_time(resampler):
    method = smc.ParticleFilter(1000, resampler=resampler)

    def lowered(function):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])
        return exported(LINEAR_PARAMS, jnp.zeros(50)).mlir_module()

    def value(p, ys):
        return smc.log_likelihood(KEY, LINEAR, p, ys, method)

    # The gradient's second loop is the fallback for a state without noise.
    for text, loops in ((lowered(value), 1), (lowered(jax.grad(value)), 2)):
        assert "callback" not in text
        assert text.count("stablehlo.while") == loops
