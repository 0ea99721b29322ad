"""Simulation-based calibration of `posterior` (Talts and others, 2018), on counts with an AR(1)."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import smcjax as smc
from benchmarks.problems.posteriors import stationary
from smcjax import dist

MODEL = stationary(
    lambda p: p["rho"], lambda p: p["sigma"], lambda p, x, ctx: dist.Poisson(jnp.exp(1 + x))
)
PRIOR = {"rho": dist.Uniform(-0.9, 0.9), "sigma": dist.HalfNormal(0.5)}


def simulate(key, params):
    return np.asarray(smc.simulate(key, MODEL, params, 30)[1])


def exact(counts, rho, sigma):
    """The log-likelihood, by quadrature over the state."""
    x = np.linspace(-6, 6, 241)
    moves = stats.norm.pdf(x, rho * x[:, None], sigma) * 0.05
    ahead, total = stats.norm.pdf(x, 0, sigma / np.sqrt(1 - rho**2)) * 0.05, 0.0
    for fits in stats.poisson.pmf(counts[:, None], np.exp(1 + x)):
        total, ahead = total + np.log(ahead @ fits), ahead * fits @ moves / (ahead @ fits)
    return total


def ranks(key, count, **options):
    """For each of `count` draws from the prior, the share of its posterior below it, (count, 2)."""
    rows = []
    for keys in jax.random.split(key, (count, 4)):
        truth = {
            name: law.sample(own) for (name, law), own in zip(PRIOR.items(), keys, strict=False)
        }
        found = smc.posterior(keys[3], MODEL, PRIOR, simulate(keys[2], truth), **options)
        rows.append([np.mean(np.asarray(found.samples[name]) < truth[name]) for name in PRIOR])
    return np.array(rows)


def p_values(shares):
    """For each parameter, those of uniformity: of the ranks, and of their distance from ½."""
    return [stats.kstest(each, "uniform").pvalue for each in (*shares.T, *np.abs(2 * shares.T - 1))]
