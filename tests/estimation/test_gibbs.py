import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as smc
from smcjax import dist
from smcjax._model.data import as_series, stack_steps
from smcjax._model.step import StepModel
from smcjax.estimation import particle_gibbs
from smcjax.estimation._bayes.conditional import sweep
from tests.support import posteriors
from tests.support.fitting import AR, AR_TRUTH, KEY, Killed, ar_series, kalman
from tests.support.monte_carlo import assert_mean


def test_conditional_smc_with_five_particles_leaves_the_smoother_invariant():
    ys, count = np.array([2.5, 3.0, np.nan, -2.0, 1.0], np.float32), 40_000
    smoother = smc.smoothers.Backward(count)
    exact = smc.smooth(KEY, AR, AR_TRUTH, ys, smc.Kalman(), smoother=smoother)

    @jax.jit
    def errors(has_path):
        steps = StepModel(AR, AR_TRUTH, stack_steps(as_series(ys)))
        keys = jax.random.split(jax.random.key(1), count)
        paths = jax.vmap(lambda key, path: sweep(key, steps, path, has_path, 5)[0])(
            keys, exact.paths.T
        )
        return (paths - exact.mean[None]) / jnp.sqrt(exact.variance)[None], paths != exact.paths.T

    z, moved = errors(True)
    assert_mean(z, 0, within=0.025)
    assert_mean(z**2, 1, within=0.035)
    before = (exact.paths.T - exact.mean[None]) / np.sqrt(exact.variance)[None]
    assert_mean(z[:, 1:] * z[:, :-1] - before[:, 1:] * before[:, :-1], 0, within=0.04)
    assert moved.mean(0).min() > 0.2
    # Without the kept path, five particles are far off.
    assert np.abs(errors(False)[0].mean(0)).max() > 0.3


@pytest.mark.optimized
@pytest.mark.parametrize("problem", [posteriors.nile, posteriors.sine])
def test_it_matches_an_exact_posterior(problem):
    problem = problem()
    found = particle_gibbs(KEY, *problem[:3], num_samples=2500, num_warmup=150, num_chains=12)
    for name, mean in problem.means.items():
        z = (np.reshape(found.samples[name], (12, -1)) - mean) / problem.sds[name]
        assert_mean(z.mean(1), 0, within=0.3)
        assert_mean((z**2).mean(1), 1, within=0.6)
    assert found.paths.shape == (30_000, 100) and np.median(found.update_rate) > 0.8
    assert found.to_arviz().posterior["paths"].shape == (12, 2500, 100)
    assert "r_hat" in repr(found)


def test_a_parameter_of_a_part_without_noise_moves():
    model = smc.Model(
        lambda p, ctx: {"drift": dist.Deterministic(p), "x": dist.Normal()},
        lambda p, x, ctx: {"drift": dist.Deterministic(p), "x": dist.Normal(x["drift"], 1.0)},
        lambda p, x, ctx: dist.Normal(x["x"], 1.0),
    )
    ys = np.array([0.3, 2.0, 1.0, 3.0])
    found = particle_gibbs(
        KEY, model, dist.Normal(), ys, num_samples=300, num_warmup=40, num_chains=40
    )
    draws = np.asarray(found.samples).reshape(40, 300)
    assert_mean(draws.mean(1), 3 / 2.5, within=0.1)
    assert_mean(((draws - 3 / 2.5) ** 2).mean(1), 1 / 2.5, within=0.08)
    assert_allclose(found.paths["drift"][:, -1], found.samples, atol=1e-5)


def _conjugate(key, params, path):
    precision = 1 + path[:-1] @ path[:-1] / 0.49
    return params | {
        "a": (path[1:] @ path[:-1] / 0.49 + precision**0.5 * jax.random.normal(key)) / precision
    }


def test_a_users_update_and_a_checkpoint(monkeypatch, tmp_path):
    ys, prior = ar_series(20), AR_TRUTH | {"a": dist.Normal()}
    options = {"update": _conjugate, "num_samples": 120, "num_warmup": 30, "num_chains": 40}
    run = functools.partial(particle_gibbs, KEY, AR, prior, ys, **options)
    found, grid = run(), np.linspace(-2, 2, 401)
    weights = np.exp(kalman(ys, grid, 0.49, 1.0) - grid**2 / 2)
    assert_mean(
        found.samples["a"].reshape(40, -1).mean(1), weights @ grid / weights.sum(), within=0.04
    )

    saving = smc.batch.Checkpoint(tmp_path, every_seconds=0)
    monkeypatch.setattr(
        "smcjax.estimation._bayes.gibbs.Progress.update", _dies_in_the_second_piece()
    )
    with pytest.raises(Killed):
        run(checkpoint=saving)
    monkeypatch.undo()
    monkeypatch.setattr("smcjax.estimation._bayes.gibbs_chains.find_bulk", None)
    resumed = run(checkpoint=saving)
    assert_array_equal(resumed.samples["a"], found.samples["a"])
    assert_array_equal(resumed.paths, found.paths)


def _dies_in_the_second_piece():
    pieces = []

    def update(self, steps=1, **figures):
        pieces.append(not figures)
        if sum(pieces) == 2:
            raise Killed

    return update


def test_mistakes():
    prior, ys = AR_TRUTH | {"a": dist.Normal()}, [1.0, 2.0]
    opaque = smc.Model(AR.initial, lambda p, x, ctx: dist.Simulator(lambda key: x), AR.observation)
    with pytest.raises(TypeError, match="unlike pmmh and smc2"):
        particle_gibbs(KEY, opaque, prior, ys)
    with pytest.raises(TypeError, match="must be a ParticleFilter"):
        particle_gibbs(KEY, AR, prior, ys, smc.Kalman())
    with pytest.raises(ValueError, match="lookahead="):
        particle_gibbs(
            KEY, AR, prior, ys, smc.ParticleFilter(8, lookahead=smc.proposals.Lookahead())
        )
