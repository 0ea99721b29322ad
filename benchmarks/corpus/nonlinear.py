"""The cases that need particles."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import smcjax as smc
from benchmarks.corpus import Case, exact, vector
from benchmarks.corpus.linear import POSITIVE, UNIT, N, autoregression, named, noise
from benchmarks.problems import catalogue, panels
from smcjax import dist
from tests.support import mechanistic


def volatility(ys, near):
    grid = np.linspace(-7, 6, 201)
    fits = exact.normal(ys[:, None], 0, np.exp(grid / 2))

    def value(p):
        first = p["mu"], p["sigma"] / np.sqrt(1 - p["phi"] ** 2)
        return exact.quadrature(
            grid, first, p["mu"] + p["phi"] * (grid - p["mu"]), p["sigma"], fits
        )

    near, *starts = named("mu phi sigma", near, (0, 0.8, 0.5), (3, 0, 1), (-3, 0.99, 0.05))
    return Case(smc.models.stochastic_volatility(), ys, starts, value, near)


def _count_regression(ys, design, near, starts):
    grid = np.linspace(-4, 4, 81)
    model = smc.Model(
        lambda p, ctx: N(0.0, p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2)),
        lambda p, x, ctx: N(p["rho"] * x, p["sigma"]),
        lambda p, x, ctx: dist.Poisson(jnp.exp(ctx.inputs @ p["beta"] + x)),
        constraints={"rho": UNIT, "sigma": POSITIVE},
    )
    near, *starts = named("beta rho sigma", near, *((0 * near[0], *start) for start in starts))

    def value(p):
        return exact.count_regression(ys, design, grid, **p)

    def answer():
        return exact.count_regression_maximum(ys, design, grid, vector(near))

    return Case(model, ys, starts, value, near, design, answer=answer)


def polio():
    problem = catalogue.polio()
    near = problem.params["beta"], 0.66, 0.52
    return _count_regression(problem.ys, problem.inputs, near, [(0, 1), (0.9, 0.1), (-0.5, 2)])


def many_counts(size=100, length=1000):
    units = np.logspace(-4, 4, size)
    design, beta = noise(length, size) * units, 0.08 * noise(size, seed=1) / units
    design[:, 0], beta[0] = 1, 1.5
    ys = np.random.default_rng(2).poisson(
        np.exp(design @ beta + autoregression(length, 0.6, 0.4, 3))
    )
    return _count_regression(ys, design, (beta, 0.6, 0.4), [(0, 1)])


def _scalar(ys, grid, first, mean, observe, rules, names, *rows, law=(N, exact.normal)):
    """A scalar state with the noise `s`. `observe` is the observation, and its log-density."""
    model = smc.Model(
        lambda p, ctx: N(*first(jnp, p)),
        lambda p, x, ctx: law[0](mean(jnp, p, x, ctx.t), p["s"]),
        lambda p, x, ctx: observe[0](p, x),
        constraints=rules,
    )
    near, *starts = named(names, *rows)
    varies = (mean(np, near, grid, 1) != mean(np, near, grid, 2)).any()

    def value(p):
        means = (lambda t: mean(np, p, grid, t)) if varies else mean(np, p, grid, 1)
        fits = observe[1](p, grid, ys[:, None])
        return exact.quadrature(grid, first(np, p), means, p["s"], fits, law[1])

    return Case(model, ys, starts, value, near)


_COUNTED = lambda p, x: dist.Poisson(jnp.exp(x)), lambda p, x, y: exact.poisson(y, x)
_BLURRED = lambda p, x: N(x, p["r"]), lambda p, x, y: exact.normal(y, x, p["r"])


def _standard(xp, p):
    return 0.0, 1.0


def _shrunk(xp, p, x, t):
    return p["a"] * x


def parus(mean, *rows):
    def first(xp, p):
        return mean(xp, p, np.log(150), 0), p["s"]

    ys, grid = smc.datasets.parus(), np.linspace(3.5, 7, 201)
    return _scalar(ys, grid, first, mean, _COUNTED, POSITIVE, "r K s", *rows)


def gompertz():
    def mean(xp, p, x, t):
        return xp.log(p["K"]) + xp.exp(-p["r"]) * (x - xp.log(p["K"]))

    return parus(mean, (2.2, 190, 0.24), (1, 100, 0.5), (0.2, 300, 0.1), (0.5, 50, 1))


def ricker():
    def mean(xp, p, x, t):
        return x + p["r"] * (1 - xp.exp(x) / p["K"])

    return parus(mean, (0.8, 197, 0.25), (0.5, 100, 0.5), (0.2, 300, 0.1), (1.5, 150, 1))


def binary():
    chances = special.expit(autoregression(500, 0.9, 0.8, 4))
    ys = np.random.default_rng(5).binomial(1, chances)
    observe = lambda p, x: dist.Bernoulli(logits=x), lambda p, x, y: -np.logaddexp(0, x - 2 * x * y)
    rows = (0.9, 0.8), (0.5, 1), (0.98, 0.2), (0.3, 3)
    rules = {"a": UNIT, "s": POSITIVE}
    return _scalar(ys, np.linspace(-12, 12, 121), _standard, _shrunk, observe, rules, "a s", *rows)


def heavy_tailed_state():
    shocks = np.random.default_rng(6).standard_t(4, 200)
    ys = np.convolve(shocks, 0.8 ** np.arange(200))[:200] + noise(200)
    law = lambda loc, s: dist.StudentT(4.0, loc, s), lambda x, loc, s: stats.t.logpdf(x, 4, loc, s)
    rows, rules = (
        [(0.8, 1, 1), (0.2, 2, 2), (0.5, 0.5, 3)],
        {"a": UNIT, "s": POSITIVE, "r": POSITIVE},
    )
    grid = np.linspace(-16, 16, 257)
    return _scalar(ys, grid, _standard, _shrunk, _BLURRED, rules, "a s r", *rows, law=law)


def growth():
    def mean(xp, p, x, t):
        return p["a"] * x + p["b"] * x / (1 + x**2) + 8 * xp.cos(1.2 * t)

    observe = lambda p, x: N(x**2 / 20, p["r"]), lambda p, x, y: exact.normal(y, x**2 / 20, p["r"])
    rows = (0.5, 25, 3.16, 1), (0.3, 20, 5, 2), (0.6, 15, 4, 3)
    ys, grid = catalogue.growth().ys[:60], np.linspace(-32, 32, 321)
    rules = {"s": POSITIVE, "r": POSITIVE}
    return _scalar(ys, grid, lambda xp, p: (0.0, 2.0), mean, observe, rules, "a b s r", *rows)


def threshold():
    def mean(xp, p, x, t):
        return p["a"] * x + xp.where(x > 0, -p["jump"], p["jump"])

    xs = [0.0]
    for shock in noise(149, seed=7):
        xs.append(mean(np, {"a": 0.8, "jump": 1.0}, xs[-1], 0) + shock)
    rows, rules = [(0.8, 1, 1), (0.1, 0.1, 2), (0.5, 2, 0.5)], {"s": POSITIVE}
    observe = lambda p, x: N(x, 0.5), lambda p, x, y: exact.normal(y, x, 0.5)
    ys, grid = np.array(xs) + noise(150) / 2, np.linspace(-8, 8, 400)
    return _scalar(ys, grid, _standard, mean, observe, rules, "a jump s", *rows)


def two_scales_seen_as_one():
    """Counts whose state's noise is the product of two parameters."""
    ys = np.random.default_rng(8).poisson(np.exp(1 + autoregression(100, 0.8, 0.4, 9)))
    model = smc.Model(
        lambda p, ctx: N(1.0, 1.0),
        lambda p, x, ctx: N(0.2 + 0.8 * x, p["one"] * p["two"]),
        lambda p, x, ctx: _COUNTED[0](p, x),
        constraints=POSITIVE,
    )
    grid = np.linspace(-4, 5, 121)

    def value(p):
        fits = exact.poisson(ys[:, None], grid)
        return exact.quadrature(grid, (1, 1), 0.2 + 0.8 * grid, p["one"] * p["two"], fits)

    near, *starts = named("one two", (0.6, 0.6), (1, 1), (0.1, 0.5))
    return Case(model, ys, starts, value, near, proper=False)


def birth_and_death():
    ys = mechanistic.counts(50)
    near, *starts = named("birth death", (2, 0.4), (1.2, 0.3), (8, 0.1), (0.5, 1))

    def value(p):
        return mechanistic.birth_death_log_likelihood(ys, **p)

    return Case(mechanistic.BIRTH_DEATH, ys, starts, value, near)


def simulator():
    def transition(p, x, ctx):
        def draw(key):
            z = p["a"] * x + p["s"] * jax.random.normal(key)
            return jnp.where(jnp.abs(z) > 1e3, 0.0, z)  # It never happens, but bars a gradient.

        return dist.Simulator(draw)

    model = smc.Model(
        lambda p, ctx: N(),
        transition,
        lambda p, x, ctx: N(x + p["beta"] @ ctx.inputs, p["r"]),
        constraints={"r": POSITIVE, "s": POSITIVE},
    )
    design = noise(120, 2, seed=1)
    ys = autoregression(120, 0.8, 0.7, 2) + noise(120) + design @ [1, -0.5]

    def value(p):
        return exact.kalman(ys - design @ p["beta"], 1, p["a"], p["s"] ** 2, 1, p["r"] ** 2)

    rows = (0.8, [1, -0.5], 1, 0.7), (0.3, [4, 3], 0.3, 0.2), (0.5, [0, 0], 2, 1)
    near, *starts = named("a beta r s", *rows)
    return Case(model, ys, starts, value, near, design)


def epilepsy():
    ys, design = panels.epilepsy()
    model = smc.Model(
        lambda p, ctx: N(0.0, p["tau"]),
        lambda p, x, ctx: dist.Deterministic(x),
        lambda p, x, ctx: dist.Poisson(jnp.exp(ctx.inputs @ p["beta"] + x)),
        constraints={"tau": POSITIVE},
    )

    def value(p):
        return panels.poisson_exact(ys, design, p["beta"], p["tau"])

    rows = ([1.8, 0.9, -0.3, 0.5, -0.16, 0.3], 0.5), ([0] * 6, 1), ([1] * 6, 0.2)
    near, *starts = named("beta tau", *rows)
    return Case(model, list(ys), starts, value, near, list(design), fit=smc.batch.fit_panel)


CASES = {
    "Pound/dollar": lambda: volatility(catalogue.pound_dollar().ys, (-0.92, 0.974, 0.17)),
    "Oil": lambda: volatility(np.asarray(smc.datasets.wti(), float), (1.59, 0.981, 0.146)),
    "Polio": polio,
    "Counts, 100 coefficients": many_counts,
    "Great tits, Gompertz": gompertz,
    "Great tits, Ricker": ricker,
    "Binary": binary,
    "Two scales seen as one": two_scales_seen_as_one,
    "Epilepsy panel": epilepsy,
    "Heavy-tailed state": heavy_tailed_state,
    "Growth model": growth,
    "Threshold": threshold,
    "Birth and death": birth_and_death,
    "Simulator": simulator,
}
