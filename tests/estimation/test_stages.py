"""Fits of transitions that can only be simulated, and the arguments that keep a user in control."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as smc
from smcjax import dist
from smcjax._core.progress import Progress
from smcjax._optimize.corrected import Corrected
from smcjax._optimize.design import Design
from smcjax._optimize.evaluation import Run
from smcjax._optimize.history import History
from smcjax._optimize.loop import Outcome
from smcjax._optimize.problem import Problem
from smcjax._optimize.search import maximize
from smcjax._optimize.surface import Surface
from smcjax._storage.journal import Journal
from tests.support import fitting, mechanistic
from tests.support.fitting import KEY, NILE_MODEL, NILE_START, Killed, kill_after, vector
from tests.support.mechanistic import BIRTH_DEATH, maximum


@pytest.mark.optimized
@pytest.mark.core
def test_the_default_fit_of_birth_and_death():
    ys = mechanistic.counts(50)

    def exact(v):
        return mechanistic.birth_death_log_likelihood(ys, *v)

    _, top, errors = maximum(exact, [2.0, 0.4])
    found = smc.fit(KEY, BIRTH_DEATH, {"birth": 1.2, "death": 0.3}, ys)
    assert found.converged and isinstance(found.method, smc.ParticleFilter)
    assert top - exact(vector(found.params).astype(float)) < 0.15
    assert_allclose(vector(found.standard_errors), errors, rtol=0.25)
    assert abs(found.log_likelihood - top) < 0.15 + 4 * found.log_likelihood_error


@pytest.mark.optimized
def test_the_profile_of_a_model_that_is_fitted_by_its_values():
    ys = mechanistic.counts(150)

    def exact(v):
        return mechanistic.birth_death_log_likelihood(ys, *v)

    best, top, _ = maximum(exact, [2.0, 0.4])
    start = dict(zip(("birth", "death"), best, strict=True))
    found = smc.estimation.profile(KEY, BIRTH_DEATH, start, ys, parameter="death")
    for end in float(found.lower), float(found.upper):
        _, height, _ = maximum(lambda v, end=end: exact([v[0], end]), [best[0] * end / best[1]])
        # A fall of 1.92, which moves by 0.4 if the end does by 0.2 standard errors.
        assert top - height == pytest.approx(1.92, abs=0.6)


def _opaque(p, x, ctx):
    def draw(key):
        z = p["a"] * x + p["s"] * jax.random.normal(key)
        return jnp.where(jnp.abs(z) > 1e3, 0.0, z)  # It never happens, but bars a gradient.

    return dist.Simulator(draw)


OPAQUE = smc.Model(
    fitting.AR.initial,
    _opaque,
    lambda p, x, ctx: dist.Normal(x + p["beta"] @ ctx.inputs, p["r"]),
    constraints=fitting.AR.constraints,
)
INPUTS = np.random.default_rng(1).normal(size=(120, 2))
OPAQUE_YS = fitting.ar_series(120) + INPUTS @ [1.0, -0.5]
FAR = {"a": 0.3, "beta": np.array([4.0, 3.0]), "r": 0.3, "s": 0.2}


def _opaque_exact(v):
    return fitting.kalman(OPAQUE_YS - INPUTS @ v[1:3], v[0], v[4] ** 2, v[3] ** 2)


def _opaque_fit(**options):
    method = smc.ParticleFilter(2048)
    return smc.fit(KEY, OPAQUE, FAR, OPAQUE_YS, method, inputs=INPUTS, **options)


@pytest.mark.optimized
def test_a_simulator_without_a_gradient_goes_through_every_stage_and_resumes(monkeypatch, tmp_path):
    shown = []
    monkeypatch.setattr(Progress, "update", lambda self, steps, **figures: shown.append(figures))
    found = _opaque_fit()
    stages = [stage for stage, _ in itertools.groupby(each["stage"] for each in shown)]
    ascent = ["iterated filtering", "discounted gradients"]
    assert stages[:5] == ["start", *ascent, *ascent] and stages[-1] == "regression"
    planned = ["ParticleFilter(2048)", *ascent, "more ascents", "regression"]
    assert [what for what, _ in found.plan.steps] == planned
    assert {each["particles"] for each in shown} == {2048}
    assert len({each["log_likelihood"] for each in shown}) > 0.9 * len(shown)

    _, top, errors = maximum(_opaque_exact, [0.8, 1.0, -0.5, 1.0, 0.7])
    assert found.converged and top - _opaque_exact(vector(found.params).astype(float)) < 0.25
    assert_allclose(vector(found.standard_errors), errors, rtol=0.3)

    saving = smc.batch.Checkpoint(tmp_path, every_seconds=0)
    for calls in (6, len(shown) - 12):
        kill_after(monkeypatch, calls)
        with pytest.raises(Killed):
            _opaque_fit(checkpoint=saving)
    monkeypatch.undo()
    assert_allclose(vector(_opaque_fit(checkpoint=saving).params), vector(found.params), rtol=0)

    # The clock moves by a second whenever it is read.
    monkeypatch.setattr("time.monotonic", functools.partial(next, itertools.count()))
    with pytest.warns(smc.FilterWarning, match="max_seconds ran out"):
        early = _opaque_fit(max_seconds=12)
    assert not early.converged and early.num_steps < 15 and "nan" not in repr(early)
    assert _opaque_exact(vector(early.params).astype(float)) > _opaque_exact(vector(FAR)) + 1000


class _Noisy:
    """A log-likelihood whose terms NumPy gives, with noise of a known size."""

    def __init__(self, terms, seed, noise=0.15):
        self.terms, self.seed, self.noise = terms, seed, noise

    def run_once(self, method, free, stream, number):
        terms = self.terms(free)
        noise = np.random.default_rng([self.seed, stream, number]).normal(size=terms.shape)
        row = terms + self.noise * noise / len(terms) ** 0.5
        return Run(row.sum(), row, 0, (0.0,) * 5)


def _on_values(terms, start, logs, seed):
    start, size = np.array(start, float), len(start)
    history = History(size, 400, Journal(), Progress(False, ""))
    problem = Problem(
        _Noisy(terms, seed), None, history, start, np.arange(size), np.array(logs), by_values=True
    )
    problem.mark(start, -np.inf)
    return maximize(problem, lambda here: Surface(Design(here, 400 * np.eye(size), 0.15), 0.04))


SAMPLE = np.random.default_rng(0).normal(size=60)
SAMPLE = (SAMPLE - SAMPLE.mean()) / SAMPLE.std()


def _normal(mean, variance):
    with np.errstate(all="ignore"):
        return -(np.log(variance) + (SAMPLE - mean) ** 2 / variance) / 2


def _assert_as_precise_as_claimed(errors, exact):
    """The search aims for standard errors within 6 to 12%, as the root of their mean square."""
    assert (np.sqrt(np.mean((np.array(errors) / exact - 1) ** 2, 0)) < 0.12).all()


def test_the_regression_on_values_in_any_units():
    # Over 60 seeds the standard errors are off by 7.6% and 4.3%.
    terms, errors = lambda v: _normal(v[0] / 1e3, np.exp(v[1])), np.array([1e3, 2**0.5]) / 60**0.5
    fits = [_on_values(terms, [900, 2], [False, True], seed) for seed in range(16)]
    assert all(found.outcome is Outcome.CONVERGED for found in fits)
    assert np.mean([np.sum((found.free / errors) ** 2) / 2 for found in fits]) < 0.03
    _assert_as_precise_as_claimed([np.sqrt(np.diag(found.covariance)) for found in fits], errors)


def test_an_approximation_with_another_maximum_guides_a_few_dear_stencils():
    def terms(v):
        return _normal(v[0], np.exp(v[1]))

    errors, losses, found_errors = np.array([1, 2**0.5]) / 60**0.5, [], []
    for seed in range(8):
        history = History(2, 400, Journal(), Progress(False, ""))
        dear = _Noisy(terms, seed)
        cheap = _Noisy(lambda v: terms(v - 2 * errors), seed, noise=0)
        dear, cheap = (
            Problem(
                each,
                None,
                history,
                2 * errors,
                np.arange(2),
                np.array([False, True]),
                by_values=True,
            )
            for each in (dear, cheap)
        )
        dear.mark(dear.start, -np.inf)
        design = Corrected(Design(cheap, np.diag(errors**-2), 0.0), dear, 0.15)
        found = maximize(dear, lambda _, design=design: Surface(design, 0.04))
        assert found.outcome is Outcome.CONVERGED and len(design._rounds) <= 10
        losses.append(np.sum((found.free / errors) ** 2) / 2)
        found_errors.append(np.sqrt(np.diag(found.covariance)))
    assert np.mean(losses) < 0.02  # It is about 0.004, and 4 at the approximation's maximum.
    _assert_as_precise_as_claimed(found_errors, errors)


def test_a_boundary_does_not_widen_the_other_standard_errors():
    # Over 60 seeds the standard error is off by 7.4%.
    terms = lambda v: _normal(v[0], 1.2 + np.exp(v[1]))  # noqa: E731
    fits = [_on_values(terms, [1, 0], [False, True], seed) for seed in range(12)]
    for found in fits:
        assert found.outcome is Outcome.BOUNDARY and found.suspects.tolist() == [False, True]
    _assert_as_precise_as_claimed([found.covariance[0, 0] ** 0.5 for found in fits], 0.02**0.5)


@pytest.mark.parametrize("seed", range(3))
def test_the_regression_on_values_at_its_limits(seed):
    found = _on_values(
        lambda v: _normal(v[0] + v[1], np.exp(v[2])), [1, 1, 1], [False, False, True], seed
    )
    assert found.outcome is Outcome.NOT_DEFINITE and found.suspects.tolist() == [True, True, False]

    # Without its constraint the variance can be negative, where there is no value.
    found = _on_values(lambda v: _normal(v[0], v[1]), [0.5, 0.05], [False, False], seed)
    assert found.outcome is Outcome.CONVERGED and _normal(*found.free).sum() > -30.15


def test_free_is_the_opposite_of_fixed():
    def nile(**options):
        return smc.fit(KEY, NILE_MODEL, NILE_START, smc.datasets.nile(), smc.Kalman(), **options)

    held = {"observation_variance": 15099.0}
    one, other = nile(free="level_variance", fixed=held), nile(fixed=held)
    assert one.names == ("level_variance",) and one.params == other.params
    assert nile(free=["level_variance"]).params["observation_variance"] == 100
    with pytest.raises(ValueError, match="free names 'level', but params has"):
        nile(free=["level"])
    with pytest.raises(ValueError, match="both free= and fixed="):
        nile(free="level_variance", fixed="level_variance")
    with pytest.raises(TypeError, match="put the start in params"):
        nile(free={"level_variance": 2.0})
    with pytest.raises(ValueError, match="max_seconds must be positive"):
        nile(max_seconds=0)
    with pytest.warns(smc.FilterWarning, match="max_seconds ran out"):
        assert_allclose(vector(nile(max_seconds=1e-9).params), 100, rtol=1e-5)
