"""Linear models that exercise a smoother, and their exact answers by dense algebra in float64."""

import jax.numpy as jnp
import numpy as np

import smcjax as smc
from smcjax import dist

# A vector state with time-varying coefficients, an observation that reads x_prev, and gaps.
STEPS = 8
NOISE = np.array([[0.5, 0.2], [0.2, 0.4]])
INPUTS = np.array([0.3, 0.9, -0.6, 0.8, 0.2, -0.9, 0.7, 0.5])
YS = np.array([0.5, 1.6, -0.4, np.nan, 1.2, -1.0, 0.3, 1.4])


def matrix(xp, u):
    return xp.array([[u, 0.4], [-0.3, 0.8]])


VARYING = smc.Model(
    initial=lambda p, ctx: dist.Normal(jnp.zeros(2), 1.0),
    transition=lambda p, x, ctx: dist.MultivariateNormal(
        matrix(jnp, ctx.inputs) @ x + 0.1 * ctx.t + 0.2 * ctx.y_prev, NOISE
    ),
    observation=lambda p, x, ctx: dist.Normal(x[0] + ctx.inputs * x[1] + p * ctx.x_prev[0], 0.8),
)
VARYING_PARAMS = 0.7


def dense_posterior(start, steps, rows, noise, ys):
    """Means (T, d) and the covariance (T·d, T·d) of all states.

    x_0 ~ N(*start), `steps` holds (matrix, offset, covariance), and y = rows @ states + noise.
    """
    size = len(start[0])
    mean, cov = np.array(start[0], float), np.array(start[1], float)
    for step, offset, spread in steps:
        cross = step @ cov[-size:]
        mean = np.append(mean, step @ mean[-size:] + offset)
        cov = np.block([[cov, cross.T], [cross, cross[:, -size:] @ step.T + spread]])
    rows, ys = rows[~np.isnan(ys)], ys[~np.isnan(ys)]
    gain = np.linalg.solve(rows @ cov @ rows.T + noise * np.eye(len(ys)), rows @ cov).T
    return (mean + gain @ (ys - rows @ mean)).reshape(-1, size), cov - gain @ rows @ cov


def varying_posterior(ys=YS, weight=VARYING_PARAMS):
    before = np.nan_to_num(YS)
    steps = [(matrix(np, INPUTS[t]), 0.1 * t + 0.2 * before[t - 1], NOISE) for t in range(1, STEPS)]
    rows = np.zeros((STEPS, 2 * STEPS))
    for t in range(STEPS):
        rows[t, 2 * t : 2 * t + 2] = 1, INPUTS[t]
        rows[t, 2 * t - 2] += weight * (t > 0)
    return dense_posterior((np.zeros(2), np.eye(2)), steps, rows, 0.64, ys)


def lagged_posterior(lag):
    """The means (T, 2) of each state given the observations up to `lag` steps later."""
    times = np.arange(STEPS)
    return np.array(
        [varying_posterior(np.where(times <= t + lag, YS, np.nan))[0][t] for t in times]
    )


NILE = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 1e7**0.5),
    transition=lambda p, x, ctx: dist.Normal(x, 1469**0.5),
    observation=lambda p, x, ctx: dist.Normal(x, 15099**0.5),
)
NILE_LOG_BOUND = -np.log(2 * np.pi) - 0.5 * np.log(1469 * 15099)

_STAY = np.array([[0.9820939, 0.0179061], [0.0503587, 0.9496413]])
FUNDS = smc.Model(
    initial=lambda p, ctx: dist.Categorical(np.array([_STAY[1, 0], _STAY[0, 1]])),
    transition=lambda p, x, ctx: dist.Categorical(jnp.asarray(_STAY)[x]),
    observation=lambda p, x, ctx: dist.Normal(jnp.array([3.70877, 9.556793])[x], 2.107562),
)
FUNDS_LOG_BOUND = -0.5 * np.log(2 * np.pi * 2.107562**2)
