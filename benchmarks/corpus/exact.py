"""Exact log-likelihoods in NumPy."""

import numpy as np
from scipy import linalg, optimize, special


def normal(value, loc, scale):
    return -(((value - loc) / scale) ** 2) / 2 - np.log(scale) - np.log(2 * np.pi) / 2


def poisson(count, log_rate):
    return count * log_rate - np.exp(log_rate) - special.gammaln(count + 1)


def kalman(ys, first, move, noise, seen, error):
    """Of x_0 ~ N(0, first), x' ~ N(move x, noise) and y ~ N(seen x, error). `noise` may vary."""
    first, move, seen, error = map(np.atleast_2d, (first, move, seen, error))
    noise = np.broadcast_to(noise, (len(ys), *first.shape))
    mean, cov, total = np.zeros(len(first)), first, 0.0
    for t, y in enumerate(np.reshape(ys, (len(ys), -1))):
        if t:
            mean, cov = move @ mean, move @ cov @ move.T + noise[t]
        if not np.isnan(y).any():
            spread, miss = seen @ cov @ seen.T + error, y - seen @ mean
            inverse = np.linalg.inv(spread)
            total -= (np.log(np.linalg.det(2 * np.pi * spread)) + miss @ inverse @ miss) / 2
            gain = cov @ seen.T @ inverse
            mean, cov = mean + gain @ miss, cov - gain @ spread @ gain.T
    return total


def forward(first, move, log_fits):
    """Of a chain with the transition matrix `move`, or `move(t)`, and log-densities (T, K)."""
    mass, total = first, 0.0
    for t, row in enumerate(log_fits):
        mass = mass @ (move(t) if callable(move) else move) if t else mass
        mass = mass * np.exp(row - row.max())
        total, mass = total + row.max() + np.log(mass.sum()), mass / mass.sum()
    return total


def quadrature(grid, first, means, scale, log_fits, law=normal):
    """Of a scalar state with the moments `first`, which moves from `grid` to `means`."""
    width = grid[1] - grid[0]

    def kernel(means):
        return np.exp(np.maximum(law(grid, means[:, None], scale), -200)) * width

    move = (lambda t: kernel(means(t))) if callable(means) else kernel(means)
    return forward(np.exp(normal(grid, *first)) * width, move, log_fits)


def whitened(values, rho):
    """The innovations of a stationary autoregression, along the first axis."""
    return np.concatenate([np.sqrt(1 - rho**2) * values[:1], values[1:] - rho * values[:-1]])


def regression(ys, design, beta, rho, sigma):
    """Of a regression whose errors are a stationary autoregression."""
    return normal(whitened(ys - design @ beta, rho), 0, sigma).sum() + np.log(1 - rho**2) / 2


def regression_maximum(ys, design):
    """The maximum of that, and the standard errors of (beta, rho, sigma)."""
    units = design.std(0)
    design = design / units

    def best(rho):
        x, y = whitened(design, rho), whitened(ys, rho)
        beta = linalg.lstsq(x, y)[0]
        return beta, rho, np.sqrt(np.mean((y - x @ beta) ** 2))

    def score(v):
        beta, (rho, sigma) = v[:-2], v[-2:]
        errors = ys - design @ beta
        z = whitened(errors, rho)
        of_rho = (rho * errors[0] ** 2 + z[1:] @ errors[:-1]) / sigma**2 - rho / (1 - rho**2)
        of_beta = whitened(design, rho).T @ z / sigma**2
        return np.append(of_beta, [of_rho, (z @ z / sigma**2 - len(z)) / sigma])

    found = optimize.minimize_scalar(
        lambda rho: -regression(ys, design, *best(rho)),
        bounds=(-0.99, 0.99),
        options={"xatol": 1e-7},
    )
    top = np.hstack(best(found.x))
    hessian = [(score(top - h) - score(top + h)) / 2e-5 for h in 1e-5 * np.eye(len(top))]
    return -found.fun, np.sqrt(np.diag(np.linalg.inv(hessian))) / np.append(units, [1, 1])


def count_regression(ys, design, grid, beta, rho, sigma, score=False):
    """Of Poisson counts with a stationary autoregression in the log-rate, or its slopes in beta."""
    log_rates = (design @ beta)[:, None] + grid
    fits, first = poisson(ys[:, None], log_rates), (0, sigma / np.sqrt(1 - rho**2))
    if not score:
        return quadrature(grid, first, rho * grid, sigma, fits)
    kernel, fits = np.exp(normal(grid, rho * grid[:, None], sigma)), np.exp(fits)
    masses = [np.exp(normal(grid, *first)) * fits[0]]
    for row in fits[1:]:
        masses.append(masses[-1] / masses[-1].sum() @ kernel * row)
    later, rates = np.ones(len(grid)), np.zeros(len(ys))
    for t in reversed(range(len(ys))):
        rates[t] = masses[t] * later @ np.exp(log_rates[t]) / (masses[t] @ later)
        later = kernel @ (later * fits[t]) / later.sum()
    return design.T @ (ys - rates)


def count_regression_maximum(ys, design, grid, near):
    """The maximum of that, and the standard errors of (beta, rho, sigma), by Newton's method."""
    units = np.append(np.sqrt(np.mean(design**2, 0)), [1, 1])

    def value(v, score=False):
        return count_regression(ys, design / units[:-2], grid, v[:-2], *v[-2:], score=score)

    def score(v):
        rest = [(value(v + h) - value(v - h)) / 2e-5 for h in 1e-5 * np.eye(len(v))[-2:]]
        return np.append(value(v, score=True), rest)

    top = optimize.minimize(
        lambda v: -value(v),
        near * units,
        jac=lambda v: -score(v),
        method="L-BFGS-B",
        bounds=[(None, None)] * (len(near) - 2) + [(-0.95, 0.95), (0.1, 2)],
        tol=1e-12,
    ).x
    hessian = [(score(top - h) - score(top + h)) / 2e-3 for h in 1e-3 * np.eye(len(top))]
    return value(top), np.sqrt(np.diag(np.linalg.inv(hessian))) / units
