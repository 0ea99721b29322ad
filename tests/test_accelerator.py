"""An accelerator's choices, forced on whatever device there is, give the CPU's answers."""

import contextlib
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as smc
from smcjax import dist
from smcjax._core import lockstep
from smcjax._core.jit import jit
from smcjax._core.platform import FORCING
from smcjax._core.programs import Program
from smcjax._numerics.control import branch, iterate
from smcjax.cli._check.problems import linear, volatility
from smcjax.resampling._counting import ancestors_from_ends, prefix_sum
from tests.filters.test_contract import DATA, METHODS, MODEL, YS

KEY = jax.random.key(0)


@contextlib.contextmanager
def forced():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(FORCING, "1")
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()


def both_sides(function):
    with forced():
        found = jax.device_get(function())
    return found, jax.device_get(function())


@pytest.fixture
def calls(monkeypatch):
    """The programs that are run on the device."""
    made, original = [], Program.__call__

    def counted(program, arrays):
        made.extend([program] * bool(jax.tree.leaves(found := original(program, arrays))))
        return found

    monkeypatch.setattr(Program, "__call__", counted)
    monkeypatch.setattr(lockstep, "_PATIENCE", 600)
    return made


def test_a_branch_not_taken_leaves_no_trace_in_a_value_or_a_gradient():
    def root(x):
        return branch(x > 0, lambda: jnp.sqrt(x), lambda: jnp.sqrt(-4 * x))

    for side in both_sides(lambda: [jax.value_and_grad(root)(x) for x in (4.0, -4.0)]):
        assert_allclose(side, [(2, 0.25), (4, -0.5)])


def test_a_loop_stands_still_once_it_has_finished():
    def doubled(x):
        return iterate(lambda x: x < 10, lambda x: 2 * x, x, 5)

    for side in both_sides(lambda: jax.vmap(doubled)(jnp.array([0.125, 3, 11]))):
        assert_array_equal(side, [4, 12, 11])


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from([65, 128, 1000, 4097, 65536, 65537]), st.integers(0, 99))
def test_sums_and_ancestors_are_numpys(size, seed):
    counts = np.random.default_rng(seed).negative_binomial(0.2, 0.2, size).astype(np.int32)
    with forced():
        ends = jax.jit(prefix_sum)(counts)
        ancestors = jax.jit(ancestors_from_ends, static_argnums=1)(ends, int(counts.sum()))
    assert_array_equal(ends, counts.cumsum())
    assert_array_equal(ancestors, np.repeat(np.arange(size), counts))


@pytest.mark.parametrize(
    "name",
    [
        "bootstrap",
        "own functions, offspring",
        "fully adapted",
        "Laplace, look-ahead, Metropolis",
        "accept-reject",
        "soft",
    ],
)
def test_a_filter_takes_the_same_steps(name):
    found, wanted = both_sides(lambda: smc.filter(KEY, MODEL, 0.7, YS, METHODS[name], **DATA))
    assert_array_equal(found.resampled, wanted.resampled)
    # Rounding may move one of the 400 particles to its neighbour's place.
    assert_allclose(found.log_likelihood_increments, wanted.log_likelihood_increments, atol=0.02)


def test_counts_are_the_same_draws():
    means = jnp.geomspace(0.1, 1e5, 5000)
    laws = dist.Poisson(means), dist.Binomial(10**6, means / 1e6), dist.NegativeBinomial(means, 2.0)
    found, wanted = both_sides(lambda: jax.jit(lambda key: [a.sample(key) for a in laws])(KEY))
    assert_allclose(found, wanted, rtol=1e-4)


def test_eight_states_have_their_exact_likelihood_and_gradient():
    model, ys, exact, params = problem = linear()
    with forced():
        value, slope = jax.value_and_grad(smc.log_likelihood, 2)(KEY, model, params, ys)
    assert_allclose([value, *slope], [exact(params), *problem.gradient(params)], atol=1e-3)


@jit
def scaled(key, factor, table):
    return factor * table + jax.random.normal(key)


@pytest.mark.parametrize(("limit", "count"), [("1GB", 1), ("400kB", 5)])
def test_calls_are_made_as_one_or_as_memory_allows(calls, monkeypatch, limit, count):
    keys, table = list(jax.random.split(KEY, 40)), np.ones(1000)
    wanted = [scaled(key, float(i), table) for i, key in enumerate(keys)]
    calls.clear()
    monkeypatch.setenv("SMCJAX_MEMORY_LIMIT", limit)
    with forced():
        found = lockstep.side_by_side(lambda i: scaled(keys[i], float(i), table.copy()), 40)
    assert_allclose(found, wanted, rtol=1e-6)
    assert len(calls) == count


def test_work_within_work_shares_calls_and_an_error_reaches_the_caller(calls):
    def inner(i):
        return lockstep.side_by_side(lambda j: scaled(KEY, 1.0 * j, 3.0 * i), i + 1)

    before = threading.active_count()
    with forced():
        found = lockstep.side_by_side(inner, 3)
        assert len(calls) == 1
        with pytest.raises(ZeroDivisionError):
            lockstep.side_by_side(lambda i: (inner(i), 1 / (i - 1), inner(i)), 3)
    assert_allclose(np.concatenate(found) - found[0][0], [0, 0, 3, 0, 6, 12], atol=1e-5)
    assert threading.active_count() == before


def test_a_blocked_thread_is_not_waited_for(monkeypatch):
    monkeypatch.setattr(lockstep, "_PATIENCE", 0.05)
    lock = threading.Lock()

    def locked(i):
        with lock:
            return scaled(KEY, 1.0 * i, 1.0) - scaled(KEY, 0.0, 1.0)

    with forced():
        assert_allclose(lockstep.side_by_side(locked, 3), range(3), atol=1e-6)


def test_32_starts_take_at_most_twice_the_calls_of_the_slowest(calls):
    model, ys, exact, params = problem = linear()
    starts = list(params + np.random.default_rng(0).normal(size=(32, 2)))
    with forced():
        found = smc.batch.multistart(KEY, model, starts[0], ys, starts=starts[1:])
        together, slowest = len(calls), np.argmax([fit.num_steps for fit in found.fits])
        calls.clear()
        smc.fit(jax.random.fold_in(KEY, slowest), model, starts[slowest], ys)
    assert together <= 2 * len(calls)
    top = problem.summit()[0]
    assert all(top - exact(np.asarray(fit.params, float)) < 0.05 for fit in found.fits)
    assert all(isinstance(leaf, jax.Array) for leaf in (found.best.params, found.best.covariance))


@pytest.mark.optimized
def test_a_default_fit_takes_more_particles_and_repeats_itself():
    model, ys, exact, params = problem = volatility()
    with forced():
        fits = [smc.fit(KEY, model, params + 0.5, ys) for _ in range(2)]
    assert fits[0].chosen_method.num_particles == 1024 and "accelerator" in str(fits[0].plan)
    assert problem.summit()[0] - exact(np.asarray(fits[0].params, float)) < 0.01
    assert_array_equal(fits[0].params, fits[1].params)


def test_a_profile_a_panel_and_a_posterior():
    ys, model = smc.datasets.nile(), smc.models.local_level()
    start, panel = model.start(ys), smc.Panel([ys[:50], ys[10:70], ys])
    prior = dict.fromkeys(start, dist.LogNormal(8.0, 2.0))

    def answers():
        interval = smc.estimation.profile(KEY, model, start, ys, parameter="level_variance")
        fit, posterior = smc.fit(KEY, model, start, panel), smc.posterior(KEY, model, prior, ys)
        return interval.lower, interval.upper, fit.log_likelihood, posterior.log_evidence

    found, wanted = both_sides(answers)
    assert_allclose(found[:2], wanted[:2], rtol=0.01)
    assert_allclose(found[2:], wanted[2:], atol=0.1)
