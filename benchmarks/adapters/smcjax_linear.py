"""The airline and ARMA(1, 1) models, as a user would write them."""

import jax.numpy as jnp

import smcjax as smc
from benchmarks.problems.linear import DIFFUSE, SEASONS
from smcjax import dist


def _airline_step(p, x, ctx):
    """The state is the level, the slope and the last eleven seasonal effects."""
    mean = jnp.concatenate([jnp.array([x[0] + x[1], x[1], -x[2:].sum()]), x[2:-1]])
    scales = jnp.sqrt(jnp.array([p["level"], p["slope"], p["season"]]))
    return dist.Normal(mean, jnp.pad(scales, (0, SEASONS - 2)))


def _arma_start(p, ctx):
    ar, ma = p["ar"], p["ma"]
    stationary = jnp.array([[(1 + 2 * ar * ma + ma**2) / (1 - ar**2), ma], [ma, ma**2]])
    return dist.MultivariateNormal(jnp.zeros(2), p["variance"] * stationary)


def _arma_step(p, x, ctx):
    loading = jnp.array([1, p["ma"]])
    mean = jnp.array([p["ar"] * x[0] + x[1], 0])
    return dist.MultivariateNormal(mean, p["variance"] * jnp.outer(loading, loading))


MODELS = {
    "airline": smc.Model(
        lambda p, ctx: dist.Normal(jnp.zeros(SEASONS + 1), DIFFUSE**0.5),
        _airline_step,
        lambda p, x, ctx: dist.Normal(x[0] + x[2], jnp.sqrt(p["noise"])),
        constraints=smc.Positive(),
    ),
    "arma": smc.Model(
        _arma_start,
        _arma_step,
        lambda p, x, ctx: dist.Deterministic(x[0]),
        constraints={
            "ar": smc.Interval(-1, 1),
            "ma": smc.Interval(-1, 1),
            "variance": smc.Positive(),
        },
    ),
}
