"""The number of cores changes no result, and neither do loops that are compiled whole."""

import contextlib
import threading
from types import SimpleNamespace
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smcjax as smc
from smcjax import batch, dist
from smcjax._core import cores
from smcjax._core.jit import brief_jit, jit
from smcjax._core.loops import with_whole_loops
from smcjax._core.progress import Progress
from smcjax._optimize.evaluation import of_scores
from smcjax._optimize.history import History
from smcjax._optimize.problem import Problem
from smcjax._storage.journal import Journal
from smcjax.estimation._bayes import chains
from tests.support.models import LINEAR, LINEAR_PARAMS, LINEAR_YS

KEY = jax.random.key(0)
YS = smc.simulate(KEY, LINEAR, LINEAR_PARAMS, 30)[1]


def with_cores(monkeypatch, counts, task):
    """The task's result on each number of cores. On more than one, it must use other threads."""
    results = []
    for count in counts:
        with monkeypatch.context() as patch:
            started, start = [], threading.Thread.start
            patch.setattr(cores, "num_cores", lambda count=count: count)
            patch.setattr(
                threading.Thread, "start", lambda t, s=start, n=started: (n.append(t.name), s(t))
            )
            results.append(task())
        assert any(name.startswith("ThreadPool") for name in started) == (count > 1)
    return results


def test_a_fit_is_the_same_to_the_bit(monkeypatch):
    call = KEY, LINEAR, LINEAR_PARAMS, YS, smc.ParticleFilter(128, gradient=smc.gradients.Block())
    fits = with_cores(
        monkeypatch, (1, 3), lambda: smc.fit(*call, constraints={"s": smc.Positive()})
    )
    chex.assert_trees_all_equal(*fits)


def test_evaluations_made_ahead_are_those_that_one_core_would_make(monkeypatch):
    def evaluate(method, x, stream, scores):
        return of_scores(x[0] + 100 * stream, np.ones((1, 1)))

    def values():
        history = History(1, np.inf, Journal(), Progress(False, "fit"))
        origin, objective = np.zeros(1), SimpleNamespace(evaluate=evaluate)
        problem = Problem(objective, None, history, origin, np.arange(1), origin > 0)
        found = problem.evaluations(list(np.arange(1.0, 7)[:, None]), pairs=True)
        # An evaluation that comes between them shifts the streams of those that follow.
        first = [next(found).value for _ in range(2)]
        return [*first, problem.evaluate(origin).value, *(each.value for each in found)]

    assert with_cores(monkeypatch, (1, 3), values) == [[1, 2, 200, 303, 304, 505, 506]] * 2


@pytest.mark.parametrize(("calls", "share"), [(1, 8), (2, 4), (3, 2), (20, 1)])
def test_threads_within_threads_share_the_cores(calls, share, monkeypatch):
    monkeypatch.setattr(cores, "num_cores", lambda: 8)
    assert cores.on_all_cores(lambda _: cores.num_workers(), calls) == [share] * calls
    assert cores.num_workers() == 8


def test_replicates_are_the_same_and_can_still_be_traced(monkeypatch):
    def sweep():
        call = KEY, LINEAR, LINEAR_PARAMS, LINEAR_YS, smc.ParticleFilter(8)
        return batch.sweep(*call, over={"s": [0.5, 2.0]}, num_replicates=4)

    chex.assert_trees_all_close(
        *with_cores(monkeypatch, (1, 3), sweep), jax.jit(sweep)(), atol=1e-5
    )


@pytest.mark.parametrize("sampler", [smc.estimation.pmmh, smc.estimation.particle_gibbs])
def test_chains_are_the_same(sampler, monkeypatch):
    monkeypatch.setattr(chains, "_LEAST_WORK", 0)
    call = (
        KEY,
        LINEAR,
        LINEAR_PARAMS | {"a": dist.Normal(0.5, 0.1)},
        LINEAR_YS,
        smc.ParticleFilter(16),
    )
    one, two = with_cores(
        monkeypatch, (1, 2), lambda: sampler(*call, num_samples=300, num_warmup=50)
    )
    chex.assert_trees_all_close(one, two, atol=1e-4)


@pytest.mark.parametrize(
    ("function", "shape", "waits"),
    [
        (jnp.linalg.cholesky, (3, 8, 8), True),
        (jnp.linalg.inv, (3, 8, 8), True),
        (lambda a: jax.lax.map(jnp.linalg.eigvalsh, a), (2, 3, 8, 8), True),
        (jnp.linalg.cholesky, (8, 8), False),
        (jnp.exp, (3, 8, 8), False),
    ],
)
def test_threads_take_turns_at_batches_of_matrices(function, shape, waits, monkeypatch):
    """Side by side they can block all of XLA's threads for good."""
    monkeypatch.setattr(cores, "num_cores", lambda: 2)
    monkeypatch.setattr(cores, "_turn", turn := mock.MagicMock())
    turn.__enter__.side_effect = lambda: taken.append(True)
    inner, matrices, taken = jit(function), np.broadcast_to(np.eye(8), shape), []
    outer = jit(lambda a: inner(a))
    found = cores.on_all_cores(lambda _: outer(matrices), 2)
    np.testing.assert_allclose(found[1], function(matrices))
    assert len(taken) == 2 * waits


def loop(weights, start, rows, keys, wasted):
    """Has operands of several types, some constant, and one whose use the compiler can remove."""

    def advance(carry, row):
        x, count, idle = carry
        y, seen, key = row
        x = jnp.tanh(weights @ x + jnp.where(seen, y, 0) + jnp.where(wasted, idle, idle))
        return (x, count + (jax.random.key_data(key)[0] >> 30), idle), x.sum()

    return jax.lax.scan(advance, (start, jnp.uint32(0), jnp.zeros(())), (rows, rows > 0, keys))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(size=st.integers(1, 80), length=st.integers(1, 5), constant=st.booleans())
def test_a_whole_loop_computes_what_the_plain_one_does(size, length, constant):
    random = np.random.default_rng(size)
    arrays = random.normal(size=(size, size)) / size, np.ones(size), random.normal(size=length)
    operands = *map(np.float32, arrays), jax.random.split(KEY, length), np.True_
    found = brief_jit(lambda *given: loop(*(operands if constant else given)))(*operands)
    chex.assert_trees_all_close(found, loop(*operands), atol=1e-4)
    text = jax.jit(lambda t: with_whole_loops(lambda: loop(*operands), t)).lower(True).as_text()
    assert ("xla_cpu_small_call" in text) == (size <= 64)


def test_workers_get_the_callers_settings(monkeypatch):
    monkeypatch.setattr(smc._core.cores, "num_cores", lambda: 2)
    names = (
        "default_matmul_precision",
        "threefry_partitionable",
        "numpy_rank_promotion",
        "enable_x64",
    )
    wanted = ["bfloat16", False, "raise", True]
    with contextlib.ExitStack() as stack:
        for name, value in zip(names, wanted, strict=True):
            stack.enter_context(getattr(jax, name)(value))
        seen = smc._core.cores.on_all_cores(lambda _: [getattr(jax, n).value for n in names], 2)
    assert seen == [wanted] * 2
