"""The exact answers for a linear-Gaussian model, from one big covariance and no recursion."""

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal


def condition(mean, cov, steps, ys):
    """log p(ys), and the mean and covariance of the last state given ys (T, q), with NaN missing.

    `steps[t]` is a dict: x_t = A x_(t-1) + b + N(0, Q) for t > 0, y_t = C x_t + D x_(t-1) + e +
    N(0, R). The entries b, D and e are optional.
    """
    size, count = len(mean), len(steps)
    noise = block_diag(cov, *(step["Q"] for step in steps[1:]))
    loading, previous = np.eye(size, size * count), (np.zeros(size), np.zeros((size, size * count)))
    rows, centres = [], []
    for t, step in enumerate(steps):
        if t:
            previous = mean, loading
            mean = step["A"] @ mean + step.get("b", 0)
            loading = step["A"] @ loading + np.eye(size, size * count, size * t)
        lagged = step.get("D", 0 * step["C"])
        rows.append(step["C"] @ loading + lagged @ previous[1])
        centres.append(step["C"] @ mean + lagged @ previous[0] + step.get("e", 0))
    seen = ~np.isnan(np.ravel(ys))
    rows, residual = np.concatenate(rows)[seen], (np.ravel(ys) - np.concatenate(centres))[seen]
    spread = rows @ noise @ rows.T + block_diag(*(step["R"] for step in steps))[np.ix_(seen, seen)]
    cross = loading @ noise @ rows.T
    gain = np.linalg.solve(spread, cross.T).T
    log_density = multivariate_normal(cov=spread).logpdf(residual)
    return log_density, mean + gain @ residual, loading @ noise @ loading.T - gain @ cross.T


def slopes(function, params, step=1e-5):
    """Central differences of `function` in each entry of a dict of numbers."""
    return {
        name: (function(params | {name: value + step}) - function(params | {name: value - step}))
        / (2 * step)
        for name, value in params.items()
    }
