import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smcjax as smc
from smcjax import dist
from smcjax._model.data import as_series
from smcjax._plan.choice import AnyParticles
from smcjax._plan.traits import traits_of
from tests.support.data import reference_table
from tests.support.fitting import (
    AR,
    AR_START,
    KEY,
    NILE_MAXIMUM,
    NILE_MODEL,
    NILE_START,
    Killed,
    ar_maximum,
    ar_series,
    kalman,
    kill_after,
    nile_log_likelihood,
    vector,
)

pytestmark = pytest.mark.optimized

NILE = smc.datasets.nile()
NILE_ERRORS = [1280, 3146]
YS = ar_series(150).copy()
YS[[3, 40, 41]] = np.nan


def fit_nile(start=NILE_START, ys=NILE, **options):
    return smc.fit(KEY, NILE_MODEL, start, ys, smc.Kalman(), **options)


@pytest.mark.parametrize("start", [(100, 100), (1, 1), (1e-4, 1e-4), (1, 1e-4), (1e8, 1e9)])
@pytest.mark.core
def test_an_exact_method_finds_the_exact_maximum(start):
    found = fit_nile(dict(zip(NILE_START, map(float, start), strict=True)))
    assert found.converged and found.log_likelihood_error == 0
    np.testing.assert_allclose(vector(found.params), [1469, 15099], rtol=2e-3)
    np.testing.assert_allclose(vector(found.standard_errors), NILE_ERRORS, rtol=5e-3)
    assert found.log_likelihood == pytest.approx(NILE_MAXIMUM, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.core
def test_a_particle_filter_of_open_size_fits_nile(seed):
    found = smc.fit(jax.random.key(seed), NILE_MODEL, NILE_START, NILE, AnyParticles())
    assert found.converged
    assert nile_log_likelihood(**found.params) > NILE_MAXIMUM - 0.03
    np.testing.assert_allclose(vector(found.standard_errors), NILE_ERRORS, rtol=0.2)
    assert abs(found.log_likelihood - NILE_MAXIMUM) < 4 * found.log_likelihood_error < 1


def test_a_discrete_state_is_fitted_through_the_particle_filter():
    def leaving(p):
        return jnp.array([1 - p["stay"][0], 1 - p["stay"][1]])

    model = smc.Model(
        lambda p, ctx: dist.Bernoulli(leaving(p)[0] / leaving(p).sum()),
        lambda p, x, ctx: dist.Bernoulli(jnp.where(x == 1, p["stay"][1], leaving(p)[0])),
        lambda p, x, ctx: dist.Normal(p["mean"][x], p["scale"]),
        constraints={"stay": smc.Interval(0, 1), "scale": smc.Positive()},
    )
    start = {"mean": np.array([3.0, 7.0]), "scale": 2.0, "stay": np.array([0.8, 0.8])}
    found = smc.fit(KEY, model, start, reference_table("fedfunds")["fedfunds"])
    stata = [3.70877, 9.556793, 2.107562, 0.9820939, 1 - 0.0503587]
    assert found.converged
    assert np.abs((vector(found.params) - stata) / vector(found.standard_errors)).max() < 0.2


def test_a_state_without_noise_is_differentiated_through_its_draws():
    model = smc.Model(
        lambda p, ctx: dist.Normal(0.0, 1.0),
        lambda p, x, ctx: dist.Normal(p["a"] * x, p["s"]),
        lambda p, x, ctx: dist.Normal(x, 0.5),
    )
    ys = 1.5 * 0.9 ** np.arange(20) + 0.5 * np.random.default_rng(0).normal(size=20)
    grid = np.linspace(0.5, 1.1, 6001)
    found = smc.fit(KEY, model, {"a": 0.7, "s": 0.0}, ys, smc.ParticleFilter(256), fixed="s")
    assert found.converged and found.standard_errors["s"] == 0 and found.names == ("a",)
    best = grid[kalman(ys, grid, 0.0, 0.25).argmax()]
    assert abs(found.params["a"] - best) < 0.2 * found.standard_errors["a"]


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.adam(0.05), optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau())],
)
def test_missing_data_and_any_optimizer(optimizer):
    found = smc.fit(KEY, AR, AR_START, YS, smc.Kalman(), optimizer=optimizer)
    best, errors = ar_maximum(YS)
    assert found.converged
    np.testing.assert_allclose((vector(found.params) - best) / errors, 0, atol=0.005)
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), errors, rtol=0.01)


def test_an_optimizer_with_a_line_search():
    found = fit_nile(dict.fromkeys(NILE_START, 5000.0), optimizer=optax.lbfgs())
    assert found.converged and found.log_likelihood == pytest.approx(NILE_MAXIMUM, abs=1e-3)


@pytest.mark.parametrize("rate", [1e-7, 10.0])
def test_a_bad_learning_rate_is_survived_and_reported(rate):
    with pytest.warns(smc.FilterWarning, match="Not converged in"):
        found = smc.fit(
            KEY, AR, AR_START, YS, smc.Kalman(), optimizer=optax.sgd(rate), max_steps=90
        )
    assert not found.converged and np.isfinite(found.log_likelihood)
    assert np.isnan(vector(found.standard_errors)).all()


def test_a_maximum_on_the_boundary_is_reported():
    white = np.tile([1.0, -1.0], 50).astype(NILE.dtype)
    with pytest.warns(
        smc.FilterWarning, match="^The maximum was found, on the boundary.* level_variance,"
    ):
        found = fit_nile(ys=white)
    assert not found.converged and found.params["level_variance"] < 1e-4
    assert np.isnan(found.standard_errors["level_variance"])
    assert found.params["observation_variance"] == pytest.approx(100 / 99, rel=1e-3)
    assert found.standard_errors["observation_variance"] == pytest.approx(0.1436, rel=0.01)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    model = smc.Model(
        AR.initial, lambda p, x, ctx: dist.Normal(p["a"] * p["b"] * x, p["s"]), AR.observation
    )
    start = AR_START | {"b": 1.0, "unused": 3.0}
    with pytest.warns(smc.FilterWarning, match="do not determine a, b, unused here"):
        found = smc.fit(KEY, model, start, YS, smc.Kalman(), constraints=AR.constraints)
    assert not found.converged and np.isnan(found.covariance).all()
    assert found.params["a"] * found.params["b"] == pytest.approx(ar_maximum(YS)[0][0], abs=0.005)


def test_many_parameters_are_fitted_without_standard_errors(tmp_path, monkeypatch):
    import equinox

    layer = equinox.nn.MLP(1, 100, 0, 0, key=KEY)
    model = smc.Model(
        lambda p, ctx: dist.Normal(0.0, 0.01),
        lambda p, x, ctx: dist.Normal(0.0, 0.01),
        lambda p, x, ctx: dist.Normal(x + p(ctx.inputs), 1.0),
    )
    random = np.random.default_rng(0)
    inputs, ys = random.normal(size=(20, 1)), random.normal(size=(20, 100))
    arguments = KEY, model, layer, ys, smc.ParticleFilter(16)
    found = smc.fit(*arguments, inputs=inputs)
    assert found.converged and "Standard errors are not computed" in found.message
    best = np.linalg.lstsq(np.column_stack([inputs, np.ones(20)]), ys)[0]
    np.testing.assert_allclose(vector(found.params.layers), best.ravel(), atol=0.02)
    assert "and 160 more" in repr(found) and found.covariance is None

    checkpoint = smc.batch.Checkpoint(tmp_path, every_seconds=0)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        kill_after(patch, 70)
        smc.fit(*arguments, inputs=inputs, checkpoint=checkpoint)
    resumed = smc.fit(*arguments, inputs=inputs, checkpoint=checkpoint)
    chex.assert_trees_all_equal(resumed.params.layers, found.params.layers)


def test_a_resumed_fit_ends_exactly_as_an_unbroken_one(tmp_path, monkeypatch):
    whole = smc.fit(KEY, NILE_MODEL, NILE_START, NILE, AnyParticles())
    checkpoint = smc.batch.Checkpoint(tmp_path, every_seconds=0)
    for calls in (3, 12, whole.num_steps - 2):
        with monkeypatch.context() as patch, pytest.raises(Killed):
            kill_after(patch, calls)
            smc.fit(KEY, NILE_MODEL, NILE_START, NILE, AnyParticles(), checkpoint=checkpoint)
    computed, convert = [], smc._fit.objective.as_evaluation
    monkeypatch.setattr(
        smc._fit.objective,
        "as_evaluation",
        lambda *a: computed.append(1) or convert(*a),
    )
    resumed = smc.fit(KEY, NILE_MODEL, NILE_START, NILE, AnyParticles(), checkpoint=checkpoint)
    chex.assert_trees_all_equal(resumed, whole)
    assert len(computed) == 2
    with pytest.raises(ValueError, match="different `ys`"):
        smc.fit(KEY, NILE_MODEL, NILE_START, NILE + 1, AnyParticles(), checkpoint=checkpoint)


def test_new_data_and_a_new_start_compile_nothing(caplog):
    first = fit_nile()
    with jax.log_compiles():
        second = fit_nile(first.params, NILE[::-1])
    assert "Compiling" not in caplog.text
    chex.assert_trees_all_equal_shapes_and_dtypes(
        first.params, second.params, second.standard_errors
    )


def test_the_result_reads_as_a_table(capsys, tmp_path):
    found = fit_nile(progress=True)
    assert "fit:" in capsys.readouterr().err
    assert "level_variance" in repr(found) and "Converged" in found._repr_html_()
    assert found.to_dataframe().loc["level_variance", "standard_error"] == pytest.approx(
        1280, abs=5
    )
    trace = found.trace.to_dataframe()
    assert trace["params.level_variance"].iloc[[0, -1]].tolist() == pytest.approx([100, 1469], 2e-3)
    smc.batch.save(tmp_path / "fit.zip", found)
    assert repr(smc.batch.load(tmp_path / "fit.zip")) == repr(found)
    fit_nile()
    assert not capsys.readouterr().err


def test_mistakes_are_explained():
    with pytest.raises(ValueError, match=r"not finite at the starting.*step 7.*outlier"):
        fit_nile(ys=np.where(np.arange(100) == 7, np.inf, NILE).astype(NILE.dtype))
    with pytest.raises(ValueError, match="strictly inside Positive"):
        fit_nile(NILE_START | {"level_variance": 0.0})
    with pytest.raises(TypeError, match="optax optimiser"):
        fit_nile(optimizer=optax.adam)
    with pytest.raises(TypeError, match="cannot run under"):
        jax.jit(fit_nile)(NILE_START)
    coin = smc.Model(
        AR.initial,
        lambda p, x, ctx: dist.Simulator(lambda key: x + jax.random.bernoulli(key, p["a"])),
        AR.observation,
    )
    with pytest.raises(smc.GradientError, match="iterated_filtering"):
        smc.fit(KEY, coin, AR_START, YS, smc.ParticleFilter(8, gradient=smc.gradients.Pathwise()))


def test_a_threshold_on_the_state_rules_out_the_pathwise_mix():
    def smooth(transition=AR.transition, observation=AR.observation):
        return traits_of(
            smc.Model(AR.initial, transition, observation), AR_START, as_series(YS)
        ).smooth

    assert smooth() and smooth(observation=lambda p, x, ctx: dist.Normal(0.0, jnp.exp(x)))
    assert not smooth(lambda p, x, ctx: dist.Normal(jnp.where(x > 0, p["a"], 0.0), 1.0))
    assert not smooth(observation=lambda p, x, ctx: dist.Normal(jnp.floor(x), 1.0))
    assert not smooth(observation=lambda p, x, ctx: dist.LogDensity(lambda y: -1.0 * (y > x)))
    assert not smooth(observation=lambda p, x, ctx: dist.Uniform(x - 9, x + 9))

    class Switched(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value + jnp.where(self.loc > 0, 1.0, 0.0))

    assert not smooth(observation=lambda p, x, ctx: Switched(x))
    assert not smooth(lambda p, x, ctx: Switched(x))
