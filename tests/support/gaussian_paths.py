"""A linear-Gaussian model that reads all of `ctx`, solved by conditioning on its whole path."""

import jax.numpy as jnp
import numpy as np

import smcjax as smc
from smcjax import dist

MODEL = smc.Model(
    initial=lambda p, ctx: dist.Normal(2.0 + ctx.inputs, 1.5),
    transition=lambda p, x, ctx: dist.Normal(p["a"] * x + ctx.inputs + 0.2 * ctx.y_prev[0], p["s"]),
    observation=lambda p, x, ctx: dist.Normal(
        jnp.stack([x - 0.5 * ctx.x_prev, 0.5 * x + 0.1 * ctx.t]), p["r"]
    ),
)
PARAMS = {"a": 0.8, "s": 0.7, "r": 0.9}
INPUTS = np.array([0.3, -1.0, 0.5, 1.2, -0.4, 0.0])
YS = np.array([[1.0, 1.4], [0.2, np.nan], [np.nan, np.nan], [2.5, 1.0], [0.1, 1.5], [1.4, 0.9]])


def posterior(steps, params=PARAMS):
    """The log-likelihood of the first `steps` rows, and the mean and covariance of those states."""
    times, ys = np.arange(steps), YS[:steps]
    identity, shift = np.eye(steps), np.eye(steps, k=-1)
    spread = np.linalg.inv(identity - params["a"] * shift)
    mean = spread @ (INPUTS[:steps] + 2.0 * (times == 0) + 0.2 * shift @ np.nan_to_num(ys[:, 0]))
    cov = spread @ np.diag(np.where(times == 0, 1.5, params["s"]) ** 2) @ spread.T
    y = np.concatenate([ys[:, 0], ys[:, 1] - 0.1 * times])
    seen = ~np.isnan(y)
    sensor = np.concatenate([identity - 0.5 * shift, 0.5 * identity])[seen]
    error = y[seen] - sensor @ mean
    total = sensor @ cov @ sensor.T + params["r"] ** 2 * np.eye(seen.sum())
    gain = cov @ sensor.T @ np.linalg.inv(total)
    distance = error @ np.linalg.solve(total, error)
    log_likelihood = -0.5 * (np.linalg.slogdet(2 * np.pi * total)[1] + distance)
    return log_likelihood, mean + gain @ error, cov - gain @ sensor @ cov


_EACH = [posterior(steps) for steps in range(1, len(YS) + 1)]
LOG_LIKELIHOOD = _EACH[-1][0]
INCREMENTS = np.diff([each[0] for each in _EACH], prepend=0)
MEANS = np.array([each[1][-1] for each in _EACH])
VARIANCES = np.array([each[2][-1, -1] for each in _EACH])
SCORE = {
    name: (posterior(len(YS), PARAMS | {name: value + 1e-6})[0] - LOG_LIKELIHOOD) / 1e-6
    for name, value in PARAMS.items()
}


def run(key, method, **options):
    return smc.filter(key, MODEL, PARAMS, YS, method, inputs=INPUTS, **options)
