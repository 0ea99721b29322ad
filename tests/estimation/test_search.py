"""The search by itself, on objectives written in NumPy."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smcjax as smc
from smcjax._core.progress import Progress
from smcjax._fit.approach import Approach
from smcjax._fit.result import message_of
from smcjax._likelihood.likelihood import Likelihood
from smcjax._model.data import as_series
from smcjax._model.transform import parameter_transform
from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import Evaluation, of_scores, pooled
from smcjax._optimize.history import History
from smcjax._optimize.loop import Outcome
from smcjax._optimize.plateau import leave_plateau
from smcjax._optimize.problem import Problem
from smcjax._optimize.search import maximize
from smcjax._plan.choice import AnyParticles, Choice, choose
from smcjax._plan.defaults import PLAIN
from smcjax._plan.planner import Planner, through_draws
from smcjax._storage.journal import Journal

pytestmark = pytest.mark.optimized

RANDOM = np.random.default_rng(0)
# A regression whose coefficients differ in scale by a factor of a million.
DESIGN = np.column_stack([np.ones(200), RANDOM.normal(3e3, 1e3, 200), RANDOM.normal(0, 1e-3, 200)])
YS = DESIGN @ [50.0, 0.01, 2000.0] + 3 * RANDOM.normal(size=200)
BETA = np.linalg.lstsq(DESIGN, YS)[0]
SCALE = np.std(YS - DESIGN @ BETA)
BEST = np.append(BETA, np.log(SCALE))
ERRORS = np.append(SCALE * np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN))), 0.05)


def regression(noise=lambda method: 0.0, seed=0, allowed=lambda x: True, value_noise=0.5):
    """`noise(method)` is the variance of the gradient as a share of the information."""

    def evaluate(method, x, stream, scores=True):
        x = x.astype(float)
        z = (YS - DESIGN @ x[:3]) / np.exp(x[3])
        rows = np.column_stack([DESIGN * (z / np.exp(x[3]))[:, None], z**2 - 1])
        value = np.sum(-(z**2) / 2 - x[3]) if allowed(x) else np.nan
        if share := noise(method):
            # As in a filter, the noise at two points is unrelated even for the same stream.
            random = np.random.default_rng([seed, stream, *x.view(np.uint32)])
            rows = rows + np.sqrt(share) * rows[::-1] * random.normal(size=(200, 1))
            value += value_noise * (1024 / method.num_particles) ** 0.5 * random.normal()
        return of_scores(value, rows)

    return evaluate


def search(evaluate, start=(0, 0, 0, 0), method=PLAIN, smooth=False, max_steps=2000, first=PLAIN):
    size = len(start)
    history = History(size, max_steps, Journal(), Progress(False, ""))
    choice = Choice(method, method or first, may_mix=smooth, may_grow=method is None)
    objective, every = SimpleNamespace(evaluate=evaluate, fallback=through_draws), np.arange(size)
    problem = Problem(
        objective, choice.method, history, np.array(start, float), every, every == size - 1
    )
    likelihood = SimpleNamespace(length=200)
    return maximize(problem, Approach(Planner(choice, likelihood, history), likelihood))


@pytest.mark.parametrize("start", [(0, 0, 0, 0), (-1e3, 1, 0, -5), (1e4, 0, -1e5, 12)])
def test_bad_scales_and_far_starts_need_no_tuning(start):
    found = search(regression(), start)
    assert found.outcome is Outcome.CONVERGED and found.value_error == 0
    np.testing.assert_allclose((found.free - BEST) / ERRORS, 0, atol=0.003)
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), ERRORS, rtol=0.005)


@pytest.mark.parametrize("share", [0.01, 0.1, 1.0])
def test_the_reported_monte_carlo_error_is_the_real_one(share):
    fits = [search(regression(lambda _: share, seed)) for seed in range(20)]
    assert all(found.outcome is Outcome.CONVERGED for found in fits)
    misses = np.array([(found.free - BEST) / ERRORS for found in fits])
    claimed = np.sqrt(np.mean([found.error**2 for found in fits]))
    assert claimed <= 0.1
    assert 0.6 < np.sqrt(np.mean(misses**2)) / claimed < 1.5
    ratios = np.array([np.sqrt(np.diag(found.covariance)) / ERRORS for found in fits])
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < 0.08


def nudged(start, seed):
    """Moves a start by as little as another CPU's rounding does, and more."""
    return np.add(start, 1e-6 * np.random.default_rng(seed).normal(size=len(start)) * bool(seed))


@pytest.mark.parametrize("seed", range(21))
def test_steps_into_an_impossible_region_are_taken_back(seed):
    refused = []

    def allowed(x):
        inside = x[3] < BEST[3] + 2.5 and x[0] < BEST[0] + 2 * ERRORS[0]
        refused.append(not inside)
        return inside

    found = search(regression(allowed=allowed), nudged(np.zeros(4), seed))
    assert any(refused) and found.outcome is Outcome.CONVERGED
    np.testing.assert_allclose((found.free - BEST) / ERRORS, 0, atol=0.003)


@pytest.mark.parametrize("seed", range(10))
def test_a_wall_that_involves_every_parameter_is_followed(seed):
    normal = np.random.default_rng(seed).normal(size=4)
    normal *= np.sign(normal @ (BEST / ERRORS)) / np.linalg.norm(normal)
    found = search(regression(allowed=lambda x: normal @ ((x - BEST) / ERRORS) < 3))
    assert found.outcome is Outcome.CONVERGED
    np.testing.assert_allclose((found.free - BEST) / ERRORS, 0, atol=0.003)


def test_a_maximum_behind_a_wall_is_not_called_converged():
    found = search(regression(allowed=lambda x: x[0] < 30))
    assert found.outcome is Outcome.BLOCKED and found.covariance is None
    assert np.isfinite(found.value)


def test_a_saddle_is_left():
    def evaluate(method, x, stream, scores=True):
        slope = [2 * x[0] - x[0] ** 3, -x[1]]
        value = x[0] ** 2 - x[0] ** 4 / 4 - x[1] ** 2 / 2
        return of_scores(value, np.array([slope], float))._replace(information=np.eye(2))

    found = search(evaluate, (0, 1))
    assert found.outcome is Outcome.CONVERGED
    np.testing.assert_allclose(np.abs(found.free), [np.sqrt(2), 0], atol=0.01)


@pytest.mark.parametrize(("mixed", "plain"), [(0.01, 0.1), (5.0, 0.1)])
def test_the_less_noisy_gradient_is_chosen(mixed, plain):
    evaluate = regression(lambda method: plain if method.gradient is None else mixed)
    assert (search(evaluate, smooth=True).method.gradient is None) == (plain < mixed)


def test_a_gradient_that_is_noisy_only_far_away_is_taken_up_again():
    far, near = (regression(lambda m, s=s: 0.2 if m.gradient is None else s) for s in (30, 0.005))
    used = []

    def evaluate(method, x, stream, scores=True):
        used.append(method.gradient is None)
        return (near if np.abs((x - BEST) / ERRORS).max() < 4 else far)(method, x, stream)

    found = search(evaluate, smooth=True)
    assert any(used) and found.method.gradient is not None
    assert found.outcome is Outcome.CONVERGED


def test_what_the_user_chose_is_kept():
    method = smc.ParticleFilter(1024, gradient=smc.gradients.Block(2))
    evaluate = regression(lambda _: 0.05, value_noise=3)
    model = smc.models.local_level()
    transform = parameter_transform(model.start())
    key, likelihood = jax.random.key(0), Likelihood(model, transform, as_series(YS))
    assert choose(key, likelihood, AnyParticles()) == Choice(
        None, PLAIN, may_mix=True, may_grow=True
    )
    assert choose(key, likelihood, method) == Choice(method, method)
    assert search(evaluate, method=method).method == method


@pytest.mark.parametrize(("value_noise", "grows"), [(0.3, False), (4.0, True)])
def test_particles_are_added_only_for_a_noisy_likelihood(value_noise, grows):
    found = search(regression(lambda _: 0.02, value_noise=value_noise), method=None)
    assert (found.method.num_particles > 1024) == grows


def test_a_singular_gradient_gives_way_to_the_fallback_and_the_plan_says_so():
    def evaluate(method, x, stream, scores):
        found = regression()(method, x, stream)
        wrong = found._replace(gradient=-found.gradient, singular=True)
        return found if method.gradient == smc.gradients.Pathwise() else wrong

    found = search(evaluate)
    assert found.outcome is Outcome.CONVERGED and found.method.gradient == smc.gradients.Pathwise()
    assert sum("no density" in reason for _, reason in found.log) == 1
    np.testing.assert_allclose((found.free - BEST) / ERRORS, 0, atol=0.003)


def test_too_much_noise_for_the_budget_is_reported():
    found = search(regression(lambda _: 3.0), BEST, max_steps=60)
    assert found.outcome is Outcome.OUT_OF_STEPS


@pytest.mark.parametrize("seed", range(5))
def test_a_search_that_runs_out_near_the_top_has_standard_errors_and_one_far_off_has_none(seed):
    found = search(regression(lambda _: 0.1, seed), BEST + ERRORS / 2, max_steps=12)
    assert found.outcome is Outcome.OUT_OF_STEPS
    # The outer products of 200 normal scores miss an error by 5%, and a scale's by 13%.
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), ERRORS, rtol=0.4)
    assert search(regression(lambda _: 0.1, seed), max_steps=3).covariance is None


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("combine", [np.add, np.logaddexp], ids=["straight", "curved"])
def test_a_ridge_is_found_through_noise(combine, seed):
    def evaluate(method, x, stream, scores=True):
        x = x.astype(float)
        found = regression()(method, np.append(BETA, combine(x[0], x[1])), stream)
        z = (YS - DESIGN @ BETA) / np.exp(combine(x[0], x[1]))
        slopes = np.ones(2) if combine is np.add else np.exp(x - combine(x[0], x[1]))
        random = np.random.default_rng([seed, stream])
        rows = np.outer(z**2 - 1, slopes) + 0.1 * random.normal(size=(200, 2))
        return of_scores(found.value + 0.3 * random.normal(), rows)

    found = search(evaluate, (0.3, 0.6))
    assert found.outcome is Outcome.NOT_DEFINITE and found.suspects.all()
    assert found.covariance is None and found.num_steps < 300


@pytest.mark.parametrize("seed", range(10))
def test_a_plateau_is_left_when_another_coordinate_must_give_way(seed):
    def evaluate(method, x, stream, scores=True):
        # The top is 5 above the plateau, but the second coordinate alone can gain only 0.83.
        u, s = x[0].astype(float), np.exp(x[1].astype(float))
        rows, misses = np.array([[50**0.5, 50**0.5 * s], [0, 10**0.5 * s]]), [u + s, s - 1]
        misses *= np.sqrt([50, 10])
        value = -misses @ misses / 2 + 0.3 * np.random.default_rng([seed, stream]).normal()
        return Evaluation(value, -misses @ rows, rows.T @ rows)

    history, both = History(2, 2000, Journal(), Progress(False, "")), np.arange(2)
    objective = SimpleNamespace(evaluate=evaluate)
    problem = Problem(objective, PLAIN, history, np.array([0.0, -6.0]), both, both == 1)
    problem.mark(problem.start, -5)
    np.testing.assert_allclose(leave_plateau(problem, both == 1)[0], [-1, 0], atol=0.3)


def test_estimates_are_pooled_on_the_likelihood_scale():
    assert pooled([-1000.0, -1000 + np.log(3)])[0] == pytest.approx(-1000 + np.log(2))


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_a_boxed_step_stays_inside_and_gains(seed, size):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(random.integers(1, 9), size)) * 10.0 ** random.integers(-4, 4, size)
    metric, gradient = quadratic.as_metric(rows.T @ rows), rows.sum(0)
    step = quadratic.boxed_step(metric, gradient, np.ones(size))
    assert np.abs(step).max() <= 1 + 1e-9 and quadratic.gain(metric, gradient, step) > 0


def biased(seed, correlation):
    """As in a filter, the gradient's mean is short by its covariance with the value."""
    plain = regression(lambda method: 1e-3, seed, value_noise=0)

    def evaluate(method, x, stream, scores=True):
        found, size = plain(method, x, stream), 0.85 * (64 / method.num_particles) ** 0.5
        shared, own = size * np.random.default_rng([seed, stream]).normal(size=2)
        error = correlation * (shared - size**2) + (1 - correlation**2) ** 0.5 * own
        gradient = found.gradient + np.array([0, 0, 0, error / ERRORS[3]])
        return found._replace(value=found.value + shared, gradient=gradient)

    return evaluate


@pytest.mark.parametrize("seed", range(3))
def test_a_twisted_fit_is_tested_for_bias(seed):
    twisted = smc.TwistedFilter(64)
    named = search(biased(seed, 1), method=twisted)
    assert named.outcome is Outcome.BIASED and named.covariance is not None
    assert (BEST - named.free)[3] / ERRORS[3] == pytest.approx(0.72, abs=0.25)
    assert named.error == pytest.approx(0.72, abs=0.4)
    assert "bias has moved the estimates" in message_of(named, "", "")

    found = search(biased(seed, 1), method=None, first=twisted)
    assert found.outcome is Outcome.CONVERGED and found.method.num_particles > 64
    assert abs(found.free - BEST)[3] / ERRORS[3] < 0.35
    assert search(biased(seed, 0), method=twisted).outcome is Outcome.CONVERGED
