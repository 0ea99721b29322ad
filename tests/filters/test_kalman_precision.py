"""Kalman in float32, with diffuse starts, singular noise and extreme units."""

import dataclasses
import functools
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.tests.results.results_sarimax import air2_data

import smcjax as smc
from smcjax import dist, models, smoothers
from tests.support import joint_normal

pytestmark = pytest.mark.filterwarnings("error::smcjax.FilterWarning")

KEY, KALMAN = jax.random.key(0), smc.Kalman()
UNITS = [1e-12, 1e-10, 1.0, 1e10, 1e12]


def _derivatives(function):
    """The value, the forward and the reverse gradient, and the Hessian, in one program."""
    parts = function, jax.jacfwd(function), jax.grad(function), jax.hessian(function)
    return jax.jit(lambda *arguments: [part(*arguments) for part in parts])


def _differences(function, point, step=1e-4):
    """The gradient and the Hessian in float64, by central differences."""

    def slopes(function, at):
        moves = step * np.eye(len(at))
        return np.array([function(at + move) - function(at - move) for move in moves]) / (2 * step)

    point = np.array(point, float)
    return slopes(function, point), slopes(functools.partial(slopes, function), point)


def _held_in_particles(model):
    return models.conditionally_linear(
        lambda p, u, ctx: model.initial(p, ctx),
        lambda p, u, x, ctx: model.transition(p, x, ctx),
        lambda p, u, x, ctx: model.observation(p, x, ctx),
        sampled_initial=lambda p, ctx: dist.Normal(),
        sampled_transition=lambda p, u, ctx: dist.Normal(),
    )


SCALED = smc.Model(
    lambda s, ctx: dist.Normal(0.0, s),
    lambda s, x, ctx: dist.Normal(x, s),
    lambda s, x, ctx: dist.Normal(x, s),
)


@pytest.mark.parametrize(
    ("model", "method"),
    [(SCALED, KALMAN), (_held_in_particles(SCALED), smc.ParticleFilter(2))],
    ids=["Kalman", "particles"],
)
def test_derivatives_scale_with_the_unit(model, method):
    run = _derivatives(lambda s, ys: smc.log_likelihood(KEY, model, s, ys, method))
    for s in UNITS:
        value, forward, reverse, hessian = map(float, run(s, np.float32([3 * s, np.nan])))
        assert_allclose(value + np.log(s), -0.5 * np.log(4 * np.pi) - 2.25, atol=1e-5)
        assert_allclose([s * forward, s * reverse, s * s * hessian], [3.5, 3.5, -12.5], rtol=1e-4)


@pytest.mark.parametrize(
    "log_density",
    [
        lambda s, unit: dist.Normal(0.0, s).log_prob(3 * unit),
        lambda s, unit: dist.StudentT(4.0, 0.0, s).log_prob(3 * unit),
        lambda s, unit: dist.LogNormal(3 * unit, s).log_prob(1.0),
        lambda s, unit: dist.MultivariateNormal(0.0, s * s * (1 + jnp.eye(2))).log_prob(
            unit * jnp.array([1.0, 3.0])
        ),
        lambda s, unit: dist.MultivariateNormal(0.0, s * s * (1 + jnp.eye(7))).log_prob(
            unit * jnp.arange(7.0)
        ),
    ],
    ids=["Normal", "StudentT", "LogNormal", "MultivariateNormal", "large MultivariateNormal"],
)
def test_densities_derivatives_scale_with_the_unit(log_density):
    run = _derivatives(log_density)
    for s in UNITS:
        _, forward, reverse, hessian = map(float, run(s, s))
        assert_allclose([s * forward, s * reverse, s * s * hessian], run(1.0, 1.0)[1:], rtol=1e-3)


SHAPE, FULL = np.outer([1, 0.5], [1, 0.5]), np.array([[1, 0.6], [0.6, 2]])
PAIRS = np.array([[0.3, np.nan], [1.2, -0.4], [np.nan, np.nan], [0.1, 0.8], [-0.7, 0.2]])


def _matrices(p, xp):
    """A state of rank one, and noises that may be singular or zero, in any direction."""
    a, b, q, r = p
    shared = xp.outer(xp.array([b, 1]), xp.array([b, 1]))
    steps = {"A": xp.array([[a, 0.3], [0.1, 0.5]]), "Q": shared + q * FULL}
    return SHAPE, steps | {"C": np.array([[1, 0], [1, 1]]), "R": r * FULL + 0.3 * SHAPE}


def _in_units(law, mean, covariance, units):
    return law(mean * units, covariance * units[:, None] * units[None])


# The parameters are those of `_matrices`, and the unit of each element.
MIXED = smc.Model(
    lambda p, ctx: _in_units(dist.MultivariateNormal, jnp.zeros(2), SHAPE, p[1]),
    lambda p, x, ctx: _in_units(
        dist.MultivariateNormal,
        (step := _matrices(p[0], jnp)[1])["A"] @ (x / p[1]),
        step["Q"],
        p[1],
    ),
    lambda p, x, ctx: _in_units(
        dist.MultivariateNormal,
        (step := _matrices(p[0], jnp)[1])["C"] @ (x / p[1]),
        step["R"],
        p[1],
    ),
)
POINTS = [(0.8, 0.4, 0.5, 0.7), (0.8, 0.0, 0.0, 0.0), (0.8, 0.4, 0.0, 0.5)]
MIXED_UNITS = [(1, 1), (1e-12, 1e12), (1e12, 1e-12)]


def _mixed_exactly(p):
    first, step = _matrices(p, np)
    return joint_normal.condition(np.zeros(2), first, [step] * len(PAIRS), PAIRS)[0]


@pytest.mark.parametrize(
    ("model", "method"),
    [(MIXED, KALMAN), (_held_in_particles(MIXED), smc.ParticleFilter(2))],
    ids=["Kalman", "particles"],
)
def test_derivatives_with_singular_noise_and_mixed_units(model, method):
    run = _derivatives(
        lambda p, units: smc.log_likelihood(KEY, model, (p, units), PAIRS * units, method)
    )
    for point in POINTS:
        slopes, curvature = _differences(_mixed_exactly, point, 2e-5)
        for units in MIXED_UNITS:
            value, forward, reverse, hessian = run(np.float32(point), np.float32(units))
            jacobian = np.isfinite(PAIRS).sum(0) @ np.log(units)
            assert_allclose(value + jacobian, _mixed_exactly(point), atol=2e-4)
            assert_allclose([forward, reverse], [slopes, slopes], rtol=1e-3, atol=1e-3)
            assert_allclose(hessian, curvature, rtol=2e-3, atol=1e-2)


def test_the_smoothers_derivatives_with_singular_noise_and_mixed_units():
    def exact(p):
        # The first state is carried along unchanged, so the filter ends by smoothing it.
        first, step = _matrices(p, np)
        both = {name: np.pad(step[name], (0, 2)) for name in "AQ"}
        both |= {"C": np.pad(step["C"], ((0, 0), (0, 2))), "R": step["R"]}
        both["A"] = both["A"] + np.diag([0, 0, 1, 1])
        held = both | {"A": np.block([[step["A"], 0 * SHAPE], [np.eye(2), 0 * SHAPE]])}
        steps = [both, both, held, both, both]
        _, mean, cov = joint_normal.condition(np.zeros(4), np.pad(first, (0, 2)), steps, PAIRS)
        return np.append(mean[2:], np.diag(cov)[2:])

    def moments(p, units):
        out = smc.smooth(KEY, MIXED, (p, units), PAIRS * units, KALMAN)
        return (jnp.append(out.mean[1] / units, out.variance[1] * (1 / units) ** 2),) * 2

    run = jax.jit(jax.jacfwd(moments, has_aux=True))
    for point in POINTS:
        for units in MIXED_UNITS:
            slopes, found = run(np.float32(point), np.float32(units))
            assert_allclose(found, exact(point), atol=1e-4)
            wanted = _differences(exact, point)[0]
            assert_allclose(slopes.T, wanted, rtol=2e-3, atol=1e-3, err_msg=f"{point}, {units}")


def test_local_level_has_a_slope_at_a_variance_of_zero():
    def exact(p):
        step = {"A": np.eye(1), "Q": p[0] * np.eye(1), "C": np.eye(1), "R": p[1] * np.eye(1)}
        return joint_normal.condition(np.zeros(1), np.eye(1), [step] * 3, [1.0, 2, 4])[0]

    def found(p):
        params = {"level_variance": p[0], "observation_variance": p[1]}
        model = models.local_level(initial_variance=1.0)
        return smc.log_likelihood(KEY, model, params, [1.0, 2, 4], KALMAN)

    run = jax.jit(jax.grad(found))
    for point in ([0.0, 1.0], [2.0, 0.0]):
        assert_allclose(run(np.float32(point)), _differences(exact, point)[0], atol=1e-4)


# A level, a slope and eleven seasons. The parameters are their deviations and that of the noise.
SEASONAL = np.eye(13, k=-1)
SEASONAL[:3] = [[1, 1] + [0] * 11, [0, 1] + [0] * 11, [0, 0] + [-1] * 11]
AIRLINE = smc.Model(
    lambda p, ctx: dist.Normal(jnp.zeros(13), 1000.0),
    lambda p, x, ctx: dist.Normal(
        SEASONAL @ x, jnp.pad(jnp.array([p["level"], p["slope"], p["season"]]), (0, 10))
    ),
    lambda p, x, ctx: dist.Normal(x[0] + x[2], p["noise"]),
)
VARIANCES = {"level": 6.99438, "slope": 0.0, "season": 0.641256, "noise": 1.29528}
BEST = {name: variance**0.5 / 100 for name, variance in VARIANCES.items()}
PASSENGERS = np.log(air2_data)


def test_airline_likelihood():
    for unit, exact in ((1, 127.6196), (100, -475.7758)):
        params = {name: unit * value for name, value in BEST.items()}
        found = smc.log_likelihood(KEY, AIRLINE, params, unit * PASSENGERS, KALMAN)
        chex.assert_type(found, np.float32)
        assert_allclose(found, exact, atol=1e-3)


def test_airline_fit():
    start, positive = dict.fromkeys(BEST, 0.02) | {"slope": 0.0}, smc.Positive()
    rules = dict.fromkeys(["level", "season", "noise"], positive)
    found = smc.fit(KEY, AIRLINE, start, PASSENGERS, KALMAN, constraints=rules, fixed=["slope"])
    assert found.converged
    chex.assert_trees_all_close(found.params, BEST, rtol=5e-3)


def test_airline_smoother_and_paths():
    # Every state is linear in standard normal sources, whose posterior is a least-squares fit.
    count = len(PASSENGERS)
    loadings = [1000 * np.eye(13, 13 + 2 * count)]
    for t in range(1, count):
        loadings.append(SEASONAL @ loadings[-1])
        loadings[-1][[0, 2], [13 + 2 * t, 14 + 2 * t]] = BEST["level"], BEST["season"]
    loadings = np.array(loadings)
    design = np.vstack([(loadings[:, 0] + loadings[:, 2]) / BEST["noise"], np.eye(13 + 2 * count)])
    inverse = np.linalg.pinv(design)
    mean = loadings @ inverse[:, :count] @ PASSENGERS / BEST["noise"]
    spread = np.linalg.norm(loadings @ inverse, axis=-1)
    found = smc.smooth(KEY, AIRLINE, BEST, PASSENGERS, KALMAN, smoother=smoothers.Backward(2000))
    assert_allclose((found.mean - mean) / spread, 0, atol=0.01)
    assert_allclose(np.sqrt(found.variance), spread, rtol=0.005)
    # Five standard errors, for nearly 2,000 comparisons.
    assert_allclose(np.std(found.paths, 1), spread, rtol=5 / np.sqrt(2 * 2000))


def test_continuing_is_as_accurate_as_one_pass():
    whole = smc.filter(KEY, AIRLINE, BEST, PASSENGERS[:20], KALMAN).log_likelihood_increments
    state, _ = KALMAN.init(KEY, AIRLINE, BEST, PASSENGERS[0])
    for y in PASSENGERS[1:10]:
        state, _ = KALMAN.step(KEY, AIRLINE, BEST, pickle.loads(pickle.dumps(state)), y)
    rest = smc.filter(KEY, AIRLINE, BEST, PASSENGERS[10:20], KALMAN, state=state)
    assert_allclose(rest.log_likelihood_increments, whole[10:], atol=1e-3)
    first = smc.KalmanState(jnp.asarray(0), jnp.zeros(()), jnp.zeros(13), 1e6 * jnp.eye(13))
    built = smc.filter(KEY, AIRLINE, BEST, PASSENGERS[1:20], KALMAN, state=first)
    unseen = smc.filter(KEY, AIRLINE, BEST, np.append(np.nan, PASSENGERS[1:20]), KALMAN)
    assert_allclose(built.log_likelihood, unseen.log_likelihood, atol=1e-3)


def test_a_state_goes_on_from_the_covariance_that_it_shows():
    state, _ = KALMAN.init(KEY, SCALED, 1.0, 0.0)
    stored = pickle.loads(pickle.dumps(state))
    del vars(stored)["_root"]

    def value(covariance, state):
        state = dataclasses.replace(state, covariance=covariance.reshape(1, 1))
        return smc.filter(KEY, SCALED, 1.0, [3.0], KALMAN, state=state).log_likelihood

    for given in (state, stored):
        for variance in (state.covariance[0, 0], 0.0, 7.0):
            found, total = jax.value_and_grad(value)(jnp.asarray(variance), given), variance + 2
            exact = -(np.log(2 * np.pi * total) + 9 / total) / 2, (9 / total - 1) / total / 2
            assert_allclose(found, exact, rtol=1e-5)
    wide = dataclasses.replace(state, covariance=jnp.full((1, 1), 99.0))
    assert_allclose(smc.forecast(KEY, SCALED, 1.0, wide, 1, num_samples=4000).variance, 100, 0.1)


def test_a_late_dummy_raises_no_alarm():
    model = smc.Model(
        lambda p, ctx: dist.Normal(jnp.zeros(2), 1000.0),
        lambda p, x, ctx: dist.Normal(x, jnp.array([p[0], 0.0])),
        lambda p, x, ctx: dist.Normal(x[0] + ctx.inputs * x[1], p[1]),
    )
    rng, dummy = np.random.default_rng(0), 1.0 * (np.arange(100) >= 40)
    ys = rng.normal(0, 0.1, 100).cumsum() + 2 * dummy + rng.normal(0, 0.2, 100)
    found = smc.fit(KEY, model, jnp.ones(2), ys, KALMAN, inputs=dummy, constraints=smc.Positive())
    assert found.converged
    q, r = np.square(found.params)
    spread = 1e6 * (1 + np.outer(dummy, dummy)) + r * np.eye(100)
    spread += q * np.minimum.outer(np.arange(100), np.arange(100))
    exact = -(np.linalg.slogdet(2 * np.pi * spread)[1] + ys @ np.linalg.solve(spread, ys)) / 2
    assert_allclose(found.log_likelihood, exact, atol=1e-3)


def test_a_large_offset_is_named_where_it_costs_digits():
    model = smc.Model(
        lambda p, ctx: dist.Normal(p["offset"] + 10, 10**0.5),
        models.local_level().transition,
        models.local_level().observation,
    )

    def fit(offset):
        rules = models.local_level().constraints
        start = {"level_variance": 1.0, "observation_variance": 1.0, "offset": offset}
        ys = smc.datasets.nile() / 100 + offset
        return smc.fit(KEY, model, start, ys, KALMAN, constraints=rules, fixed=["offset"])

    for offset in (0.0, 1e4):
        assert_allclose(fit(offset).standard_errors["level_variance"], 0.128, rtol=0.05)
    for offset in (6e4, 1e6):
        with pytest.warns(smc.FilterWarning, match="float64") as caught:
            assert not fit(offset).converged
        assert "offset" in str(caught[-1].message)
