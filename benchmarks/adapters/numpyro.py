"""The models of `problems.posteriors` for NumPyro's NUTS on all states, non-centred."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as laws
from numpyro import infer, sample

from benchmarks.harness import workers
from benchmarks.problems import panels


def _autoregression(rho, sigma, length):
    noise = sigma * sample("noise", laws.Normal().expand([length]))
    noise = noise.at[0].divide(jnp.sqrt((1 - rho) * (1 + rho)))
    return jax.lax.scan(lambda x, own: (rho * x + own,) * 2, 0.0, noise)[1]


def volatility(case):
    mu, u = sample("mu", laws.Normal(0, 10)), sample("u", laws.Beta(20, 1.5))
    x = _autoregression(2 * u - 1, sample("sigma", laws.HalfNormal(1)), len(case.ys))
    sample("y", laws.Normal(0, jnp.exp((mu + x) / 2)), obs=case.ys)


def regression(case):
    beta = sample("beta", laws.Normal(case.prior["beta"].loc, case.prior["beta"].scale))
    rho, sigma = sample("rho", laws.Uniform(-1, 1)), sample("sigma", laws.HalfNormal(1))
    x = _autoregression(rho, sigma, len(case.ys))
    sample("y", laws.Poisson(jnp.exp(case.inputs @ beta + x)), obs=case.ys)


def epilepsy(case):
    ys, inputs = panels.epilepsy()
    beta, tau = sample("beta", laws.Normal(np.zeros(6), 10)), sample("tau", laws.HalfNormal(1))
    effects = tau * sample("noise", laws.Normal().expand([len(ys), 1]))
    sample("y", laws.Poisson(jnp.exp(inputs @ beta + effects)), obs=ys)


def sampler(model, case, draws, **options):
    """A function of a key, which gives the draws (4, draws, ...) and their least ESS."""
    workers.versions["numpyro"] = f"NumPyro {numpyro.__version__}"
    kernel = infer.NUTS(lambda: model(case), **options)
    sizes = {"num_warmup": 1000, "num_samples": draws, "num_chains": 4}
    chains = infer.MCMC(kernel, **sizes, chain_method="sequential", progress_bar=False)

    def run(key):
        chains.run(key)
        found = {name: np.asarray(chains.get_samples(True)[name], float) for name in case.prior}
        return found, min(
            map(np.min, map(numpyro.diagnostics.effective_sample_size, found.values()))
        )

    return run
