"""How far the automatic proposals and the look-ahead cut the variance of the log-likelihood."""

import jax
import jax.numpy as jnp

import smcjax as smc
from benchmarks.harness import report
from smcjax import dist, proposals

_OBSERVATIONS = {
    "Sharp sensor": lambda p, x, ctx: dist.Normal(x + 0.3 * jnp.sin(x), 0.05),
    "Large counts": lambda p, x, ctx: dist.Poisson(200 * jnp.exp(x / 2)),
    "Student-t": lambda p, x, ctx: dist.StudentT(4.0, x, 0.05),
}
_FILTERS = {
    "Bootstrap": {},
    "Linearized": {"proposal": proposals.Linearized()},
    "Unscented": {"proposal": proposals.Unscented()},
    "Laplace": {"proposal": proposals.Laplace()},
    "Laplace and Lookahead": {"proposal": proposals.Laplace(), "lookahead": proposals.Lookahead()},
}


def _variances(observation, steps: int, runs: int) -> list[float]:
    model = smc.Model(
        lambda p, ctx: dist.Normal(0.0, 1.0),
        lambda p, x, ctx: dist.Normal(0.9 * x, 1.0),
        observation,
    )
    _, ys = smc.simulate(jax.random.key(0), model, None, steps)
    keys = jax.random.split(jax.random.key(1), runs)

    def variance(options) -> float:
        method = smc.ParticleFilter(1000, **options)
        estimates = jax.lax.map(lambda key: smc.log_likelihood(key, model, None, ys, method), keys)
        return float(estimates.var(ddof=1))

    return [variance(options) for options in _FILTERS.values()]


def run(quick: bool) -> None:
    """Print the table."""
    steps, runs = (10, 10) if quick else (50, 100)
    chosen = list(_OBSERVATIONS.items())[: 1 if quick else None]
    report.table(
        f"Variance of the log-likelihood over {runs} runs, with N = 1,000 and T = {steps}. "
        "The state is an autoregression with unit noise.",
        ["Observation", *_FILTERS],
        [[name, *_variances(observation, steps, runs)] for name, observation in chosen],
    )
