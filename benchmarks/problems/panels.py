"""Panels, and their exact log-likelihoods in NumPy's float64. The tests use them too."""

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import smcjax as smc
from smcjax import dist

POSITIVE = smc.Positive()

GOMPERTZ = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, p["sigma"]),
    transition=lambda p, x, ctx: dist.Normal(jnp.exp(-p["r"]) * x, p["sigma"]),
    observation=lambda p, x, ctx: dist.Normal(x, p["tau"]),
    constraints=POSITIVE,
)
AUTOREGRESSION = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, p["sigma"]),
    transition=lambda p, x, ctx: dist.Normal(p["a"] * x, p["sigma"]),
    observation=lambda p, x, ctx: dist.Normal(x, p["tau"]),
    constraints={"sigma": POSITIVE, "tau": POSITIVE},
)
RANDOM_COEFFICIENT = smc.models.random_effects(
    AUTOREGRESSION,
    lambda p, ctx: {"a": dist.Normal(p["mean"], p["sd"])},
    constraints={"sd": POSITIVE},
)


def without_state(observation):
    return smc.Model(
        initial=lambda p, ctx: dist.Deterministic(0.0),
        transition=lambda p, x, ctx: dist.Deterministic(x),
        observation=observation,
    )


def with_intercept(model):
    return smc.models.random_effects(
        model, lambda p, ctx: {"u": dist.Normal(0.0, p["tau"])}, constraints={"tau": POSITIVE}
    )


def seizures(p, x, ctx):
    return dist.Poisson(jnp.exp(ctx.inputs @ p["beta"] + p["u"] + x))


EPILEPSY = with_intercept(without_state(seizures))
EPILEPSY_AR = with_intercept(
    smc.Model(
        initial=lambda p, ctx: dist.Normal(0.0, p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2)),
        transition=lambda p, x, ctx: dist.Normal(p["rho"] * x, p["sigma"]),
        observation=seizures,
        constraints={"rho": smc.Interval(-1, 1), "sigma": POSITIVE},
    )
)
EPILEPSY_START = {"beta": np.zeros(6), "tau": 1.0}
EPILEPSY_AR_START = EPILEPSY_START | {"rho": 0.0, "sigma": 0.3}
BINARY = with_intercept(
    without_state(lambda p, x, ctx: dist.Bernoulli(logits=ctx.inputs @ p["beta"] + p["u"]))
)


def epilepsy():
    """The counts (59, 4), and the regressors (59, 4, 6)."""
    data = smc.datasets.epilepsy()
    base, age = (np.log(data[name]) - np.log(data[name]).mean() for name in ("base", "age"))
    treated = data["trt"] == "progabide"
    columns = np.ones(236), base, treated, age, data["period"] == 4, base * treated
    return data["y"].reshape(59, 4), np.stack(columns, 1).reshape(59, 4, 6)


def binary(count, seed=0, steps=7, tau=4.0):
    """Outcomes (count, steps) with a random intercept, and a constant and a trend as regressors."""
    rng = np.random.default_rng(seed)
    row = np.stack([np.ones(steps), np.linspace(-1, 1, steps)], 1)
    logits = row @ [-1.0, 1.0] + tau * rng.normal(size=(count, 1))
    return (rng.random(logits.shape) < special.expit(logits)).astype(int), np.tile(
        row, (count, 1, 1)
    )


def autoregressions(a, sigma, tau, steps, seed=0):
    """Noisy series (S, steps) from x = 0. `a`, `sigma` and `tau` broadcast to (S,)."""
    rng, x, rows = np.random.default_rng(seed), np.zeros(np.broadcast(a, sigma, tau).shape), []
    for _ in range(steps):
        x = a * x + sigma * rng.normal(size=x.shape)
        rows.append(x + tau * rng.normal(size=x.shape))
    return np.stack(rows, 1)


def gompertz(count, steps=50, seed=0):
    """The observations, and a start."""
    ys = autoregressions(np.exp(-0.1), 0.1, np.full(count, 0.1), steps, seed)
    return ys, {"r": 0.2, "sigma": 0.2, "tau": np.full(count, 0.2)}


def kalman(ys, a, sigma, tau):
    """The log-likelihood of each of those series. `ys` (..., T) broadcasts with the parameters."""
    mean, variance, total = 0.0, 0.0, 0.0
    for y in np.moveaxis(ys, -1, 0):
        mean, variance = a * mean, a * a * variance + sigma**2
        spread, error = variance + tau**2, y - mean
        total = total - (np.log(2 * np.pi * spread) + error**2 / spread) / 2
        mean, variance = mean + variance / spread * error, variance * tau**2 / spread
    return total


def gompertz_maximum(ys):
    """The maximum over r, σ and each τ, whose own is found by a grid and golden sections."""

    def profile(logs):
        a, sigma = np.exp(-np.exp(logs[0])), np.exp(logs[1])
        grid = np.linspace(0, 3 * ys.std(), 61)
        best = kalman(ys, a, sigma, grid[:, None]).argmax(0)
        low, high = grid[np.maximum(best - 1, 0)], grid[np.minimum(best + 1, 60)]
        for _ in range(20):
            inner = low + np.array([[0.382], [0.618]]) * (high - low)
            left, right = kalman(ys, a, sigma, inner)
            low, high = np.where(left > right, (low, inner[1]), (inner[0], high))
        return -np.maximum(left, right).sum()

    options = {"xatol": 1e-4, "fatol": 1e-4}
    return -optimize.minimize(
        profile, np.log([0.1, 0.1]), method="Nelder-Mead", options=options
    ).fun


def over_normal(log_likelihoods, count=801):
    """The sum over series of log E exp, for a function from standard normals (M, 1) to (M, S)."""
    z = np.linspace(-8, 8, count)[:, None]
    terms = log_likelihoods(z) + stats.norm.logpdf(z) + np.log(16 / (count - 1))
    return special.logsumexp(terms, 0).sum()


def poisson_exact(ys, inputs, beta, tau):
    rates = inputs @ beta
    constant = np.sum(ys * rates - special.gammaln(ys + 1))
    return constant + over_normal(
        lambda z: ys.sum(1) * tau * z - np.exp(rates).sum(1) * np.exp(tau * z)
    )


def binary_exact(ys, inputs, beta, tau):
    signs, logits = 2 * ys - 1, inputs @ beta
    return over_normal(
        lambda z: special.log_expit(signs * (logits + tau * z[..., None])).sum(2), 321
    )


def coefficient_exact(ys, mean, sd, sigma, tau):
    return over_normal(lambda z: kalman(ys, mean + sd * z, sigma, tau), 401)


def maximum(function, start):
    """The maximiser of a smooth function, the maximum, and standard errors by differences."""
    found = optimize.minimize(lambda x: -function(x), start, method="BFGS", jac="3-point")
    return found.x, -found.fun, np.sqrt(np.diag(np.linalg.inv(-hessian(function, found.x))))


def hessian(function, x, step=1e-3):
    ways = step * np.eye(len(x))
    corners = (1, 1), (-1, -1), (1, -1), (-1, 1)
    rows = [
        [sum(i * j * function(x + i * a + j * b) for i, j in corners) for b in ways] for a in ways
    ]
    return np.array(rows) / (4 * step**2)
