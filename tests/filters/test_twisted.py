"""The twisted filter, against Kalman and against quadrature."""

import chex
import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import smcjax as smc
from smcjax import batch, diagnostics, dist, estimation, smoothers
from smcjax._core.trees import index
from smcjax._likelihood.compiled import reference_for
from smcjax._model.data import as_series, stack_steps
from smcjax.filters.twisted import _filter
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._reference import looks_concave
from tests.filters import test_contract as contract
from tests.filters import test_kalman_precision as precision
from tests.support import twisting
from tests.support.monte_carlo import assert_mean, assert_unbiased, over_keys

KEY = jax.random.key(0)
TWISTED, KALMAN = smc.TwistedFilter(), smc.Kalman()
# As `fit` runs it. Without the trial runs it compiles in half the time.
VETTED = TWISTED._replace(_vetted=True)


def value_and_score(case, method):
    def value(params, key):
        return smc.log_likelihood(key, case.model, params, case.ys, method)

    return lambda key: jax.value_and_grad(value)(jnp.asarray(case.params), key)


def test_it_equals_kalman_with_pytrees_inputs_memory_and_missing_data():
    def run(method):
        return jax.value_and_grad(smc.log_likelihood, 2)(
            KEY, contract.MODEL, 0.7, contract.YS, method, **contract.DATA
        )

    np.testing.assert_allclose(run(VETTED), exact := run(KALMAN), atol=2e-4)
    value = smc.log_likelihood(KEY, contract.MODEL, 0.7, contract.YS, TWISTED, **contract.DATA)
    np.testing.assert_allclose(value, exact[0], atol=2e-4)


def test_it_equals_kalman_on_the_airline_model():
    for unit, exact in ((1, 127.6196), (100, -475.7758)):
        params = {name: unit * value for name, value in precision.BEST.items()}
        ys = unit * precision.PASSENGERS
        found = smc.log_likelihood(KEY, precision.AIRLINE, params, ys, TWISTED)
        np.testing.assert_allclose(found, exact, atol=0.01)


def test_it_equals_kalman_with_singular_noise_and_other_libraries_normals():
    shared = jnp.array([[1.0, 2.0], [2.0, 4.0]])
    model = smc.Model(
        lambda p, ctx: (
            dist.Normal(jnp.zeros(2)),
            numpyro.Normal(),
            distrax.Normal(0.0, 1.0),
            dist.Deterministic(0.0),
        ),
        lambda p, x, ctx: (
            dist.MultivariateNormal(p * x[0], shared),
            numpyro.Normal(p * x[1], 0.5),
            distrax.Normal(x[1] - x[3], 0.3),
            dist.Deterministic(x[0][0] / 2),
        ),
        lambda p, x, ctx: dist.Normal(x[0] + x[2], 0.1),
    )
    ys = np.random.default_rng(0).normal(size=(12, 2))
    values = [smc.log_likelihood(KEY, model, 0.8, ys, method) for method in (VETTED, KALMAN)]
    np.testing.assert_allclose(*values, atol=2e-3)


def test_a_log_normal_state_is_twisted_in_logarithms():
    def model(law, back):
        return smc.Model(
            lambda p, ctx: law(0.0, 1.0),
            lambda p, x, ctx: law(p * back(x), 0.5),
            lambda p, x, ctx: dist.Normal(back(x), 0.05),
        )

    ys = np.random.default_rng(0).normal(size=20)
    exact = smc.log_likelihood(KEY, model(dist.Normal, lambda x: x), 0.8, ys, KALMAN)
    found = smc.log_likelihood(KEY, model(numpyro.LogNormal, jnp.log), 0.8, ys, VETTED)
    np.testing.assert_allclose(found, exact, atol=2e-3)


@pytest.mark.parametrize(
    ("make", "limits"),
    [
        (twisting.volatility, (3e-4, 1e-3)),
        (lambda: twisting.diffusion(twisting.volatility().ys), (3e-4, 1e-3)),
        (twisting.ricker, (0.015, 0.018)),
        pytest.param(lambda: twisting.counts(20), (0.058, 0.02), marks=pytest.mark.optimized),
    ],
    ids=["volatility", "diffusion", "Ricker", "20 counts"],
)
def test_the_errors_with_64_particles(make, limits):
    # A plain filter with 1,024 particles has errors of 0.05 or more, and 2,500 on the counts.
    assert np.all(np.less(twisting.errors(make(), VETTED, 60), limits))


@pytest.mark.parametrize(
    ("observation", "concave"),
    [
        (lambda x: dist.Normal(0.0, jnp.exp(x / 2)), True),
        (lambda x: dist.Poisson(jnp.exp(x)), True),
        (lambda x: dist.Binomial(20, logits=x), True),
        (lambda x: dist.NegativeBinomial(jnp.exp(x), 3.0), True),
        (lambda x: numpyro.Poisson(jnp.exp(x)), True),
        (lambda x: dist.Normal(x**2, 1.0), False),
        (lambda x: dist.Normal(x**2, 0.01), False),
        (lambda x: dist.Normal(jnp.maximum(x, 0), 1.0), False),
        (lambda x: dist.StudentT(30.0, x), False),
    ],
)
def test_concave_observations_need_no_trials(observation, concave):
    model = smc.Model(
        lambda p, ctx: dist.Normal(),
        lambda p, x, ctx: dist.Normal(x),
        lambda p, x, ctx: observation(x),
    )

    def verdict(ys, widths):
        steps = smc.StepModel(model, None, stack_steps(as_series(ys)))
        dynamics = Dynamics.of(smc.StepModel(model, None, index(steps.data, 0)))
        return looks_concave(
            dynamics, steps, Reference(jnp.ones(len(ys)), None, widths[:, None, None])
        )

    assert (
        jax.jit(verdict)(jnp.tile(jnp.arange(4.0) ** 2, 60), jnp.geomspace(0.01, 1, 240)) == concave
    )


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize(("convexity", "trusted"), [(0.0, True), (0.02, False)])
def test_rounding_at_returns_of_zero_is_not_taken_for_convexity(
    shape, convexity, trusted, monkeypatch
):
    monkeypatch.setattr("smcjax.filters.twisted._start.looks_concave", lambda *_: True)
    model = smc.Model(
        lambda p, ctx: dist.Normal(jnp.ones(shape)),
        lambda p, x, ctx: dist.Normal(0.9 * x, 0.3),
        lambda p, x, ctx: dist.Normal(0.0, jnp.exp(x / 2 - convexity * x**2 / 2)),
    )
    ys = np.random.default_rng(0).normal(size=(100, *shape)) * 0.5
    ys[::3] = 0
    assert reference_for(KEY, 0, model, None, as_series(ys), smc.ParticleFilter(64))[1] == trusted


def test_a_bad_reference_leaves_it_unbiased(monkeypatch):
    def misplaced(key, steps, dynamics, plain):
        path = jnp.float32([1.5, -2.5, 1.0, -2.0, 1.5, 0.5])
        return Reference(path, jnp.ones((6, 1)), jnp.full((6, 1, 1), 0.2)), jnp.asarray(True)

    monkeypatch.setattr(_filter, "search", misplaced)
    case = twisting.autoregression(
        lambda x: dist.Poisson(jnp.exp(x)),
        lambda y, x: stats.poisson.logpmf(y, np.exp(x)),
        [0.0, 0.5, 0.5],
        6,
    )
    method = smc.TwistedFilter(7, ess_threshold=0.8)._replace(_vetted=True)
    values = over_keys(
        lambda key: smc.log_likelihood(key, case.model, case.params, case.ys, method), 20_000
    )
    # The logarithms are far too low, so the test could not pass for want of noise.
    assert np.mean(values) < case.exact(case.params) - 0.1
    assert_unbiased(values, case.exact(case.params), within=0.04)


def test_two_modes_leave_it_unbiased_and_no_worse_than_the_plain_filter():
    # A twist around one mode would miss two fifths of the mass.
    case = twisting.two_modes()
    exact = case.exact(case.params)
    values, plain = (
        over_keys(
            lambda key, m=method: smc.log_likelihood(key, case.model, case.params, case.ys, m),
            4000,
        )
        for method in (TWISTED, smc.ParticleFilter(64))
    )
    assert_unbiased(values, exact, within=0.1)
    assert np.mean((values - exact) ** 2) < 2 * np.mean((plain - exact) ** 2)


def test_where_the_twist_misses_modes_the_results_are_the_plain_filters():
    # Each observation leaves a sign open, and no sign has any bearing on the next.
    case = twisting.autoregression(
        lambda x: dist.Normal(x**2, 0.7),
        lambda y, x: stats.norm.logpdf(y, x**2, 0.7),
        [0.1, 0.1, 2.0],
        np.full(40, 4.0, "f"),
    )
    found, plain = (
        over_keys(value_and_score(case, method), 4) for method in (TWISTED, smc.ParticleFilter(64))
    )
    chex.assert_trees_all_close(found, plain, rtol=1e-3, atol=1e-2)


def test_heavy_tails_and_a_floor_are_no_worse_than_for_the_plain_filter():
    def observation(x):
        return dist.StudentT(1.0, jnp.maximum(x, 0), 0.3)

    case = twisting.autoregression(
        observation, lambda y, x: stats.cauchy.logpdf(y, np.maximum(x, 0), 0.3), [0.0, 0.9, 0.5], 60
    )
    errors = [
        np.mean(
            (
                over_keys(
                    lambda key, m=method: smc.log_likelihood(
                        key, case.model, case.params, case.ys, m
                    ),
                    200,
                )
                - case.exact(case.params)
            )
            ** 2
        )
        for method in (TWISTED, smc.ParticleFilter(64))
    ]
    assert errors[0] < 2 * errors[1]


def test_it_finds_a_target_that_the_plain_filter_loses():
    model = smc.models.bearings_only()
    _, ys = smc.simulate(KEY, model, model.start(), 24)
    found, plain = (
        over_keys(lambda key, m=method: smc.log_likelihood(key, model, model.start(), ys, m), 20)
        for method in (VETTED, smc.ParticleFilter(1024))
    )
    # An unbiased estimate is seldom too high, so a tight and higher one is near the truth.
    assert found.std() < 0.3 and found.min() > np.median(plain)


def test_a_threshold_on_the_state_gets_the_right_gradient():
    def mean(x, library):
        return library.where(x > 0, 1.0, -1.0) + x

    case = twisting.autoregression(
        lambda x: dist.Normal(mean(x, jnp), 1.0),
        lambda y, x: stats.norm.logpdf(y, mean(x, np), 1.0),
        [0.0, 0.6, 0.8],
        8,
    )
    _, scores = over_keys(value_and_score(case, smc.TwistedFilter(512)._replace(_vetted=True)), 200)
    assert_mean(scores, twisting.derivatives(case)[1], within=0.12, bias=0.03)


def test_a_discrete_part_is_drawn_as_it_is():
    model = smc.Model(
        lambda p, ctx: {"x": dist.Normal(), "jump": dist.Bernoulli(p)},
        lambda p, x, ctx: {
            "x": dist.Normal(0.7 * x["x"] + x["jump"], 0.5),
            "jump": dist.Bernoulli(p),
        },
        lambda p, x, ctx: dist.Normal(x["x"], 0.5),
    )
    ys, levels = np.float32([0.3, 1.5, 0.8, 2.0, 1.0]), np.linspace(-5, 7, 121)
    grid = smc.Grid({"x": np.tile(levels, 2), "jump": np.repeat([0, 1], 121)})
    exact = jax.value_and_grad(smc.log_likelihood, 2)(KEY, model, 0.3, ys, grid)
    values, scores = over_keys(value_and_score(twisting.Case(model, 0.3, ys, None), VETTED), 1000)
    assert_unbiased(values, exact[0], within=0.03)
    assert_mean(scores, exact[1], within=0.2, bias=0.05)


def test_an_observation_with_moving_edges_gets_the_plain_filter():
    model = smc.Model(
        lambda p, ctx: dist.Normal(),
        lambda p, x, ctx: dist.Normal(p * x, 1.0),
        lambda p, x, ctx: dist.Uniform(x - 2, x + 2),
    )
    values = [
        smc.log_likelihood(KEY, model, 0.5, [0.0, 1.0, -1.0], method)
        for method in (TWISTED, smc.ParticleFilter(64))
    ]
    np.testing.assert_allclose(*values, rtol=1e-6)


def test_many_parameters_are_differentiated_in_reverse_under_vmap():
    model = smc.Model(
        lambda p, ctx: dist.Normal(),
        lambda p, x, ctx: dist.Normal(0.8 * x + p[ctx.t], 0.5),
        lambda p, x, ctx: dist.Normal(x, 0.3),
    )
    params, ys = np.random.default_rng(0).normal(size=(2, 2, 40)).astype("f")

    def scores(method):
        return jax.vmap(jax.grad(lambda p, ys: smc.log_likelihood(KEY, model, p, ys, method)))(
            params, ys
        )

    np.testing.assert_allclose(scores(TWISTED), scores(KALMAN), atol=2e-3)


def test_it_lowers_for_a_gpu_under_strict_promotion():
    model = smc.Model(
        lambda p, ctx: dist.Normal(jnp.zeros(3)),
        lambda p, x, ctx: dist.Normal(p * x, 0.5),
        lambda p, x, ctx: dist.Normal(x, 0.3),
    )
    run = jax.jit(lambda p: smc.log_likelihood(KEY, model, p, jnp.ones((5, 3)), TWISTED))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert "callback" not in run.trace(0.8).lower(lowering_platforms=("cuda",)).as_text()


def nile(length=30):
    model, ys = smc.models.local_level(), smc.datasets.nile()[:length]
    return model, model.start(ys), ys


def test_smoothing_matches_kalman():
    exact = smc.smooth(KEY, *nile(), KALMAN)
    found = over_keys(lambda key: smc.smooth(key, *nile(), VETTED), 200)
    scale = np.sqrt(exact.variance)
    assert_mean(found.mean / scale, exact.mean / scale, within=0.1, bias=1e-4)
    assert_mean(found.variance / exact.variance, 1.0, within=0.2, bias=1 / 64)


def test_replicates_and_a_panel_of_unequal_series():
    model, params, ys = nile()
    runs = batch.replicate(KEY, model, params, ys, VETTED, num_replicates=3)
    np.testing.assert_allclose(
        runs.log_likelihoods, smc.log_likelihood(KEY, *nile(), KALMAN), atol=2e-3
    )
    panel = [smc.datasets.nile()[:40], smc.datasets.nile()[40:]]
    found, exact = (
        batch.fit_panel(KEY, model, params, panel, method) for method in (VETTED, KALMAN)
    )
    assert found.converged
    np.testing.assert_allclose(found.log_likelihood, exact.log_likelihood, atol=0.01)


@pytest.mark.parametrize(
    "task",
    [
        smc.filter,
        diagnostics.predictive_checks,
        diagnostics.monte_carlo_error,
        estimation.recursive_mle,
        lambda *given: smc.smooth(*given, smoother=smoothers.FixedLag(2)),
        lambda key, model, params, ys, method: method.init(key, model, params, ys[0]),
        lambda key, model, params, ys, method: batch.filter_panel(key, model, params, [ys], method),
    ],
)
def test_tasks_that_need_the_filtering_distribution_point_to_the_plain_filter(task):
    with pytest.raises(TypeError, match="ParticleFilter"):
        task(KEY, *nile(), TWISTED)


@pytest.mark.parametrize(
    ("transition", "named"),
    [
        (lambda p, x, ctx: {"level": dist.StudentT(4.0, x["level"])}, r"StudentT for x\['level'\]"),
        (lambda p, x, ctx: dist.Simulator(lambda key: x), "Simulator"),
    ],
)
def test_a_model_without_gaussian_noise_is_refused_by_name(transition, named):
    model = smc.Model(
        lambda p, ctx: {"level": dist.Normal()},
        transition,
        lambda p, x, ctx: dist.Normal(x["level"]),
    )
    with pytest.raises(TypeError, match=f"transition.*{named}.*ParticleFilter"):
        smc.log_likelihood(KEY, model, None, [0.0, 1.0], TWISTED)
