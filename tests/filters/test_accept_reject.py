import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from tests.support import gaussian_paths as paths
from tests.support.models import LINEAR, LINEAR_LOG_LIKELIHOOD, LINEAR_PARAMS, LINEAR_YS
from tests.support.monte_carlo import assert_mean, assert_unbiased, over_keys

KEY = jax.random.key(0)
PEAK = -0.5 * np.log(2 * np.pi)


def peak(p, y, ctx):
    return PEAK


def optimal(p, x, y, ctx):
    """With s = 1. The ratio is then the constant p(y | x)."""
    mean = p["a"] * x
    return dist.Normal((mean + y) / 2, 0.5**0.5), dist.Normal(mean, 2**0.5).log_prob(y)


def run(key, method, ys=LINEAR_YS, params=LINEAR_PARAMS):
    return smc.filter(key, LINEAR, params, ys, method)


def test_unbiased_with_three_particles():
    method = smc.AcceptReject(3, peak, proposal=optimal)
    out = over_keys(lambda key: run(key, method), 8000)
    assert_unbiased(out.log_likelihood, LINEAR_LOG_LIKELIHOOD, within=0.06)
    assert_unbiased(out.log_likelihood_increments[:, 0], -0.25 - np.log(4 * np.pi) / 2, within=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"stratified": True}, {"proposal": optimal}], ids=["prior", "strata", "index"]
)
def test_exact_draws_from_the_mixture(options):
    count, y = 50_000, 1.0
    parents = np.resize([-2.0, 3.0], count)
    state = smc.ParticleState(jnp.int32(0), jnp.zeros(()), parents, jnp.full(count, -np.log(count)))
    state, info = smc.AcceptReject(count, peak, **options).step(
        KEY, LINEAR, LINEAR_PARAMS, state, y
    )
    means = 0.9 * parents[:2]
    fits = np.exp(-((y - means) ** 2) / 4) / np.sqrt(4 * np.pi)
    z = (np.sort(state.particles)[:, None] - (means + y) / 2) * 2**0.5
    cdf = jax.scipy.special.ndtr(z) @ (fits / fits.sum())
    # Kolmogorov's limit at the 0.1% level.
    assert np.abs(cdf - np.arange(count) / count).max() < 1.95 / np.sqrt(count)
    assert_mean(info.ancestors % 2, fits[1] / fits.sum(), within=0.01)
    assert np.ptp(state.log_weights) == 0
    rate = 1 if "proposal" in options else fits.mean() / np.exp(PEAK)
    np.testing.assert_allclose(info.acceptance_rate, rate, rtol=0.016)
    np.testing.assert_allclose(info.log_likelihood_increment, np.log(fits.mean()), atol=0.016)


def test_strata_lower_the_variance():
    parents, weights = np.linspace(-1, 1, 50), jnp.full(50, -np.log(50))
    state = smc.ParticleState(jnp.int32(0), jnp.zeros(()), parents, weights)

    def variance(stratified):
        method, params = smc.AcceptReject(50, peak, stratified=stratified), {"a": 1.0, "s": 0.1}
        clouds = over_keys(lambda key: method.step(key, LINEAR, params, state, 0.0)[0], 500)
        return clouds.particles.mean(1).var()

    assert variance(True) < 0.75 * variance(False)


def test_missing_data_and_a_model_that_reads_its_context():
    method = smc.AcceptReject(200, lambda p, y, ctx: 2 * (PEAK - jnp.log(p["r"])))
    out = over_keys(lambda key: paths.run(key, method), 200)
    assert_unbiased(out.log_likelihood, paths.LOG_LIKELIHOOD, within=0.05)
    assert_mean(out.log_likelihood_increments, paths.INCREMENTS, within=0.03, bias=0.003)
    assert_mean(out.mean, paths.MEANS, within=0.03, bias=0.003)
    np.testing.assert_array_equal(np.isnan(out.acceptance_rate[0]), np.isnan(paths.YS).any(1))


def test_volatility():
    model = smc.Model(
        lambda p, ctx: dist.Normal(-1.0, 1.0),
        lambda p, x, ctx: dist.Normal(-1 + 0.9 * (x + 1), 0.5),
        lambda p, x, ctx: dist.Normal(0.1, 2 * jnp.exp(x / 2)),
    )
    ys = np.array([0.5, 0.1, 0.1001, -4.0, np.nan, 1.0])
    exact = smc.filter(KEY, model, None, ys, smc.Grid(np.linspace(-9, 7, 300)))
    method = smc.AcceptReject.for_volatility(300)
    out = over_keys(lambda key: smc.filter(key, model, None, ys, method), 500)
    assert_unbiased(out.log_likelihood, exact.log_likelihood, within=0.06)
    assert_mean(out.mean, exact.mean, within=0.04, bias=0.01)
    # From the prior, no bound exists at step 1, and step 2 would accept one trial in thousands.
    assert out.acceptance_rate[:, 1:3].min() > 0.98
    assert np.nanmin(out.acceptance_rate) > 0.5
    with pytest.raises(TypeError, match="mean of its observation"):
        run(KEY, method)


@pytest.mark.parametrize(
    ("y", "changes", "status", "message"),
    [
        (2.0, {"bound": PEAK - 0.1}, smc.Status.BOUND_VIOLATED, "larger than log_bound"),
        (2.0, {"bound": -np.inf}, smc.Status.BOUND_VIOLATED, "larger than log_bound"),
        (9.0, {}, smc.Status.BUDGET_EXHAUSTED, "out of trials"),
        (2.0, {"bound": np.inf}, smc.Status.BUDGET_EXHAUSTED, "out of trials"),
        (1e30, {}, smc.Status.IMPOSSIBLE, "can explain"),
        (2.0, {"s": -1.0}, smc.Status.NAN, "gave NaN"),
    ],
)
def test_failures_are_reported(y, changes, status, message):
    params = LINEAR_PARAMS | {"bound": float(PEAK)} | {k: float(v) for k, v in changes.items()}
    with pytest.warns(smc.FilterWarning, match=f"step 1.*{message}"):
        out = run(KEY, FRAGILE, [1.0, y, 3.0], params)
    assert (out.status, out.failed_at) == (status, 1)
    assert np.isfinite(out.log_likelihood_increments[0])
    assert not np.isfinite(out.log_likelihood)
    assert status == smc.Status.NAN or np.isfinite(out.mean).all()


FRAGILE = smc.AcceptReject(
    50, lambda p, y, ctx: jnp.where(ctx.t == 1, p["bound"], PEAK), max_trials=100
)


def test_no_gradient():
    method = smc.AcceptReject(8, peak)

    def closed_over(a):
        model = smc.Model(LINEAR.initial, lambda p, x, c: dist.Normal(a * x), LINEAR.observation)
        return smc.log_likelihood(KEY, model, None, LINEAR_YS, method)

    with pytest.raises(smc.GradientError, match="AcceptReject"):
        jax.grad(smc.log_likelihood, 2)(KEY, LINEAR, LINEAR_PARAMS, LINEAR_YS, method)
    with pytest.raises(smc.GradientError, match="AcceptReject"):
        jax.grad(closed_over)(0.9)


def test_mistakes():
    with pytest.raises(TypeError, match="needs log_bound"):
        smc.AcceptReject(8)
    with pytest.raises(TypeError, match="one number"):
        run(KEY, smc.AcceptReject(8, lambda p, y, ctx: jnp.zeros(2)))
    with pytest.raises(TypeError, match="a pair"):
        run(KEY, smc.AcceptReject(8, peak, proposal=lambda p, x, y, ctx: dist.Normal(x)))
