"""What importance weights show about the estimates that they give."""

import math

import numpy as np

from smcjax.estimation._posterior.flow import Points, Values


def normalized(log_weights: Values) -> Values:
    """Equal ones, if all are zero."""
    weights = np.exp(np.nan_to_num(log_weights - log_weights.max()))
    return weights / weights.sum()


def worth(weights: Values) -> float:
    """The effective sample size of weights that sum to one (Kong, 1992)."""
    return float(1 / (weights @ weights))


def flattened(weights: Values, wanted: float) -> Values:
    """`weights`, with the heaviest cut down until they are worth `wanted`, if they can be."""
    ordered = np.sort(weights)[::-1][: np.count_nonzero(weights)]
    cut = np.arange(len(ordered))
    with np.errstate(all="ignore"):
        # On the log scale, since the lighter ones' squares may underflow.
        logs = np.log(ordered)
        sums, squares = (
            cut + np.exp(np.logaddexp.accumulate(n * logs[::-1])[::-1] - n * logs) for n in (1, 2)
        )
    cap = ordered[np.append(sums[:-1] ** 2 / squares[:-1] >= wanted, True).argmax()]
    weights = np.minimum(weights, cap) / cap
    return weights / weights.sum()


def squared_scores(x: Points, weights: Values) -> Points:
    """Each point's squared distance from the mean, in variances. Zero for one without weight."""
    x = np.where((weights[:, None] > 0) & np.isfinite(x), x, 0)
    squares = (x - weights @ x) ** 2 * (weights[:, None] > 0) * (np.ptp(x[weights > 0], axis=0) > 0)
    return squares / (weights @ squares + 1e-300)


def mean_size(x: Points, weights: Values) -> float:
    """The effective sample size of the worst mean, and no more than the weights' own."""
    return float(1 / max((weights**2 @ squared_scores(x, weights)).max(), weights @ weights))


def deviation_size(x: Points, weights: Values) -> float:
    """The number of normal draws that would give the relative error of the worst deviation."""
    return float(2 / (weights**2 @ (squared_scores(x, weights) - 1) ** 2).max())


def pareto_shape(weights: Values) -> float:
    """That of their tail (Vehtari and others, 2024), by the fit of Zhang and Stephens (2009)."""
    count = math.ceil(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    tail = np.sort(weights)[-count - 1 :]
    excess = tail[1:] - tail[0]
    if not (quartile := excess[count // 4]) > 0:
        return math.inf
    grid = 30 + math.isqrt(count)
    rates = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    rate = normalized(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(np.log1p(-rate * excess).mean())
