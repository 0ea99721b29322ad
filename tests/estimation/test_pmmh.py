"""Particle marginal Metropolis-Hastings."""

import chex
import jax
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist
from smcjax.estimation import pmmh
from smcjax.estimation._bayes import pmmh_chains as sampler
from smcjax.estimation._bayes.chains import mixing
from tests.support import posteriors

pytestmark = pytest.mark.optimized

KEY = jax.random.key(0)


def run_sine(prior=None, ys=None, **options):
    problem = posteriors.sine(30)
    ys = problem.ys if ys is None else ys
    return pmmh(KEY, problem.model, prior or problem.prior, ys, num_samples=800, **options)


@pytest.fixture(scope="module")
def chains():
    return run_sine()


def test_the_default_filter_gives_the_exact_posterior(chains):
    shift, spread = posteriors.sine(30).errors(chains)
    assert shift < 0.1 and spread < 0.08
    chex.assert_shape([chains.samples["scale"], chains.log_weights], (3200,))
    assert "r_hat" in repr(chains) and "scale" not in repr(chains)
    assert list(chains.to_dataframe()) == ["phi", "scale", "log_weight"]


def test_a_refused_proposal_leaves_the_estimate_of_the_likelihood_as_it_was(chains):
    stayed = np.diff(np.reshape(chains.samples["phi"], (4, -1))) == 0
    assert (np.diff(np.reshape(chains.log_likelihoods, (4, -1)))[stayed] == 0).all()
    np.testing.assert_allclose(1 - stayed.mean(1), chains.acceptance_rate, atol=0.003)


def test_arviz_agrees(chains):
    arviz = pytest.importorskip("arviz")
    data = chains.to_arviz()
    chex.assert_shape(data.posterior["phi"].values, (4, 800))
    assert "scale" not in data.posterior
    assert float(arviz.rhat(data)["phi"]) < 1.02
    ess = mixing(np.asarray(data.posterior["phi"]))[1]
    assert ess == pytest.approx(float(arviz.ess(data)["phi"]), rel=0.15)


def test_an_interrupted_run_resumes_exactly(chains, tmp_path, monkeypatch):
    advance, stops = sampler._advance, []

    def interrupted(key, target, state, stop, *rest, **options):
        stops.append(stop)
        if len(stops) == 12:
            raise KeyboardInterrupt
        return advance(key, target, state, stop, *rest, **options)

    monkeypatch.setattr(sampler, "_advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run_sine(checkpoint=smc.batch.Checkpoint(tmp_path, every_seconds=0))
    resumed = run_sine(checkpoint=tmp_path)
    assert stops[12] == stops[11]
    np.testing.assert_array_equal(resumed.samples["phi"], chains.samples["phi"])
    with pytest.raises(ValueError, match="different `prior`"):
        run_sine({"phi": dist.Normal(0.0, 1.0), "scale": 1.0}, checkpoint=tmp_path)


def test_a_diffuse_prior_on_positive_parameters():
    problem = posteriors.nile(width=8.0)
    result = pmmh(KEY, problem.model, problem.prior, problem.ys, smc.Kalman())
    shift, spread = problem.errors(result)
    assert shift < 0.1 and spread < 0.1


def test_failures_are_reported():
    with pytest.raises(ValueError, match="1024 gave a log-likelihood of NaN"):
        run_sine({"phi": dist.Normal(0.5, 0.1), "scale": -1.0})
    # The sign of φ cannot be told, and short chains seldom cross between the two modes.
    problem, prior = posteriors.sine(30), {"phi": dist.Normal(0.0, 100.0), "scale": 1.0}
    with pytest.warns(smc.FilterWarning, match="have not mixed"):
        pmmh(KEY, problem.model, prior, 1e3 * problem.ys, num_samples=12, num_warmup=0)
    with pytest.raises(TypeError, match="cannot be called under jit"):
        jax.jit(lambda ys: run_sine(ys=ys))(np.zeros(3))


def test_mixing_sees_correlation_and_disagreement():
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    assert mixing(noise) == pytest.approx((1, 4000), rel=0.1)
    assert mixing(np.repeat(noise, 5, axis=1))[1] == pytest.approx(4000, rel=0.15)
    assert mixing(noise + np.arange(4)[:, None])[0] > 1.3
