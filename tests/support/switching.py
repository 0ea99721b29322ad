"""Hamilton's switching AR(4)."""

import jax.numpy as jnp
import numpy as np

import smcjax as smc
from smcjax import dist

MAXIMUM = -181.26339


def hamilton():
    """The model, a start, the data, their lags, and the grid of all states."""
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

    # Four missing observations fill the lagged regimes.
    def by_regime(p: dict, x: dict, ctx: smc.Context) -> dict:
        now = dist.Bernoulli(jnp.where(x["now"] == 1, p["p11"], 1 - p["p00"]))
        return {"now": now, "lags": dist.Deterministic(jnp.append(x["now"], x["lags"][:3]))}

    def first(p: dict, ctx: smc.Context) -> dict:
        now = dist.Bernoulli((1 - p["p00"]) / (2 - p["p00"] - p["p11"]))
        return {"now": now, "lags": dist.Deterministic(jnp.zeros(4, int))}

    def growth(p: dict, x: dict, ctx: smc.Context) -> dist.Normal:
        mean = p["mu"][x["now"]] + p["ar"] @ (ctx.inputs - p["mu"][x["lags"]])
        return dist.Normal(mean, p["sigma"])

    chance = smc.Interval(0, 1)
    constraints = {"p00": chance, "p11": chance, "sigma": smc.Positive()}
    model = smc.Model(first, by_regime, growth, constraints=constraints)
    ys = np.append([np.nan] * 4, rgnp[4:])
    lags = np.stack([np.roll(rgnp, lag) for lag in range(1, 5)], 1)
    start = {"p00": 0.7, "p11": 0.9, "mu": np.array([-0.3, 1.0]), "ar": np.zeros(4), "sigma": 1.0}
    bits = (np.arange(32)[:, None] >> np.arange(5)) & 1
    grid = smc.Grid({"now": bits[:, 0], "lags": bits[:, 1:]})
    return model, start, ys, lags, grid
