"""The cases that have an exact filter."""

import jax.numpy as jnp
import numpy as np
from scipy import linalg, signal

import smcjax as smc
from benchmarks.corpus import Case, exact
from benchmarks.problems.catalogue import column
from smcjax import dist

N, POSITIVE, UNIT = dist.Normal, smc.Positive(), smc.Interval(-1, 1)


def named(names, *rows):
    """A dict of parameters for each row."""
    return [dict(zip(names.split(), map(np.float64, row), strict=True)) for row in rows]


def autoregression(length, a, scale, seed):
    return signal.lfilter([scale], [1, -a], np.random.default_rng(seed).normal(size=length))


def noise(*shape, seed=100):
    return np.random.default_rng(seed).normal(size=shape)


def nile():
    ys = np.asarray(smc.datasets.nile(), float)
    names = "level_variance observation_variance"
    near, *starts = named(names, (1469, 15099), (100, 100), (1e5, 1), (1, 1e6))

    def value(p):
        return exact.kalman(ys, 1e7, 1, p["level_variance"], 1, p["observation_variance"])

    return Case(smc.models.local_level(), ys, starts, value, near)


def _noisy_autoregression(ys, near, starts, constraints, proper=True):
    model = smc.Model(
        lambda p, ctx: N(0.0, p["q"] / jnp.sqrt(1 - p["a"] ** 2)),
        lambda p, x, ctx: N(p["a"] * x, p["q"]),
        lambda p, x, ctx: N(x, p["r"]),
        constraints=constraints,
    )

    def value(p):
        return exact.kalman(
            ys, p["q"] ** 2 / (1 - p["a"] ** 2), p["a"], p["q"] ** 2, 1, p["r"] ** 2
        )

    near, *starts = named("a q r", near, *starts)
    return Case(model, ys, starts, value, near, proper=proper)


def autoregression_in_units(unit):
    ys = unit * (autoregression(300, 0.8, 0.7, 2) + noise(300))
    starts = (0, 0.1, 1), (0.5, 1, 1), (-0.5, 3, 0.3)
    rules = {"a": UNIT, "q": POSITIVE, "r": POSITIVE}
    return _noisy_autoregression(ys, (0.8, 0.7 * unit, unit), starts, rules)


def autoregression_without_constraints():
    ys = autoregression(300, 0.97, 0.3, 3) + noise(300)
    return _noisy_autoregression(
        ys, (0.95, 0.3, 1), [(0, 1, 1), (0.9, 3, 0.3), (0.5, 0.1, 5)], None
    )


def noise_of_zero():
    ys, rules = (
        signal.lfilter([1, 0.5], [1, -0.6], noise(200)),
        {"a": UNIT, "q": POSITIVE, "r": POSITIVE},
    )
    return _noisy_autoregression(ys, (0.7, 1, 0.01), [(0, 1, 1), (0.9, 0.1, 3)], rules, False)


def _matrices(ys, form, near, starts, constraints, proper=True):
    """`form(xp, p)` gives the arguments of `exact.kalman`."""

    def law(mean, cov):
        return dist.MultivariateNormal(mean, jnp.atleast_2d(cov))

    model = smc.Model(
        lambda p, ctx: law(0.0, form(jnp, p)[0]),
        lambda p, x, ctx: law(form(jnp, p)[1] @ x, form(jnp, p)[2]),
        lambda p, x, ctx: law(form(jnp, p)[3] @ x, form(jnp, p)[4]),
        constraints=constraints,
    )
    ys = np.reshape(ys, (len(ys), -1))
    return Case(model, ys, starts, lambda p: exact.kalman(ys, *form(np, p)), near, proper=proper)


def airline():
    from statsmodels.tsa.statespace.tests.results.results_sarimax import air2_data

    seasons = np.eye(11, k=-1) - np.eye(11)[:, :1]
    move, seen = linalg.block_diag([[1, 1], [0, 1]], seasons), np.eye(13)[[0]] + np.eye(13)[[2]]

    def form(xp, p):
        variances = xp.concatenate([xp.stack([p["level"], p["slope"], p["season"]]), xp.zeros(10)])
        return 1e6 * np.eye(13), move, xp.diag(xp.abs(variances)), seen, p["noise"]

    rows = (6.994, 1e-9, 0.6413, 1.295), (1, 1, 1, 1), (100, 0.01, 10, 0.1)
    near, *starts = named("level slope season noise", *rows)
    return _matrices(100 * np.log(air2_data), form, near, starts, POSITIVE, False)


def arma():
    def form(xp, p):
        loading = p["s"] * xp.stack([xp.ones(()), p["b"]])
        move = xp.stack([xp.stack([p["a"], xp.ones(())]), xp.zeros(2)])
        return 4 * np.eye(2), move, xp.outer(loading, loading), np.eye(2)[:1], 0.0

    near, *starts = named("a b s", (0.6, 0.3, 1), (0.1, 0.1, 3), (0.9, -0.2, 0.3), (-0.5, 0.8, 1))
    ys, rules = (
        signal.lfilter([1, 0.3], [1, -0.6], noise(400)),
        {"a": UNIT, "b": UNIT, "s": POSITIVE},
    )
    return _matrices(ys, form, near, starts, rules)


def alcohol():
    def form(xp, p):
        move, variances = np.array([[1.0, 1], [0, 1]]), p["level"] * np.diag([1.0, 0])
        return 1e6 * np.eye(2), move, variances, np.eye(2)[:1], p["noise"]

    ys = column("alcohol.csv", "deaths") / column("alcohol.csv", "population")
    near, *starts = named("level noise", (4.26, 9.49), (1, 1), (100, 0.1), (0.01, 1000))
    return _matrices(ys, form, near, starts, POSITIVE)


def factor():
    def form(xp, p):
        return 1.0, p["a"] * np.eye(1), 1.0, p["loadings"][:, None], xp.diag(p["noises"] ** 2)

    truth = np.array([1, 0.8, -0.5, 2, 0.3])
    ys = autoregression(150, 0.7, 1, 4)[:, None] * truth + 0.3 * noise(150, 5)
    rows = [(0.7, truth, [0.3] * 5), (0, [1] * 5, [1] * 5), (0.9, [0.1] * 5, [3] * 5)]
    near, *starts = named("a loadings noises", *rows)
    return _matrices(ys, form, near, starts, {"a": UNIT, "noises": POSITIVE})


def two_walks_seen_as_one():
    def form(xp, p):
        return (
            np.eye(2),
            np.eye(2),
            xp.diag(xp.stack([p["one"], p["two"]])),
            np.ones((1, 2)),
            p["r"],
        )

    near, *starts = named("one two r", (0.5, 0.5, 1), (1, 3, 1), (0.1, 0.1, 5))
    return _matrices(autoregression(100, 1, 1, 5) + noise(100), form, near, starts, POSITIVE, False)


def shared_times():
    gaps = np.random.default_rng(6).integers(0, 3, 150).astype(float)
    ys = np.cumsum(np.sqrt(gaps) * noise(150, seed=7)) + noise(150) / 2
    model = smc.Model(
        lambda p, ctx: N(),
        lambda p, x, ctx: N(x, jnp.sqrt(p["v"] * ctx.inputs)),
        lambda p, x, ctx: N(x, p["r"]),
        constraints=POSITIVE,
    )
    near, *starts = named("v r", (1, 0.5), (0.1, 3), (20, 0.1))

    def value(p):
        return exact.kalman(ys, 1, 1, p["v"] * gaps[:, None, None], 1, p["r"] ** 2)

    return Case(model, ys, starts, value, near, gaps)


def regression(size, length, units):
    design = noise(length, size) * units
    beta = noise(size, seed=8) / units
    ys = design @ beta + autoregression(length, 0.6, 1, 9)
    model = smc.Model(
        lambda p, ctx: N(0.0, p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2)),
        lambda p, x, ctx: N(p["rho"] * x, p["sigma"]),
        lambda p, x, ctx: N(x + ctx.inputs @ p["beta"], 0.0),
        constraints={"rho": UNIT, "sigma": POSITIVE},
    )
    near, *starts = named(
        "beta rho sigma", (beta, 0.6, 1), (0 * beta, 0, 1), (1 + 0 * beta, 0.9, 10)
    )

    def answer():
        return exact.regression_maximum(ys, design)

    return Case(
        model, ys, starts, lambda p: exact.regression(ys, design, **p), near, design, answer=answer
    )


def federal_funds():
    ys = column("fedfunds.csv", "fedfunds")
    model = smc.Model(
        lambda p, ctx: dist.Bernoulli(p["leave"][0] / p["leave"].sum()),
        lambda p, x, ctx: dist.Bernoulli(jnp.where(x == 1, 1 - p["leave"][1], p["leave"][0])),
        lambda p, x, ctx: N(p["means"][x], p["s"]),
        constraints={"leave": smc.Interval(0, 1), "s": POSITIVE},
    )

    def value(p):
        a, b = p["leave"]
        fits = exact.normal(ys[:, None], p["means"], p["s"])
        return exact.forward(np.array([b, a]) / (a + b), np.array([[1 - a, a], [b, 1 - b]]), fits)

    rows = ([0.018, 0.05], [3.7, 9.6], 2.1), ([0.5, 0.5], [2, 8], 3), ([0.1, 0.3], [0, 20], 10)
    near, *starts = named("leave means s", *rows)
    return Case(model, ys, starts, value, near, exchangeable=True)


CASES = {
    "Nile": nile,
    "AR(1) and noise": lambda: autoregression_in_units(1),
    "The same × 10⁴": lambda: autoregression_in_units(1e4),
    "The same × 10⁷": lambda: autoregression_in_units(1e7),
    "The same × 10⁻⁴": lambda: autoregression_in_units(1e-4),
    "The same without constraints": autoregression_without_constraints,
    "A noise of zero": noise_of_zero,
    "Airline": airline,
    "ARMA(1, 1)": arma,
    "Alcohol deaths": alcohol,
    "One factor, five series": factor,
    "Two walks seen as one": two_walks_seen_as_one,
    "Readings that share a time": shared_times,
    "20 coefficients": lambda: regression(20, 200, np.logspace(-4, 4, 20)),
    "64 coefficients": lambda: regression(64, 300, np.append(1e-4, np.ones(63))),
    "300 coefficients": lambda: regression(300, 1000, np.logspace(-4, 4, 300)),
    "Federal funds": federal_funds,
}
