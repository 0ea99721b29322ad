"""`posterior` against quadrature, on the shapes that mislead samplers.

With 1,000 effective draws a mean has an error of 0.03 standard deviations, and a standard deviation
one of 2.2%. The tolerances are four of those.
"""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import smcjax as smc
from benchmarks.problems import calibration
from benchmarks.problems.panels import AUTOREGRESSION, autoregressions, kalman, without_state
from smcjax import dist
from smcjax._optimize import stopping
from smcjax.estimation._posterior import density, importance
from smcjax.estimation._posterior.mixture import fit_mixture
from smcjax.estimation._posterior.weights import flattened, normalized, pareto_shape, worth

pytestmark = pytest.mark.optimized

KEY = jax.random.key(0)
YS = autoregressions(np.full(1, 0.7), 1.0, 0.3, 40)[0]
PRIOR = {"a": dist.Uniform(-1, 1), "sigma": dist.HalfNormal(2.0), "tau": dist.Exponential(1.0)}
quick = settings(max_examples=20, deadline=None, derandomize=True)


def middles(low, high, count=80):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def assert_moments(draws, values, log_weights):
    weights = special.softmax(log_weights)
    mean = np.sum(weights * values)
    deviation = np.sum(weights * (values - mean) ** 2) ** 0.5
    draws = np.asarray(draws, float)
    assert abs(draws.mean() - mean) < 0.125 * deviation
    assert draws.std() == pytest.approx(deviation, rel=0.09)


def assert_is_the_autoregressions(found):
    """The noise has its mass against zero, and trades off against the state's."""
    a, sigma, tau = np.ix_(middles(-1, 1), middles(0, 2), middles(0, 2))
    logs = kalman(YS, a, sigma, tau) + np.log(0.5) + stats.halfnorm.logpdf(sigma, scale=2) - tau
    assert found.converged and found.ess >= 1000
    for name, values in {"a": a, "sigma": sigma, "tau": tau}.items():
        assert_moments(found.samples[name], values, logs)
    return special.logsumexp(logs) + 3 * np.log(2 / 80)


def test_mass_against_a_boundary_and_a_parameter_that_the_data_do_not_inform():
    found = smc.posterior(KEY, AUTOREGRESSION, PRIOR | {"unused": dist.Gamma(2.0, 4.0)}, YS)
    evidence = assert_is_the_autoregressions(found)
    assert abs(found.log_evidence - evidence) < 4 * found.log_evidence_error < 0.12
    assert_moments(found.samples["unused"], x := middles(0, 6, 600), np.log(x) - 4 * x)
    assert [step for step, _ in found.plan.steps] == [
        "Kalman()",
        "adaptation",
        "importance sampling",
    ]


SIMULATED = smc.Model(
    AUTOREGRESSION.initial,
    lambda p, x, ctx: dist.Simulator(AUTOREGRESSION.transition(p, x, ctx).sample),
    AUTOREGRESSION.observation,
)


@pytest.mark.parametrize("by_chains", [False, True])
def test_a_simulator_gets_the_particles_that_it_needs(by_chains, monkeypatch):
    monkeypatch.setattr(importance, "_POOR", 1.0 if by_chains else importance._POOR)
    found = smc.posterior(KEY, SIMULATED, PRIOR | {"sigma": 1.0, "tau": 0.15}, YS[:20])
    assert_moments(found.samples["a"], a := middles(-1, 1), kalman(YS[:20], a, 1.0, 0.15))
    assert found.converged and found.method.num_particles > 256
    assert ("Metropolis-Hastings" in dict(found.plan.steps)) == by_chains


def test_hamiltonian_chains_take_over_from_a_proposal_that_fails(monkeypatch):
    monkeypatch.setattr(importance, "_POOR", 1.0)
    found = smc.posterior(KEY, AUTOREGRESSION, PRIOR | {"tau": 0.3}, YS)
    a, sigma = np.ix_(middles(-1, 1), middles(0, 2))
    assert_moments(found.samples["a"], a + 0 * sigma, kalman(YS, a, sigma, 0.3) - sigma**2 / 8)
    assert found.converged and found.log_evidence is None
    assert found.to_arviz().posterior["a"].shape[0] == 8


REGRESSION = without_state(
    lambda p, x, ctx: dist.Normal(ctx.inputs @ p["beta"] + p["root"] ** 2, 1.0)
)


def regression(size):
    rng = np.random.default_rng(0)
    inputs = (rng.normal(size=(60, size)) + rng.normal(size=(60, 1))) * np.logspace(-1, 1, size)
    return rng.normal(size=60) + 9, inputs


def test_two_distant_modes_get_their_shares():
    ys, inputs = regression(1)
    prior = {"beta": np.zeros(1), "root": dist.Normal(1.0, 2.0)}
    found = smc.posterior(KEY, REGRESSION, prior, ys, inputs=inputs)
    x = middles(-4, 4, 4000)
    logs = stats.norm.logpdf(ys, x[:, None] ** 2).sum(1) + stats.norm.logpdf(x, 1, 2)
    assert found.converged
    assert_moments(found.samples["root"], x, logs)
    assert float(found.log_evidence) == pytest.approx(
        special.logsumexp(logs) + np.log(0.002), abs=0.1
    )


def test_many_parameters_are_right_and_a_second_mode_among_them_is_reported():
    ys, inputs = regression(20)
    prior = {"beta": dist.Normal(np.zeros(20), 3.0), "root": 3.0}
    found = smc.posterior(KEY, REGRESSION, prior, ys, inputs=inputs)
    covariance = np.linalg.inv(inputs.T @ inputs + np.eye(20) / 9)
    draws, deviations = np.asarray(found.samples["beta"]), np.diag(covariance) ** 0.5
    assert found.converged and "Hamiltonian Monte Carlo" in dict(found.plan.steps)
    assert_allclose((draws.mean(0) - covariance @ inputs.T @ (ys - 9)) / deviations, 0, atol=0.125)
    assert_allclose(draws.std(0), deviations, rtol=0.09)
    with pytest.warns(smc.FilterWarning, match="the chains disagree.* for root"):
        split = smc.posterior(
            KEY, REGRESSION, prior | {"root": dist.Normal(0.0, 3.0)}, ys, inputs=inputs
        )
    assert not split.converged


SCHOOLS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])


def schools(ys, noise):
    def prior(p):
        top = dist.Normal(0.0, 5.0).log_prob(p["mu"]) + dist.HalfNormal(10.0).log_prob(p["tau"])
        return top + dist.Normal(p["mu"], p["tau"]).log_prob(p["own"])

    model = without_state(lambda p, x, ctx: dist.Normal(p["own"], ctx.inputs))
    panel = smc.Panel(ys[:, None], np.full((len(ys), 1), noise), per_series="own")
    options = {"start": {"mu": 0.0, "tau": 5.0, "own": ys}, "constraints": {"tau": smc.Positive()}}
    return smc.posterior(KEY, model, prior, panel, **options)


@pytest.mark.parametrize("groups", [2, 8])
def test_a_funnel_under_a_joint_prior_is_reported(groups):
    with pytest.warns(smc.FilterWarning, match="funnel.* times standard normals"):
        assert not schools(SCHOOLS[:groups], 12.0).converged


def test_a_hierarchical_prior_is_right_where_the_data_rule_out_its_neck():
    found = schools(SCHOOLS, 3.0)
    mu, log_tau = np.ix_(middles(-20, 25, 200), middles(-12, 4.5, 400))
    logs = stats.norm.logpdf(SCHOOLS, mu[..., None], np.hypot(3, np.exp(log_tau))[..., None]).sum(2)
    logs += stats.norm.logpdf(mu, 0, 5) + stats.halfnorm.logpdf(np.exp(log_tau), scale=10) + log_tau
    assert found.converged and found.log_evidence is not None
    assert_moments(np.log(found.samples["tau"]), log_tau, logs)
    assert_moments(found.samples["mu"], mu, logs)


def test_ranks_are_calibrated_on_counts():
    """The twisted filter serves this model."""
    ranks = calibration.ranks(KEY, 40, ess=200)
    assert min(calibration.p_values(ranks)) > 0.001


def test_a_run_resumes_after_ctrl_c_or_its_deadline_and_is_saved(tmp_path, monkeypatch):
    def run(**options):
        return smc.posterior(KEY, AUTOREGRESSION, PRIOR, YS, **options)

    whole, computed, calls = run(), density.Density._computed, []

    def interrupted(self, *call):
        calls.append(self.runs)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return computed(self, *call)

    with pytest.warns(smc.FilterWarning, match="max_seconds ran out.* too wide"):
        assert not run(max_seconds=1e-3, checkpoint=tmp_path).converged
    monkeypatch.setattr(stopping, "GRACE_SECONDS", 0)
    monkeypatch.setattr(density.Density, "_computed", interrupted)
    with pytest.warns(smc.FilterWarning, match="interrupted"):
        assert not run(checkpoint=tmp_path).converged
    resumed = run(checkpoint=tmp_path)
    assert calls[0] > 0 and calls[4] == calls[3]
    assert (resumed.samples["a"] == whole.samples["a"]).all()
    with pytest.raises(ValueError, match="different `prior`"):
        smc.posterior(KEY, AUTOREGRESSION, PRIOR | {"tau": 1.0}, YS, checkpoint=tmp_path)
    smc.batch.save(tmp_path / "post.zip", whole)
    for again in (smc.batch.load(tmp_path / "post.zip"), pickle.loads(pickle.dumps(whole))):
        assert repr(again) == repr(whole) and again.plan == whole.plan
    assert whole.to_arviz().posterior["a"].shape == (1, np.ceil(whole.ess))
    assert list(whole.to_dataframe()) == ["a", "sigma", "tau", "log_weight"]
    axes = smc.plot.posterior(whole)
    assert [each.get_visible() for each in axes] == np.tri(3, dtype=bool).ravel().tolist()
    assert (axes[6].get_xlabel(), axes[6].get_ylabel()) == ("a", "tau")
    assert smc.plot.posterior(whole, parts="tau", pairs=False).get_xlabel() == "tau"


def test_mistakes_are_named():
    def run(prior, ys=YS, **options):
        return smc.posterior(KEY, AUTOREGRESSION, prior, ys, **options)

    with pytest.raises(TypeError, match="Pass plausible ones as start="):
        run(lambda p: 0.0)
    with pytest.raises(TypeError, match="serve a prior that is a function"):
        run(PRIOR, fixed="a")
    with pytest.raises(TypeError, match="must return one number"):
        run(lambda p: jnp.zeros(2), start={"a": 0.5, "sigma": 1.0, "tau": 1.0})
    with pytest.raises(ValueError, match="cannot start"):
        run(PRIOR, np.append(YS[1:], np.inf))
    with pytest.warns(smc.FilterWarning, match="gave NaN at"):
        run(PRIOR | {"tau": dist.Normal(0.0, 1.0)})


def test_the_likelihood_is_a_factor_under_numpyros_nuts():
    import numpyro
    from numpyro import distributions, infer

    counts = calibration.simulate(KEY, {"rho": 0.7, "sigma": 0.6})

    def model():
        rho = numpyro.sample("rho", distributions.Uniform(-1, 1))
        params = {"rho": rho, "sigma": 0.6}
        numpyro.factor("counts", smc.log_likelihood(KEY, calibration.MODEL, params, counts))

    chain = infer.MCMC(infer.NUTS(model), num_warmup=200, num_samples=3000, progress_bar=False)
    chain.run(KEY)
    rho = middles(-1, 1, 200)
    assert_moments(
        chain.get_samples()["rho"], rho, [calibration.exact(counts, r, 0.6) for r in rho]
    )


@quick
@given(st.integers(0, 99), st.integers(1, 4))
def test_a_proposals_density_is_that_of_its_draws(seed, size):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(500, size))
    x[:, 1:] *= np.exp(x[:, :1] / 2)
    x[:200] += 6
    proposal = fit_mixture(x, normalized(rng.normal(size=500) / 2))
    drawn = proposal.sample(rng, 20_000)
    ratios = np.exp(stats.norm.logpdf(drawn, 0, 0.5).sum(1) - proposal.log_density(drawn))
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / len(ratios) ** 0.5 < 0.3


@quick
@given(st.integers(0, 99), st.floats(1, 150), st.floats(0.1, 30))
def test_flattened_weights_are_worth_what_is_wanted(seed, wanted, spread):
    weights = normalized(spread * np.random.default_rng(seed).normal(size=200))
    assert worth(flattened(weights, wanted)) >= max(wanted, worth(weights)) * (1 - 1e-6)


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.9])
def test_the_pareto_shape_of_pareto_weights(shape):
    weights = stats.genpareto.rvs(shape, size=100_000, random_state=0)
    # The error is (1 + shape) over the root of the 949 weights in the tail.
    assert pareto_shape(weights) == pytest.approx(shape, abs=4 * (1 + max(shape, 0)) / 30)
