"""`posterior` against quadrature and long runs, and its calibration."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import smcjax as smc
from benchmarks.adapters import numpyro
from benchmarks.harness import report
from benchmarks.problems import calibration, posteriors


def run(quick: bool) -> None:
    """Print the tables."""

    def nuts(model):
        def moments(case):
            options = {"target_accept_prob": 0.95}
            draws = numpyro.sampler(model, case, 200 if quick else 8000, **options)
            found = draws(jax.random.key(0))[0]
            table = _columns({name: np.concatenate(each) for name, each in found.items()})
            return table.mean(0), table.std(0), np.nan

        return moments

    cases = {
        "Volatility": (posteriors.volatility(), _volatility),
        "Great tits": (posteriors.parus(), _parus),
        "Polio": (posteriors.polio(), nuts(numpyro.regression)),
        "Epilepsy": (posteriors.epilepsy(), nuts(numpyro.epilepsy)),
        "32 parameters": (posteriors.many_regressors(), nuts(numpyro.regression)),
        "`Steps`": (posteriors.epidemic(), _epidemic),
    }
    rows, keys = [], jax.random.split(jax.random.key(1), 1 if quick else 4)
    for name, (case, reference) in cases.items():
        mean, deviation, evidence = reference(case)
        free = [name for name, law in case.prior.items() if not isinstance(law, float)]
        found = [case.run(key) for key in keys]
        tables = [_columns({name: each.samples[name] for name in free}) for each in found]
        rows.append(
            [
                name,
                found[0].plan.steps[-1][0],
                f"{sum(each.converged for each in found)} of {len(keys)}",
                max(np.abs((table.mean(0) - mean) / deviation).max() for table in tables),
                f"{max(np.abs(table.std(0) / deviation - 1).max() for table in tables):.1%}",
                max(abs(float(each.log_evidence or np.nan) - evidence) for each in found),
            ]
        )
    report.table(
        "Default runs: the worst error over all parameters and keys. That of a mean is in "
        "posterior standard deviations. The reference is quadrature where the evidence is given, "
        "and else 32,000 draws of NumPyro's NUTS.",
        ["", "Sampler", "Converged", "Mean", "Standard deviation", "Log-evidence"],
        rows,
    )
    count = 10 if quick else 300
    report.table(
        f"Simulation-based calibration on {count} series of counts with a latent AR(1): "
        "p-values of uniformity, for the ranks and for their distance from the middle.",
        ["", "ρ", "σ", "ρ, folded", "σ, folded"],
        [["Kolmogorov-Smirnov", *calibration.p_values(calibration.ranks(keys[0], count, ess=300))]],
    )


def _columns(draws):
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(draws)]
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])


def _quadrature(case, axes, log_likelihood):
    """The means, deviations and log-evidence, on the product of each parameter's points."""
    grid = dict(zip(axes, map(np.ravel, np.meshgrid(*axes.values(), indexing="ij")), strict=True))
    widths = np.meshgrid(*map(np.gradient, axes.values()), indexing="ij")
    logs = np.asarray(jax.lax.map(log_likelihood, grid), float) + sum(map(np.log, widths)).ravel()
    logs += sum(np.asarray(jax.vmap(case.prior[name].log_prob)(grid[name])) for name in grid)
    weights, table = special.softmax(logs), _columns(grid)
    mean = weights @ table
    return mean, np.sqrt(weights @ (table - mean) ** 2), special.logsumexp(logs)


def _on_a_grid(x, first, means, sigma, fits):
    """The log-likelihood of a scalar state with normal noise, from the densities `fits` (T, K)."""
    moves = jax.scipy.stats.norm.pdf(x, means[:, None], sigma) * (x[1] - x[0])

    def step(ahead, fit):
        total = ahead @ fit + 1e-35
        return ahead * fit / total @ moves, jnp.log(total)

    return jax.lax.scan(step, jax.scipy.stats.norm.pdf(x, *first) * (x[1] - x[0]), fits)[1].sum()


def _spread(centre, scale, reach, count):
    """Points that are dense at the centre, and reach far into the tails."""
    return centre + scale * np.sinh(np.linspace(-1, 1, count) * np.arcsinh(reach / scale))


def _volatility(case):
    x = np.linspace(-4.5, 2.5, 81)
    fits = jnp.asarray(stats.norm.pdf(case.ys[:, None], 0, np.exp(x / 2)))

    def log_likelihood(p):
        mu, phi = p["mu"], 2 * p["u"] - 1
        first = mu, p["sigma"] / jnp.sqrt((1 - phi) * (1 + phi))
        return _on_a_grid(x, first, mu + phi * (x - mu), p["sigma"], fits)

    axes = {"mu": _spread(-0.9, 0.2, 30, 41), "sigma": np.linspace(0.07, 0.4, 23)}
    return _quadrature(case, axes | {"u": special.expit(np.linspace(2, 11, 46))}, log_likelihood)


def _parus(case):
    x = np.linspace(4.2, 6.2, 81)
    fits = jnp.asarray(stats.poisson.pmf(case.ys[:, None], np.exp(x)))

    def log_likelihood(p):
        def mean(x):
            return x + jnp.expm1(-p["r"]) * (x - jnp.log(p["K"]))

        return _on_a_grid(x, (mean(np.log(150)), p["sigma"]), mean(x), p["sigma"], fits)

    axes = {"K": np.exp(_spread(5.25, 0.05, 5.5, 121)), "r": np.geomspace(1e-4, 30, 90)}
    return _quadrature(case, axes | {"sigma": np.linspace(0.1, 0.7, 31)}, log_likelihood)


def _epidemic(case):
    def log_likelihood(p):
        key = jax.random.key(jnp.int32(1e6 * p["beta"] + 1e3 * p["rho"]))
        call = case.model, case.prior | p, case.ys, smc.ParticleFilter(8192)
        return smc.log_likelihood(key, *call, inputs=case.inputs)

    axes = {"beta": np.linspace(1.2, 2.8, 41), "rho": np.linspace(0.2125, 0.9875, 32)}
    return _quadrature(case, axes, log_likelihood)
