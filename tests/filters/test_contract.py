"""What every method promises, checked for each and for the sensible mixes of plug-ins."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as smc
from smcjax import dist, gradients, moves, proposals, resampling
from tests.support.extending import example, source
from tests.support.monte_carlo import assert_mean, assert_unbiased

N, RUNS = 400, 100

# A pytree state and observation, inputs, both kinds of memory, and every way to be missing.
MODEL = smc.Model(
    lambda p, ctx: {"level": dist.Normal(), "drift": dist.Normal(0.0, 0.5)},
    lambda p, x, ctx: {
        "level": dist.Normal(p * x["level"] + x["drift"] + ctx.inputs, 0.8),
        "drift": dist.Normal(0.5 * x["drift"], 0.5),
    },
    lambda p, x, ctx: {
        "near": dist.Normal(x["level"] + 0.2 * ctx.y_prev["far"], 1.0),
        "far": dist.Normal(x["drift"] - 0.3 * ctx.x_prev["level"], 1.5),
    },
)
YS = {
    "near": np.float32([0.5, 1.5, np.nan, 99.0, 0.0, 1.0]),
    "far": np.float32([-1.0, 0.5, 1.0, 99.0, np.nan, -2.0]),
}
DATA = {"inputs": np.float32([0, 1, -1, 0.5, 0, 1]), "mask": np.arange(6) != 3}


def own_proposal(p, x, y, ctx):
    return {"level": dist.Normal((p * x["level"] + y["near"]) / 2), "drift": dist.StudentT(5.0)}


def own_lookahead(p, x, y, ctx):
    return dist.Normal(0.5 * x["level"], 2.0).log_prob(y["near"])


def log_bound(p, y, ctx):
    return -jnp.log(2 * jnp.pi * 1.5)


def particles(**options):
    return smc.ParticleFilter(N, **{"ess_threshold": 0.8} | options)


_LEVELS, _DRIFTS = np.meshgrid(np.linspace(-6, 7, 27), np.linspace(-3, 3, 15))
EXACT = {
    "Kalman": smc.Kalman(),
    "Grid": smc.Grid({"level": _LEVELS.ravel(), "drift": _DRIFTS.ravel()}),
}
UNBIASED = {
    "bootstrap": smc.ParticleFilter(N),
    "own functions, offspring": particles(
        proposal=own_proposal, lookahead=own_lookahead, offspring=2, resampler=resampling.residual
    ),
    "fully adapted": particles(
        proposal=proposals.Linearized(), lookahead=proposals.Lookahead(), ess_threshold=1
    ),
    "unscented, tree": particles(proposal=proposals.Unscented(), resampler=resampling.tree),
    "Laplace, look-ahead, Metropolis": particles(
        proposal=proposals.Laplace(), lookahead=own_lookahead, move=moves.Metropolis(lag=2)
    ),
    "accept-reject": smc.AcceptReject(N, log_bound=log_bound),
    "the manual's proposal": particles(proposal=example("Pilot")()),
    "the manual's method": example("MultipleTry")(N),
}
BIASED = {
    "regularised": particles(
        move=moves.Regularize(shrink=True), resampler=resampling.deterministic
    ),
    "soft": particles(gradient=gradients.Soft()),
}
METHODS = EXACT | UNBIASED | BIASED
KEYS = jax.random.split(jax.random.key(0), RUNS)


@functools.cache
def filtered(name):
    """Under `jit` and `vmap`."""
    run = jax.vmap(lambda key: smc.filter(key, MODEL, 0.7, YS, METHODS[name], **DATA))
    return jax.jit(run)(KEYS[: 2 if name in EXACT else RUNS])


def first(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], tree)


def moments(out):
    return np.stack(jax.tree.leaves((out.mean, out.variance)), axis=-1)


@pytest.mark.core
def test_the_exact_methods_agree():
    kalman, grid = (first(filtered(name)) for name in EXACT)
    np.testing.assert_allclose(
        grid.log_likelihood_increments, kalman.log_likelihood_increments, atol=2e-3
    )
    np.testing.assert_allclose(moments(grid), moments(kalman), atol=1e-2)


@pytest.mark.parametrize("name", UNBIASED | BIASED)
def test_likelihood_and_moments(name):
    out, exact = filtered(name), first(filtered("Kalman"))
    assert_unbiased(out.log_likelihood, exact.log_likelihood, within=0.08)
    # A ratio's bias is of order 1 / N.
    assert_mean(moments(out), moments(exact), within=0.09, bias=4 / N)
    increments = exact.log_likelihood_increments
    assert_mean(out.log_likelihood_increments, increments, within=0.05, bias=1 / N)


@pytest.mark.parametrize("name", METHODS)
def test_status_and_shapes(name):
    out = first(filtered(name))
    assert (out.status, out.failed_at, out.state.t) == (smc.Status.OK, -1, 5)
    chex.assert_shape([out.ess, out.resampled, out.mean["level"]], (6,))
    np.testing.assert_allclose(out.log_likelihood, out.log_likelihood_increments.sum(), rtol=1e-6)


@pytest.mark.parametrize("name", METHODS)
def test_init_and_step_give_what_filter_gives(name):
    method, state, increments = METHODS[name], (), []
    for t in range(6):
        y, data = jax.tree.map(lambda leaf, t=t: leaf[t], (YS, DATA))
        after, info = (method.step if t else method.init)(KEYS[0], MODEL, 0.7, *state, y, **data)
        state = (after,)
        increments.append(info.log_likelihood_increment)
    expected = first(filtered(name)).log_likelihood_increments
    np.testing.assert_allclose(increments, expected, atol=1e-4)


@pytest.mark.parametrize("name", ["Pilot", "MultipleTry"])
def test_the_manuals_classes_are_short_and_use_only_public_names(name):
    assert len(source(name).splitlines()) < 40
    assert not re.search(r"\b_\w", source(name))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ess_threshold": 0, "move": moves.Regularize()}, "never"),
        ({"ess_threshold": 0, "lookahead": own_lookahead}, "never"),
        ({"gradient": gradients.Soft(), "offspring": 2}, "cannot be combined"),
    ],
)
def test_plug_ins_that_cannot_be_combined(options, message):
    with pytest.raises(ValueError, match=message):
        particles(**options)


def test_a_move_has_no_gradient():
    with pytest.raises(smc.GradientError, match="move="):
        jax.grad(smc.log_likelihood, 2)(KEYS[0], MODEL, 0.7, YS, METHODS["regularised"], **DATA)


def test_a_proposal_needs_a_transition_density():
    def transition(p, x, ctx):
        return dist.Simulator(lambda key: x)

    model = smc.Model(MODEL.initial, transition, MODEL.observation)
    with pytest.raises(TypeError, match="proposal= needs the density of the model's transition"):
        smc.filter(KEYS[0], model, 0.7, YS, particles(proposal=own_proposal), **DATA)
