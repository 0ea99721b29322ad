"""Small models and data, with their exact log-likelihoods in NumPy, which no device touches."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, stats

import smcjax as smc
from smcjax import dist
from smcjax._optimize.evaluation import Vector

STEPS = 100
# The step of the differences that give exact derivatives.
_STEP = 1e-4


class Problem(NamedTuple):
    """A model whose parameters are one vector, its data, and their `exact` log-likelihood."""

    model: smc.Model
    ys: np.ndarray
    exact: Callable[[Vector], float]
    params: Vector

    def gradient(self, params: Vector) -> Vector:
        return _slopes(self.exact, params)

    def summit(self) -> tuple[float, np.ndarray]:
        """The highest log-likelihood, and the information there."""
        top = optimize.minimize(
            lambda p: -self.exact(p), self.params, jac=lambda p: -self.gradient(p)
        )
        return -top.fun, -_slopes(self.gradient, top.x)


def _slopes(function: Callable[[Vector], float | Vector], at: Vector) -> np.ndarray:
    steps = _STEP * np.eye(len(at))
    return np.array([function(at + step) - function(at - step) for step in steps]) / (2 * _STEP)


def linear() -> Problem:
    """Eight states that a matrix mixes, which shows a product in low precision."""
    rng = np.random.default_rng(0)
    matrix, sensor = 0.9 * stats.ortho_group.rvs(8, random_state=rng), rng.normal(size=8)
    model = smc.Model(
        lambda p, ctx: dist.Normal(jnp.zeros(8), jnp.exp(p[0]) / 0.19**0.5),
        lambda p, x, ctx: dist.Normal(matrix @ x, jnp.exp(p[0])),
        lambda p, x, ctx: dist.Normal(sensor @ x, jnp.exp(p[1])),
    )
    lags = [sensor @ np.linalg.matrix_power(matrix, lag) @ sensor / 0.19 for lag in range(STEPS)]

    def covariance(p: Vector) -> np.ndarray:
        return np.exp(2 * p[0]) * linalg.toeplitz(lags) + np.exp(2 * p[1]) * np.eye(STEPS)

    params = np.array([-1.0, 0.5])
    ys = np.linalg.cholesky(covariance(params)) @ rng.normal(size=STEPS)
    return Problem(
        model, ys, lambda p: stats.multivariate_normal.logpdf(ys, cov=covariance(p)), params
    )


_VOLATILITY = smc.Model(
    lambda p, ctx: dist.Normal(p[0], jnp.exp(p[1]) / 0.6),
    lambda p, x, ctx: dist.Normal(p[0] + 0.8 * (x - p[0]), jnp.exp(p[1])),
    lambda p, x, ctx: dist.Normal(0.0, jnp.exp(x / 2)),
)


@functools.cache
def volatility(*series: int) -> Problem:
    """Stochastic volatility, in one series or in so many. Quadrature gives its likelihood."""
    rng, params = np.random.default_rng(0), np.array([0.0, -0.4])
    states = [rng.normal(size=series) * np.exp(params[1]) / 0.6]
    while len(states) < STEPS:
        states.append(0.8 * states[-1] + np.exp(params[1]) * rng.normal(size=series))
    ys = np.exp(np.array(states) / 2) * rng.normal(size=(STEPS, *series))
    grid, width = np.linspace(-8, 8, 121, retstep=True)
    fits = stats.norm.pdf(ys[..., None], 0, np.exp(grid / 2))

    def exact(p: Vector) -> float:
        moves = width * stats.norm.pdf(grid, p[0] + 0.8 * (grid[:, None] - p[0]), np.exp(p[1]))
        masses, total = width * stats.norm.pdf(grid, p[0], np.exp(p[1]) / 0.6), 0.0
        for fit in fits:
            evidence = (masses * fit).sum(-1, keepdims=True)
            masses, total = masses * fit / evidence @ moves, total + np.log(evidence).sum()
        return total

    return Problem(_VOLATILITY, ys, exact, params)


def counts() -> Problem:
    """Thinned Poisson counts, which are Poisson. Their two rates take different samplers."""
    rates = np.array([10.0, 100.0])
    model = smc.Model(
        lambda p, ctx: dist.Poisson(jnp.exp(p[0]) * rates),
        lambda p, x, ctx: dist.Poisson(jnp.exp(p[0]) * rates),
        lambda p, x, ctx: dist.Binomial(x, 0.3),
    )
    ys = np.random.default_rng(0).poisson(0.3 * rates, (20, 2))
    return Problem(
        model, ys, lambda p: stats.poisson.logpmf(ys, 0.3 * np.exp(p[0]) * rates).sum(), np.zeros(1)
    )
