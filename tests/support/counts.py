"""Models of counts, with answers from sums over all states."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import smcjax as smc
from smcjax import dist


def queue(p, x, ctx):
    """Twice, some stay and a negative binomial number arrive."""

    def step(draw, x, i):
        arrived = draw(dist.Poisson(p["rate"] * draw(dist.GammaNoise(0.5, 1.0))))
        return (
            x
            - draw(dist.EulerMultinomial(x, -jnp.log(p["stay"]) * np.array([0.7, 0.3]), 1.0)).sum()
            + arrived
        )

    return dist.Steps(step, x, 2)


def queue_moves(stay, rate, size=200):
    states = np.arange(size)
    stayed = stats.binom.pmf(states, states[:, None], stay)
    once = stayed @ stats.nbinom.pmf(states - states[:, None], 4, 4 / (4 + rate))
    return once @ once


def model_of(transition, first=35.0):
    return smc.Model(
        lambda p, ctx: dist.Poisson(first),
        transition,
        lambda p, x, ctx: dist.Binomial(x, 0.8),
        constraints={"stay": smc.Interval(0, 1), "rate": smc.Positive()},
    )


def exact(ys, moves, first=35.0):
    """The log-likelihood, and the smoothed means and deviations."""
    states, total = np.arange(len(moves)), 0.0
    fits = np.nan_to_num(stats.binom.pmf(ys[:, None], states, 0.8), nan=1.0)
    forward, backward, prior = [], [np.ones(len(states))], stats.poisson.pmf(states, first)
    for fit in fits:
        total += np.log(prior @ fit)
        forward.append(prior * fit / (prior @ fit))
        prior = forward[-1] @ moves
    for later in fits[:0:-1]:
        backward.insert(0, (reach := moves @ (later * backward[0])) / reach.max())
    weights = np.array(forward) * backward
    mean, square = (weights @ states**power / weights.sum(1) for power in (1, 2))
    return total, mean, np.sqrt(square - mean**2)
