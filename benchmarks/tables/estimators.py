"""The accuracy of the estimators beyond `fit`, at their defaults, against exact answers."""

import warnings

import jax
import numpy as np

import smcjax as smc
from benchmarks.harness import Unavailable, report
from benchmarks.problems import catalogue
from smcjax import dist, estimation
from tests.support import posteriors

KEY = jax.random.key(0)


def run(quick: bool) -> None:
    """Print the tables."""
    with warnings.catch_warnings():
        if quick:
            warnings.simplefilter("ignore", smc.FilterWarning)
        for table in (_posteriors, _long_bank, _influenza, _mixture, _learning):
            try:
                table(quick)
            except (Unavailable, ImportError) as error:
                report.remark(f"A table was skipped: {error}.")


def _require(quick: bool, holds: bool, what: str) -> None:
    if not (quick or holds):
        report.fault(f"Not met: {what}.")


def _posteriors(quick: bool) -> None:
    import arviz

    problems = {"Sine": posteriors.sine(10 if quick else 100)}
    if not quick:
        problems["Nile"] = posteriors.nile()
    rows = []
    for name, problem in problems.items():
        for task in (
            estimation.pmmh,
            estimation.temper,
            estimation.liu_west,
            estimation.filter_bank,
        ):
            options = {"method": smc.ParticleFilter(32)} if quick else {}
            result = task(KEY, problem.model, problem.prior, problem.ys, **options)
            shift, spread = problem.errors(result)
            r_hat = evidence = np.nan
            if task is estimation.pmmh:
                found = arviz.rhat(result.to_arviz())
                r_hat = max(float(found[each]) for each in problem.means)
                _require(quick, shift < 0.15 and spread < 0.15 and r_hat < 1.02, f"pmmh on {name}")
            else:
                evidence = (
                    result.log_evidence if task is estimation.temper else result.log_likelihood
                )
                _require(quick, shift < 0.5, f"{task.__name__} on {name}")
            error = float(evidence) - problem.log_evidence
            rows.append(
                [
                    f"{name}, `{task.__name__}`",
                    shift,
                    spread,
                    error,
                    f"{r_hat:.3f}".replace("nan", report.MISSING),
                ]
            )
    report.table(
        "One run against the posterior on a parameter grid, for the parameter that fares worst. "
        "The error of the mean is in posterior standard deviations; the spread's is relative.",
        ["", "Error of mean", "Error of spread", "Error of log-evidence", "R-hat"],
        rows,
    )


def _long_bank(quick: bool) -> None:
    steps, window = (1000, 100) if quick else (20_000, 500)
    model = smc.Model(
        initial=lambda p, ctx: dist.Normal(0.0, 1.0),
        transition=lambda p, x, ctx: dist.Normal((ctx.inputs if p is None else p) * x, 1.0),
        observation=lambda p, x, ctx: dist.Normal(x, 1.0),
    )
    truth = np.where(np.arange(steps) < steps // 2, 0.8, -0.5)
    _, ys = smc.simulate(jax.random.key(1), model, None, steps, inputs=truth)
    exact = smc.filter(KEY, model, None, ys, smc.Kalman(), inputs=truth).mean
    rows = []
    for method, span in (
        (smc.Kalman(), window),
        (smc.ParticleFilter(64), window),
        (smc.Kalman(), None),
    ):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "filter_bank's weight rests")
            bank = estimation.filter_bank(
                KEY, model, dist.Uniform(-1, 1), ys, method, num_samples=64, window=span
            )
        errors = np.sqrt(np.square(bank.mean - exact).reshape(10, -1).mean(1))[[1, 4, 5, 6, 9]]
        lag = np.flatnonzero(np.abs(bank.params_mean - truth)[steps // 2 :] < 0.15)
        _require(quick, span is None or errors[-1] < 2 * errors[0], "a bounded error")
        label = f"{type(method).__name__}, window {span}"
        rows.append([label, *map(float, errors), f"{lag[0]:,}" if len(lag) else "never"])
    report.table(
        f"A bank of 64 filters over {steps:,} steps of an autoregression whose coefficient jumps "
        "from 0.8 to -0.5 half way: the root mean square distance from the filter that knows the "
        "coefficient, by tenth of the series, and the steps to come within 0.15 of it again.",
        ["", "2nd", "5th", "6th", "7th", "10th", "Steps to recover"],
        rows,
    )


def _influenza(quick: bool) -> None:
    model, ys, rows = smc.models.sir(), catalogue.influenza().ys, []
    for infection, recovery, reporting in ((1.0, 0.3, 0.5), (10.0, 8.0, 0.2))[: 1 if quick else 2]:
        start = {"infection_rate": infection, "recovery_rate": recovery, "reporting": reporting}
        result = estimation.iterated_filtering(
            KEY,
            model,
            model.start() | start,
            ys,
            fixed="removal_rate",
            num_iterations=2 if quick else 100,
        )
        method = smc.ParticleFilter(100 if quick else 20_000)
        runs = [
            float(smc.log_likelihood(key, model, result.params, ys, method))
            for key in jax.random.split(KEY, 8)
        ]
        value = np.logaddexp.reduce(runs) - np.log(len(runs))
        _require(quick, value >= -75, "a log-likelihood of -75")
        ends = ", ".join(f"{result.params[name]:.2f}" for name in start)
        rows.append([f"{infection}, {recovery}, {reporting}", ends, f"{value:.2f}"])
    report.table(
        "`iterated_filtering` on the influenza data: the rates of infection and of going to bed, "
        "and the share reported. The published maximum is -73.97.",
        ["Start", "End", "Log-likelihood"],
        rows,
    )


def _mixture(quick: bool) -> None:
    log_likelihood, prior, exact, _ = posteriors.mixture()
    runs = [
        estimation.temper(key, log_likelihood, prior, num_samples=256 if quick else None)
        for key in jax.random.split(KEY, 1 if quick else 5)
    ]
    errors = np.abs([float(each.log_evidence) - exact for each in runs])
    _require(quick, errors.max() < 0.2, "the evidence within 0.2")
    report.table(
        "`temper` on a mixture of two normals in 10 dimensions: the error of the log-evidence.",
        ["Runs", "Mean", "Largest"],
        [[str(len(runs)), errors.mean(), errors.max()]],
    )


def _learning(quick: bool) -> None:
    from tests.support import learning

    steps = 5 if quick else 1000
    scores = learning.network_scores(steps)
    _require(quick, scores[0] - scores[2] < 0.03, "a network near the truth")
    report.table(
        f"A network as the transition, after {steps:,} steps of Adam: held-out "
        "log-likelihood per observation.",
        ["True model", "Untrained", "Trained"],
        [[f"{score:.3f}" for score in scores]],
    )
    bootstrap, learned, _ = learning.proposal_variances(steps)
    _require(quick, bootstrap > 5 * learned, "a fifth of the variance")
    report.table(
        "A learned proposal, with sharp observations: the variance of a held-out log-likelihood.",
        ["Bootstrap", "Learned", "Ratio"],
        [[bootstrap, learned, bootstrap / learned]],
    )
