"""Programs serve other models, numbers, lengths and held parameters, and give each its answer."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smcjax as smc
from smcjax import dist
from smcjax._likelihood.compiled import Compiled
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.natural import start_of
from smcjax._likelihood.padding import padded
from smcjax._model.data import as_series
from smcjax._model.transform import parameter_transform
from smcjax._optimize.evaluation import as_point
from smcjax.filters.twisted._filter import TWISTED
from tests.support.compiling import compilations

KEY, SMALL = jax.random.key(0), smc.ParticleFilter(16)
_NOISE = np.random.default_rng(0).normal(size=(2, 60))
YS = _NOISE[0].cumsum() / 3 + _NOISE[1] / 2
START = {"a": 0.5, "q": 1.0, "r": 1.0}


def linear(mean=0.0, slope=1.0):
    return smc.Model(
        lambda p, ctx: dist.Normal(mean, 1.0),
        lambda p, x, ctx: dist.Normal(p["a"] * x, p["q"]),
        lambda p, x, ctx: dist.Normal(slope * x, p["r"]),
        constraints={"q": smc.Positive(), "r": smc.Positive()},
    )


def moving_by(transition, observation=lambda p, x, ctx: dist.Normal(x)):
    return smc.Model(lambda p, ctx: dist.Normal(), transition, observation)


def of_steps(number):
    def step(draw, x, i):
        jumps = draw(dist.Poisson(number))
        return x / 2 + draw(dist.Normal(number * jumps, 1 + number)) / 9

    return moving_by(lambda p, x, ctx: dist.Steps(step, x, 2))


def of_table(number):
    table = number * np.arange(4.0)
    return moving_by(lambda p, x, ctx: dist.Normal(x + jnp.asarray(table)[ctx.t]))


KINDS = {
    "a number": lambda n: linear(n, n),
    "an array": of_table,
    "an integer": lambda n: moving_by(lambda p, x, ctx: dist.Normal(x + (ctx.t > round(n)))),
    "Steps": of_steps,
    "Simulator": lambda n: moving_by(
        lambda p, x, ctx: dist.Simulator(lambda key: n * x + jax.random.normal(key))
    ),
    "LogDensity": lambda n: moving_by(
        lambda p, x, ctx: dist.Normal(x),
        lambda p, x, ctx: dist.LogDensity(lambda y: -n * abs(y - x)),
    ),
    "a derivative rule": lambda n: moving_by(lambda p, x, ctx: dist.Normal(jax.nn.softplus(n * x))),
}


def as_written(task, model, *arguments, **options):
    """Under `jax.jit` a model's own functions are traced, and nothing is shared."""
    return jax.jit(lambda: task(KEY, model, *arguments, **options))()


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_other_numbers_compile_nothing_and_give_their_own_answer(make):
    arguments = START, YS[:4], SMALL
    first = smc.log_likelihood(KEY, make(1.0), *arguments)
    with compilations() as compiled:
        same, other = (smc.log_likelihood(KEY, make(n), *arguments) for n in (1.0, 1.7))
    assert not compiled and same == first and abs(other - first) > 0.01
    np.testing.assert_allclose(other, as_written(smc.log_likelihood, make(1.7), *arguments), 1e-5)


def ruled(slope):
    @jax.custom_jvp
    def identity(a):
        return a

    identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return moving_by(lambda p, x, ctx: dist.Normal(), lambda p, x, ctx: dist.Normal(identity(p)))


def test_an_edit_to_a_derivative_rule_alone_is_seen():
    fits = [smc.fit(KEY, ruled(slope), 0.0, YS[:9], SMALL, max_steps=200) for slope in (1.0, 4.0)]
    np.testing.assert_allclose(fits[0].standard_errors / fits[1].standard_errors, 2, 0.01)


class Pair(NamedTuple):
    first: float
    second: float


class Swapped(NamedTuple):
    second: float
    first: float


class Own(dist.Distribution):
    def __init__(self, loc):
        self.loc = loc

    def sample(self, key):
        return self.loc

    def log_prob(self, value):
        return -abs(value - self.loc)


def looped(n):
    return moving_by(lambda p, x, ctx: dist.Normal(jax.lax.fori_loop(0, 2, lambda i, x: n * x, x)))


@pytest.mark.parametrize(
    "cases",
    [
        [(moving_by(lambda p, x, ctx, f=f: dist.Normal(f(x))), None) for f in (jnp.sin, jnp.cos)],
        [
            (moving_by(lambda p, x, ctx, d=d: d(x, 1.0)), None)
            for d in (dist.Normal, dist.LogNormal)
        ],
        [(looped(n), None) for n in (0.5, 1.5)],
        [(moving_by(lambda p, x, ctx, n=n: dist.Normal(abs(x) ** n)), None) for n in (0.5, 2.0)],
        [(moving_by(lambda p, x, ctx: dist.Normal(p.first)), p(1.0, 2.0)) for p in (Pair, Swapped)],
    ],
    ids=["a function", "a family", "a number in a loop", "a power", "the order of fields"],
)
def test_other_code_gets_its_own_answer(cases):
    found = [smc.log_likelihood(KEY, *case, YS[:4], SMALL) for case in cases]
    assert abs(found[0] - found[1]) > 0.01
    np.testing.assert_allclose(
        found[1], as_written(smc.log_likelihood, *cases[1], YS[:4], SMALL), 1e-5
    )


def test_a_model_that_cannot_be_read_is_traced_again_but_not_compiled(monkeypatch):
    def value():
        model = moving_by(lambda p, x, ctx: dist.Normal(x), lambda p, x, ctx: Own(x))
        return smc.log_likelihood(KEY, model, None, YS[:4], SMALL)

    first = value()
    with compilations() as compiled:
        assert value() == first
    assert not compiled
    monkeypatch.setattr(Own, "log_prob", lambda self, y: 1 - abs(y - self.loc))
    np.testing.assert_allclose(value(), first + 4, atol=1e-5)


def test_a_new_model_brings_the_present_globals_of_a_proposal():
    scale = [1.0]
    method = smc.ParticleFilter(16, proposal=lambda p, x, y, ctx: dist.Normal(x, scale[0]))
    first = smc.log_likelihood(KEY, linear(), START, YS[:4], method)
    scale[0] = 3.0
    assert smc.log_likelihood(KEY, linear(), START, YS[:4], method) != first


def test_the_states_that_follow_from_a_model_s_numbers_are_its_own():
    def cycle(length):
        return smc.Model(
            lambda p, ctx: {"coin": dist.Bernoulli(0.5), "day": dist.Deterministic(0)},
            lambda p, x, ctx: {
                "coin": dist.Bernoulli(0.5),
                "day": dist.Deterministic((x["day"] + 1) % length),
            },
            lambda p, x, ctx: dist.Normal(x["day"]),
        )

    for length in (2, 3):
        exact = dist.Normal(np.arange(6) % length).log_prob(YS[:6])
        np.testing.assert_allclose(
            smc.log_likelihood(KEY, cycle(length), None, YS[:6]), exact, 1e-5
        )


def test_a_fit_compiles_nothing_after_small_edits():
    whole = smc.fit(KEY, linear(), START, YS)
    edits = [{"fixed": {"a": 0.9}}, {"free": ["a"]}, {"fixed": ["r"]}]
    with compilations() as compiled:
        doubled = smc.fit(KEY, linear(slope=2.0), START, YS)
        shorter = smc.fit(KEY, linear(), START, YS[:-1])
        held = [smc.fit(KEY, linear(), START, YS, **edit) for edit in edits]
    assert not compiled
    np.testing.assert_allclose(doubled.params["q"], whole.params["q"] / 2, 0.03)
    for fit, ys in ((shorter, YS[:-1]), *((each, YS) for each in held)):
        value, slope = jax.value_and_grad(smc.log_likelihood, 2)(KEY, linear(), fit.params, ys)
        np.testing.assert_allclose(fit.log_likelihood, value, atol=1e-3)
        assert all(abs(slope[name] * fit.standard_errors[name]) < 0.02 for name in fit.names)
    assert [fit.names for fit in held] == [("q", "r"), ("a",), ("a", "q")]
    assert held[0].params["a"] == np.float32(0.9) and held[1].params["q"] == 1


@pytest.mark.parametrize(
    ("observation", "held"),
    [
        (lambda p, x, ctx: dist.Normal(p["m"] + jnp.sqrt(p["c"])), 0.0),
        (lambda p, x, ctx: {"y": dist.Normal(p["m"]), "u": dist.Uniform(-9.0, p["c"])}, 9.0),
    ],
    ids=["an infinite derivative", "a moving edge"],
)
def test_a_held_parameter_need_have_no_derivative(observation, held):
    model = moving_by(lambda p, x, ctx: dist.Normal(), observation)
    ys = {"y": YS, "u": YS} if held else YS
    fit = smc.fit(KEY, model, {"m": 0.0, "c": held}, ys, SMALL, fixed=["c"])
    assert fit.converged
    np.testing.assert_allclose(fit.params["m"], YS.mean(), atol=0.01)
    np.testing.assert_allclose(fit.standard_errors["m"], len(YS) ** -0.5, 0.01)


@settings(deadline=None, derandomize=True)
@given(st.integers(1, 100_000))
def test_padding_adds_at_most_a_quarter(length):
    series = padded(as_series(np.arange(length, dtype=np.float32)))
    assert length <= len(series) <= max(1.25 * length + 1, 15)
    assert series.real.sum() == length and (series.ys[series.real] == np.arange(length)).all()


def test_a_window_that_doubles_has_four_lengths():
    assert len({len(padded(as_series(np.zeros(n)))) for n in range(500, 1001)}) == 4


# Without data its path overflows within the padding.
EXPLOSIVE = smc.Model(
    lambda p, ctx: dist.Normal(),
    lambda p, x, ctx: dist.Normal(p["a"] * x**3 + 2, p["q"]),
    lambda p, x, ctx: dist.Normal(x, p["r"] / 9),
)


@pytest.mark.parametrize(
    ("model", "method"),
    [(linear(), smc.Kalman()), (linear(), SMALL), (linear(), TWISTED), (EXPLOSIVE, TWISTED)],
    ids=["Kalman", "plain", "twisted", "explosive"],
)
def test_padding_changes_no_score(model, method):
    series, transform = as_series(YS[:58] / 3), parameter_transform(START)
    likelihood, free = Likelihood(model, transform, series), as_point(start_of(transform))
    found = Compiled(likelihood).derivatives(method, KEY, free, 0)
    plain = jax.jit(lambda: likelihood.scores(method, jax.random.fold_in(KEY, 0), free))()
    assert len(found.rows) > len(series) + 8 and not np.any(found.rows[len(series) :])
    # A search that starts from other draws ends at a slightly different reference.
    close = 0.02 if model is EXPLOSIVE else 1e-3
    chex.assert_trees_all_close(found.value, plain.value, atol=close)
    chex.assert_trees_all_close(found.rows[: len(series)], plain.rows, atol=close, rtol=close)


@pytest.mark.parametrize("task", [smc.log_likelihood, smc.smooth])
def test_the_default_method_decides_alike_with_and_without_jit(task):
    model = moving_by(lambda p, x, ctx: dist.Normal(jnp.sin(x), 0.5))
    found, expected = task(KEY, model, None, YS[:9]), as_written(task, model, None, YS[:9])
    pick = (lambda result: result.log_likelihood) if task is smc.smooth else (lambda value: value)
    np.testing.assert_allclose(pick(found), pick(expected), atol=1e-4)


def test_the_bar_says_that_it_compiles(capsys):
    model = moving_by(
        lambda p, x, ctx: dist.Normal(), lambda p, x, ctx: dist.Normal(x + jnp.sinh(p))
    )
    for is_first in (True, False):
        smc.fit(KEY, model, 0.0, YS[:9], progress=True)
        shown = capsys.readouterr().err
        assert ("compiling" in shown) == is_first and "compiling" not in shown.split("\r")[-1]
