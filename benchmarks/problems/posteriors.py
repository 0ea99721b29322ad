"""Models with priors and data. The tests use them too."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as smc
from benchmarks.problems import panels
from benchmarks.problems.catalogue import column
from smcjax import dist


class Case(NamedTuple):
    model: smc.Model
    prior: Any
    ys: Any
    inputs: Any = None

    def run(self, key, **options):
        return smc.posterior(key, self.model, self.prior, self.ys, inputs=self.inputs, **options)


def stationary(rho, sigma, observation, mean=lambda p: 0.0):
    """A stationary AR(1). The first two arguments and `mean` are functions of the parameters."""
    return smc.Model(
        lambda p, ctx: dist.Normal(mean(p), sigma(p) / jnp.sqrt((1 - rho(p)) * (1 + rho(p)))),
        lambda p, x, ctx: dist.Normal(mean(p) + rho(p) * (x - mean(p)), sigma(p)),
        observation,
    )


def volatility():
    """stochvol's priors. `u` is (φ + 1) / 2."""
    model = stationary(
        lambda p: 2 * p["u"] - 1,
        lambda p: p["sigma"],
        lambda p, x, ctx: dist.Normal(0.0, jnp.exp(x / 2)),
        lambda p: p["mu"],
    )
    prior = {"mu": dist.Normal(0.0, 10.0), "u": dist.Beta(20.0, 1.5), "sigma": dist.HalfNormal(1.0)}
    return Case(model, prior, column("pound_dollar.csv", "ret_demeaned"))


def regression(ys, inputs, scale):
    """Counts with a latent AR(1)."""
    model = stationary(
        lambda p: p["rho"],
        lambda p: p["sigma"],
        lambda p, x, ctx: dist.Poisson(jnp.exp(ctx.inputs @ p["beta"] + x)),
    )
    prior = {"beta": dist.Normal(np.zeros(inputs.shape[1]), scale), "rho": dist.Uniform(-1, 1)}
    return Case(model, prior | {"sigma": dist.HalfNormal(1.0)}, ys, inputs)


def polio():
    t = np.arange(1, 169)
    waves = [wave(2 * np.pi * t / period) for period in (12, 6) for wave in (np.cos, np.sin)]
    return regression(column("polio.csv", "cases"), np.stack([t**0, t / 1000, *waves], 1), 10.0)


def many_regressors():
    """32 parameters, on 300 simulated counts."""
    rng = np.random.default_rng(0)
    inputs = np.column_stack([np.ones(300), rng.normal(size=(300, 29))])
    signal = inputs @ np.append(1, 0.1 * rng.normal(size=29))
    signal += panels.autoregressions(np.full(1, 0.8), 0.3, 0.0, 300)[0]
    return regression(rng.poisson(np.exp(signal)), inputs, 1.0)


def epilepsy():
    prior = {"beta": dist.Normal(np.zeros(6), 10.0), "tau": dist.HalfNormal(1.0)}
    return Case(panels.EPILEPSY, prior, smc.Panel(*panels.epilepsy()))


def parus():
    def transition(p, x, ctx):
        b = jnp.exp(-p["r"])
        return dist.Normal((1 - b) * jnp.log(p["K"]) + b * x, p["sigma"])

    model = smc.Model(
        lambda p, ctx: transition(p, jnp.log(150.0), ctx),
        transition,
        lambda p, x, ctx: dist.Poisson(jnp.exp(x)),
    )
    prior = {
        "K": dist.LogNormal(5.0, 1.0),
        "r": dist.Exponential(0.5),
        "sigma": dist.HalfNormal(1.0),
    }
    return Case(model, prior, smc.datasets.parus())


def epidemic():
    """The model of the manual's page on pomp, with its data."""

    def transition(p, x, ctx):
        dt = ctx.inputs["gap"] / 4

        def step(draw, x, i):
            force = p["beta"] * ctx.inputs["contact"][i] * x["I"] / 2000
            force *= draw(dist.GammaNoise(p["sigma"], dt))
            infected = draw(dist.Binomial(x["S"], probs=-jnp.expm1(-force * dt)))
            exits = draw(dist.EulerMultinomial(x["I"], [p["gamma"], p["delta"]], dt))
            ill = x["I"] + infected - exits.sum()
            return {"S": x["S"] - infected, "I": ill, "isolated": x["isolated"] + exits[1]}

        return dist.Steps(step, x | {"isolated": 0}, 4)

    model = smc.Model(
        lambda p, ctx: transition(p, {"S": 1980, "I": 20}, ctx),
        transition,
        lambda p, x, ctx: dist.Poisson(p["rho"] * x["isolated"] + 0.1),
    )
    times = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14])
    contact = smc.models.interpolate_covariates(
        [1.0, 1.0, 0.7, 0.9], [0, 4, 6, 14], times, 4, start_time=0
    )
    inputs = {"contact": contact, "gap": np.diff(times, prepend=0.0)}
    held = {"gamma": 0.5, "delta": 0.5, "sigma": 0.1}
    ys = smc.simulate(
        jax.random.key(0), model, held | {"beta": 1.8, "rho": 0.6}, 11, inputs=inputs
    )[1]
    return Case(
        model, held | {"beta": dist.LogNormal(0.5, 0.5), "rho": dist.Beta(2.0, 2.0)}, ys, inputs
    )
