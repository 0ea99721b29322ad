"""Problems whose posterior or evidence is known exactly."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import smcjax as smc
from smcjax import dist


class Problem(NamedTuple):
    """`means` and `sds` are the exact posterior's, by the names of the estimated parameters."""

    model: smc.Model
    prior: dict
    ys: np.ndarray
    means: dict
    sds: dict
    log_evidence: float

    def errors(self, posterior):
        """The largest error of a mean, in posterior sds, and the largest relative one of an sd."""
        weights = np.exp(np.asarray(posterior.log_weights, float))
        shifts, spreads = [], []
        for name, exact in self.means.items():
            values = np.asarray(posterior.samples[name], float)
            mean = np.average(values, weights=weights)
            sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
            shifts.append(abs(mean - exact) / self.sds[name])
            spreads.append(abs(sd / self.sds[name] - 1))
        return max(shifts), max(spreads)


def _from_grid(model, prior, ys, grid, log_masses):
    weights = np.exp(log_masses - log_masses.max())
    means = {name: np.average(values, weights=weights) for name, values in grid.items()}
    sds = {n: np.sqrt(np.average((v - means[n]) ** 2, weights=weights)) for n, v in grid.items()}
    return Problem(model, prior, ys, means, sds, log_masses.max() + np.log(weights.sum()))


def _normal(value, loc, variance):
    return -0.5 * ((value - loc) ** 2 / variance + np.log(2 * np.pi * variance))


SINE = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 1.0),
    transition=lambda p, x, ctx: dist.Normal(jnp.sin(x), 1.0),
    observation=lambda p, x, ctx: dist.Normal(p["phi"] * x, p["scale"]),
)


@functools.cache
def sine(num_steps=100):
    """Stordal's example 2.3, by quadrature. The true φ, 0.8, is three prior sds from the mean."""
    rng, x, ys = np.random.default_rng(0), 0.0, []
    for _ in range(num_steps):
        x = np.sin(x) + rng.normal()
        ys.append(0.8 * x + rng.normal())
    phis, states = np.linspace(0, 1.2, 121), np.linspace(-7, 7, 141)
    moves = np.exp(_normal(states[None], np.sin(states)[:, None], 1)) * 0.1
    masses, log_masses = (
        np.exp(_normal(states, 0, 1)) * 0.1,
        _normal(phis, 0.5, 0.01) + np.log(0.01),
    )
    for y in ys:
        masses = masses * np.exp(_normal(y, phis[:, None] * states, 1))
        log_masses += np.log(masses.sum(1))
        masses = masses / masses.sum(1, keepdims=True) @ moves
    prior = {"phi": dist.Normal(0.5, 0.1), "scale": 1.0}
    return _from_grid(SINE, prior, np.array(ys), {"phi": phis}, log_masses)


LEVEL = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 1e7**0.5),
    transition=lambda p, x, ctx: dist.Normal(x, p["level"]),
    observation=lambda p, x, ctx: dist.Normal(x, p["noise"]),
)


@functools.cache
def nile(width=1.0):
    """The Nile's two standard deviations, under log-normal priors of that `width`."""
    ys = np.asarray(smc.datasets.nile(), float)
    u, v = np.meshgrid(np.linspace(0, 6, 151), np.linspace(3, 6, 151))
    log_masses = _normal(u, 3, width**2) + _normal(v, 5, width**2) + np.log(0.04 * 0.02)
    mean, variance = 0.0, 1e7
    for y in ys:
        total = variance + np.exp(2 * v)
        log_masses += _normal(y, mean, total)
        mean = mean + variance / total * (y - mean)
        variance = variance * np.exp(2 * v) / total + np.exp(2 * u)
    prior = {"level": dist.LogNormal(3.0, width), "noise": dist.LogNormal(5.0, width)}
    return _from_grid(LEVEL, prior, ys, {"level": np.exp(u), "noise": np.exp(v)}, log_masses)


def mixture(size=10):
    """A log-likelihood with two far modes, its prior, the log-evidence and the upper's mass."""
    shares, centres, scales = np.array([0.3, 0.7]), np.array([-2.0, 2.0]), np.array([0.4, 0.5])

    def log_likelihood(x):
        parts = [dist.Normal(c, s).log_prob(x) for c, s in zip(centres, scales, strict=True)]
        return jax.nn.logsumexp(jnp.stack(parts) + jnp.log(shares))

    masses = shares * np.exp(size * _normal(centres, 0, 9 + scales**2))
    prior = dist.Normal(np.zeros(size), 3.0)
    return log_likelihood, prior, np.log(masses.sum()), masses[1] / masses.sum()
