"""Models as a user writes them. Each call builds a new `Model`, as a cell run again does."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import smcjax as smc
from smcjax import dist

# Great tits in Wytham Wood, 1960 to 1986 (McCleery and Perrins, 1991), from pomp.
GREAT_TITS = np.fromstring(
    "148 258 185 170 267 239 196 132 167 186 128 227 174 177 137 172 119 226 166 161 199 306 206 "
    "350 214 175 211",
    int,
    sep=" ",
)


class Work(NamedTuple):
    """The arguments of a fit. `held` names a parameter that the user may decide to hold."""

    model: smc.Model
    start: dict[str, float]
    ys: Any
    held: dict[str, Any]
    options: dict[str, Any] = {}  # noqa: RUF012


def volatility(number: float = 1.0) -> Work:
    """That of the README."""
    model = smc.Model(
        initial=lambda p, ctx: dist.Normal(p["mu"], p["sigma"] / jnp.sqrt(1 - p["phi"] ** 2)),
        transition=lambda p, x, ctx: dist.Normal(p["mu"] + p["phi"] * (x - p["mu"]), p["sigma"]),
        observation=lambda p, x, ctx: dist.Normal(0.0, number * jnp.exp(x / 2)),
        constraints={"phi": smc.Interval(-1, 1), "sigma": smc.Positive()},
    )
    start = {"mu": 0.0, "phi": 0.8, "sigma": 0.5}
    return Work(model, start, smc.datasets.wti(), {"fixed": {"phi": 0.95}})


def ricker(number: float = 1.0, overdispersed: bool = False) -> Work:
    """With Poisson counts, or after an edit to the observation with negative binomial ones."""

    def transition(p, x, ctx):
        return dist.Normal(x + p["r"] * (1 - jnp.exp(x) / p["K"]), p["sigma"])

    def observation(p, x, ctx):
        return (
            dist.NegativeBinomial(jnp.exp(x), 200.0) if overdispersed else dist.Poisson(jnp.exp(x))
        )

    model = smc.Model(
        initial=lambda p, ctx: transition(p, np.log(150 * number), ctx),
        transition=transition,
        observation=observation,
        constraints=smc.Positive(),
    )
    return Work(model, {"r": 0.5, "K": 100.0, "sigma": 0.5}, GREAT_TITS, {"fixed": ["r"]})


def linear(number: float = 1.0) -> Work:
    """A level with a slope that dies away, on the Nile."""
    model = smc.Model(
        initial=lambda p, ctx: dist.Normal(jnp.array([1000.0 * number, 0.0]), jnp.array([500, 20])),
        transition=lambda p, x, ctx: dist.Normal(
            jnp.array([x[0] + x[1], 0.8 * x[1]]), jnp.array([p["level"], 1.0])
        ),
        observation=lambda p, x, ctx: dist.Normal(x[0], p["noise"]),
        constraints=smc.Positive(),
    )
    return Work(model, {"level": 10.0, "noise": 50.0}, smc.datasets.nile(), {"fixed": ["level"]})


def epidemic(number: float = 1.0) -> Work:
    """That of docs/from-pomp.md, on reports simulated from it with beta = 1.8 and rho = 0.6."""
    size, substeps = round(2000 * number), 4

    def transition(p, x, ctx):
        dt = ctx.inputs["gap"] / substeps

        def step(draw, x, i):
            force = p["beta"] * ctx.inputs["contact"][i] * x["I"] / size
            force *= draw(dist.GammaNoise(p["sigma"], dt))
            infected = draw(dist.Binomial(x["S"], probs=-jnp.expm1(-force * dt)))
            exits = draw(dist.EulerMultinomial(x["I"], [p["gamma"], p["delta"]], dt))
            return {
                "S": x["S"] - infected,
                "I": x["I"] + infected - exits.sum(),
                "isolated": x["isolated"] + exits[1],
            }

        return dist.Steps(step, x | {"isolated": 0}, substeps)

    model = smc.Model(
        initial=lambda p, ctx: transition(p, {"S": size - 20, "I": 20}, ctx),
        transition=transition,
        observation=lambda p, x, ctx: dist.Poisson(p["rho"] * x["isolated"] + 0.1),
        constraints=dict.fromkeys(["beta", "gamma", "delta", "sigma"], smc.Positive())
        | {"rho": smc.Interval(0, 1)},
    )
    times = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14])
    gaps = np.diff(times, prepend=0.0)
    starts = (times - gaps)[:, None] + gaps[:, None] * np.arange(substeps) / substeps
    inputs = {"contact": np.interp(starts, [0, 4, 6, 14], [1.0, 1.0, 0.7, 0.9]), "gap": gaps}
    start = {"beta": 1.5, "gamma": 0.5, "delta": 0.5, "sigma": 0.1, "rho": 0.5}
    reports = np.array([5, 9, 15, 20, 31, 25, 33, 17, 46, 51, 39])
    options = {"inputs": inputs, "free": ["beta", "rho"]}
    return Work(model, start, reports, {"free": ["beta", "gamma"]}, options)


MODELS = {"Volatility": volatility, "Ricker": ricker, "Kalman": linear, "Steps": epidemic}
