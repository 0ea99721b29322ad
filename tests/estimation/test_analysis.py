"""What follows a fit: intervals, criteria, derived quantities and comparisons."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import smcjax as smc
from benchmarks.problems import panels, posteriors
from smcjax import batch, dist
from smcjax._fit.approximation import Approximation
from smcjax._likelihood.natural import element_table

KEY, LEVEL, NILE = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
Z = stats.norm.ppf(0.975)


def nile_fit(ys=NILE, **options):
    return smc.fit(KEY, LEVEL, LEVEL.start(NILE), ys, **options)


@pytest.fixture(scope="module")
def moving():
    return nile_fit()


@pytest.fixture(scope="module")
def still():
    return nile_fit(fixed={"level_variance": 0.0})


def test_the_criteria_count_free_parameters_and_observed_values(moving, still):
    assert moving.aic == pytest.approx(4 - 2 * moving.log_likelihood)
    assert still.bic == pytest.approx(np.log(100) - 2 * still.log_likelihood)
    gappy = nile_fit(np.where(np.arange(100) < 10, np.nan, NILE), mask=np.arange(100) < 95)
    assert gappy.bic - gappy.aic == pytest.approx(2 * np.log(85) - 4, abs=1e-3)


def test_the_interval_of_a_variance_is_normal_in_its_logarithm(moving, still):
    table = moving.to_dataframe()
    factor = np.exp(Z * table.standard_error / table.estimate)
    assert_allclose(table[["lower", "upper"]].T, [table.estimate / factor, table.estimate * factor])
    assert "95% interval" in repr(moving)
    assert still.to_dataframe().loc["level_variance", ["lower", "upper"]].isna().all()


def approximation(params, covariance, constraint):
    return Approximation(params, tuple(element_table(params)), covariance, ((0, constraint),))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(-0.999, 2.999), st.floats(1e-4, 10))
def test_an_interval_stays_in_its_range(value, error):
    value = float(np.float32(value))
    found = approximation({"a": value}, None, smc.Interval(-1, 3)).intervals(np.array([error]))
    share = (value + 1) / 4
    logits = special.logit(share) + np.array([-Z, Z]) * error / (4 * share * (1 - share))
    assert_allclose(found[:, 0], 4 * special.expit(logits) - 1, atol=1e-6)
    below = approximation({"a": value}, None, smc.Interval(-np.inf, 3)).intervals(np.array([error]))
    assert below[0, 0] < value < below[1, 0] <= 3


@pytest.mark.parametrize(
    ("value", "constraint", "count"),
    [
        ([[0.2, 0.3, 0.5], [0.5, 0.4, 0.1]], smc.Simplex(), 4),
        ([[2.0, 0.5], [0.5, 1.0]], smc.PositiveDefinite(), 3),
    ],
)
def test_draws_keep_a_joint_constraint_and_the_covariance(value, constraint, count):
    value = jnp.array(value)
    slopes = jax.jacfwd(constraint._from_free)(constraint._to_free(value)).reshape(value.size, -1)
    found = approximation({"a": value}, 1e-4 * slopes @ slopes.T, constraint)
    draws = np.asarray(found.draws(np.random.default_rng(0), 20_000).params["a"])
    assert found.num_free == count and constraint._holds(draws)
    # A covariance from 10,000 pairs has an error of 1.4%.
    exact = 1e-4 * slopes @ slopes.T
    assert_allclose(np.cov(draws.reshape(len(draws), -1).T), exact, atol=0.06 * exact.max())


def test_derive_is_the_delta_method_for_any_pytree(moving):
    found = moving.derive(
        lambda p: {"sum": sum(p.values()), "logs": [jnp.log(v) for v in p.values()], "k": 2}
    )
    assert found.standard_error["sum"] == pytest.approx(
        float(moving.covariance.sum()) ** 0.5, rel=1e-4
    )
    ratios = [moving.standard_errors[name] / value for name, value in moving.params.items()]
    assert_allclose(found.standard_error["logs"], ratios, rtol=1e-4)
    assert found.to_dataframe().loc["k"].tolist() == [2, 0]
    assert "value" in repr(moving.derive(lambda p: p["level_variance"]))
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        moving.derive(lambda p: np.log(p["level_variance"]))


def test_only_what_rests_on_a_boundary_lacks_an_error():
    ys = np.resize([1.0, -1.0, 0.5], 100)
    with pytest.warns(smc.FilterWarning, match="boundary"):
        found = smc.fit(KEY, LEVEL, LEVEL.start(ys), ys)
    errors = found.derive(lambda p: (2 * p["observation_variance"], sum(p.values()))).standard_error
    assert errors[0] == pytest.approx(2 * found.standard_errors["observation_variance"])
    assert np.isnan(errors[1])
    assert (
        "boundary" in smc.compare([found, nile_fit(ys, fixed={"level_variance": 0.0})]).cautions[0]
    )


def test_a_large_panel_derives_without_a_dense_covariance():
    ys, start = panels.gompertz(510)
    found = smc.fit(KEY, panels.GOMPERTZ, start, smc.Panel(ys, per_series=["tau"]), smc.Kalman())
    weights = np.random.default_rng(0).normal(size=len(found.names))
    derived = found.derive(lambda p: jax.flatten_util.ravel_pytree(p)[0] @ weights)
    exact = weights @ np.asarray(found.covariance) @ weights
    assert derived.standard_error == pytest.approx(exact**0.5, rel=1e-3)
    assert found.aic == pytest.approx(2 * 512 - 2 * found.log_likelihood)
    one = found.series(3)
    assert one.bic == pytest.approx(3 * np.log(50) - 2 * float(one.log_likelihood), rel=1e-5)


def test_the_great_tits_have_their_reference_values():
    gompertz, ys = posteriors.parus().model, smc.datasets.parus()
    walk = smc.Model(
        lambda p, ctx: dist.Normal(np.log(150), p["sigma"]),
        lambda p, x, ctx: dist.Normal(x, p["sigma"]),
        gompertz.observation,
    )
    options = {"constraints": smc.Positive()}
    fit = smc.fit(KEY, gompertz, {"r": 1.0, "K": 100.0, "sigma": 0.5}, ys, **options)
    simple = smc.fit(KEY, walk, {"sigma": 0.5}, ys, **options)
    found = smc.compare({"walk": simple, "gompertz": fit}, nested=True)
    assert found.best == "gompertz" and found.statistic[1] == pytest.approx(15.22, abs=0.03)
    assert 0 < found.statistic_error[1] < 0.01 and "end of its range" in found.cautions[0]
    spread = fit.derive(lambda p: p["sigma"] / jnp.sqrt(1 - jnp.exp(-2 * p["r"])))
    # The fit's goals are 0.05 standard errors, and 4% in those.
    assert spread.value == pytest.approx(0.2444, abs=0.002)
    assert spread.standard_error == pytest.approx(0.0365, rel=0.04)


def test_a_test_between_exact_fits(still, moving):
    found = smc.compare({"still": still, "moving": moving}, nested=True)
    gain = 2 * float(moving.log_likelihood - still.log_likelihood)
    assert_allclose(found.difference, [gain - 2, 0], atol=1e-3)
    assert found.p_value[1] == pytest.approx(stats.chi2.sf(gain, 1), rel=1e-3)
    assert not found.difference_error.any() and len(found.cautions) == 1
    assert found.to_dataframe().loc["moving", "num_parameters"] == 2
    inside = smc.compare([nile_fit(fixed={"level_variance": 500.0}), moving], nested=True)
    assert inside.cautions == () and inside.statistic is not None
    assert smc.compare([still, moving]).statistic is None


def test_noise_and_a_missed_maximum_are_told(still, moving):
    noisy = still._replace(
        log_likelihood=moving.log_likelihood - 1.8, log_likelihood_error=jnp.array(0.5)
    )
    cautions = smc.compare({"small": noisy, "large": moving}, nested=True).cautions
    assert sum("Monte Carlo error" in caution for caution in cautions) == 2
    short = moving._replace(log_likelihood=still.log_likelihood - 1, converged=False)
    cautions = " ".join(smc.compare([still, short], nested=True).cautions)
    assert "has not converged" in cautions and "fits worse" in cautions


def test_other_data_are_refused_but_not_another_form_of_the_same(moving):
    for other in (NILE[:-1], NILE[::-1], np.where(np.arange(100) == 7, np.nan, NILE)):
        with pytest.raises(ValueError, match="different data"):
            smc.compare([moving, nile_fit(other)])
    same = nile_fit(smc.datasets.nile(as_pandas=True).astype(int))
    assert smc.compare([moving, pickle.loads(pickle.dumps(same))]).cautions == ()
    for wrong in (moving, [moving], [moving, moving.params]):
        with pytest.raises(TypeError, match="compare takes"):
            smc.compare(wrong)
    with pytest.raises(ValueError, match="more parameters than the one before"):
        smc.compare([moving, moving], nested=True)


def test_posteriors_are_compared_by_their_evidence():
    priors = {scale: dist.LogNormal(scale, 1.0) for scale in (3.0, 7.0)}
    grid = np.linspace(-3, 12, 300)
    params = {"level_variance": np.exp(grid), "observation_variance": np.full(300, 1.5e4)}
    values = jax.vmap(lambda p: smc.log_likelihood(KEY, LEVEL, p, NILE))(params)
    exact = [special.logsumexp(values + stats.norm.logpdf(grid, scale)) for scale in priors]
    found = smc.compare(
        {
            scale: smc.posterior(
                KEY, LEVEL, {"level_variance": law, "observation_variance": 1.5e4}, NILE
            )
            for scale, law in priors.items()
        }
    )
    assert found.best == 7.0 and 0 < found.difference_error[0] < 0.05
    assert abs(found.difference[0] - (exact[1] - exact[0])) < 4 * found.difference_error[0]
    assert found.probability[1] == pytest.approx(special.expit(found.difference[0]))


@pytest.mark.skipif(jax.config.jax_enable_x64, reason="that fit was in float32")
def test_a_fit_from_the_last_release_serves_as_far_as_it_can():
    path = Path(__file__).parents[1] / "batch/fixtures/format_1_b5efd2d/results.zip"
    old = batch.load(path)["twisted_fit"]
    assert old.aic == pytest.approx(2 * len(old.names) - 2 * old.log_likelihood)
    assert np.isnan(old.bic) and "could not be checked" in smc.compare([old, old]).cautions[0]
    errors = jax.tree.leaves(old.derive(lambda p: p).standard_error)
    assert_allclose(errors, jax.tree.leaves(old.standard_errors), rtol=1e-5)
