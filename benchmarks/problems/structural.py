"""Counts with a level and fixed seasons, and their diffuse likelihood by dense linear algebra."""

import jax.numpy as jnp
import numpy as np
from scipy import special

import smcjax as smc


def poisson(p, signal, ctx):
    return smc.dist.Poisson(jnp.exp(signal))


def counts_likelihood(ys, period, level_sd, draws=100_000):
    """Return Laplace's approximation, and its correction by importance sampling."""
    count = len(ys)
    seasons = np.vstack([np.eye(period - 1), -np.ones(period - 1)])[np.arange(count) % period]
    design = np.hstack([np.eye(count), seasons])
    changes = np.diff(np.eye(count, design.shape[1]), axis=0) / level_sd

    def log_joint(x):
        signal = x @ design.T
        fit = (ys * signal - np.exp(signal) - special.gammaln(ys + 1)).sum(-1)
        return fit - ((x @ changes.T) ** 2).sum(-1) / 2 - (count - 1) * np.log(level_sd)

    mode = np.pad(np.log(ys + 1.0), (0, period - 1))
    for _ in range(50):
        rate, prior = np.exp(design @ mode), changes.T @ changes
        curvature = design.T * rate @ design + prior
        mode += np.linalg.solve(curvature, design.T @ (ys - rate) - prior @ mode)
    # A flat element has the density 1 / √(2π), so the powers of 2π cancel.
    root = np.linalg.cholesky(curvature)
    volume = -np.log(np.diag(root)).sum()
    noise = np.random.default_rng(0).normal(size=(draws, len(mode)))
    ratios = log_joint(mode + noise @ np.linalg.inv(root)) + (noise**2).sum(1) / 2
    return log_joint(mode) + volume, special.logsumexp(ratios) - np.log(draws) + volume
