"""A distribution in which each coordinate's mean and log-scale are regressions on those before it.

It is a normalising flow with one triangular layer. Unlike a normal or a t, it follows a funnel
beyond the points that it was fitted to.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy import special

Points: TypeAlias = Float[np.ndarray, "N P"]
Values: TypeAlias = Float[np.ndarray, " N"]

# The noise is a mixture of Student's t. A row has a share, the degrees of freedom and a scale.
_NOISE = np.array([[0.85, 16.0, 1.0], [0.15, 3.0, 1.5]])
# A regression on a coordinate's noise goes on for this many of its deviations, and then levels off.
_REACH = 4.0
# A curvature or a slope of the log-scale is kept if it is this many of its standard errors.
_SIGNIFICANT = 2.5
# The rounds of Fisher scoring. After half of them the coefficients that are not significant go.
_ROUNDS = 6


class Flow(NamedTuple):
    """Row j of `means` and of `log_scales` has coefficients of the `_features` of earlier noise."""

    order: Int[np.ndarray, " P"]
    means: Float[np.ndarray, "P 2P+1"]
    log_scales: Float[np.ndarray, "P P+1"]

    def sample(self, rng: np.random.Generator, count: int) -> Points:
        size = len(self.order)
        _, freedom, scale = _NOISE[rng.choice(len(_NOISE), count, p=_NOISE[:, 0])].T
        noise = (
            rng.normal(size=(count, size))
            * (scale / np.sqrt(rng.chisquare(freedom) / freedom))[:, None]
        )
        x, features = np.empty((count, size)), _Features(count, size)
        for j, column in enumerate(self.order):
            mean, log_scale = features.mean @ self.means[j], features.scale @ self.log_scales[j]
            x[:, column] = mean + np.exp(log_scale) * noise[:, j]
            features.add(j, x[:, column] - self.means[j, 0], noise[:, j])
        return x

    def log_density(self, x: Points) -> Values:
        (count, size), squares, log_volume = x.shape, 0.0, 0.0
        features = _Features(count, size)
        for j, column in enumerate(self.order):
            log_scale = features.scale @ self.log_scales[j]
            noise = (x[:, column] - features.mean @ self.means[j]) * np.exp(-log_scale)
            squares, log_volume = squares + noise**2, log_volume + log_scale
            features.add(j, x[:, column] - self.means[j, 0], noise)
        parts = [
            math.log(share)
            + log_student(squares / scale**2, freedom, size)
            - size * math.log(scale)
            for share, freedom, scale in _NOISE
        ]
        return np.logaddexp.reduce(parts) - log_volume


class _Features:
    """A constant, and what the coordinates so far add. The others' columns are zero."""

    def __init__(self, count: int, size: int) -> None:
        self.mean = np.zeros((count, 2 * size + 1), order="F")
        self.scale = np.zeros((count, size + 1), order="F")
        self.mean[:, 0] = self.scale[:, 0] = 1

    def add(self, j: int, offset: Values, noise: Values) -> None:
        near = np.clip(noise, -_REACH, _REACH)
        self.mean[:, 2 * j + 1], self.mean[:, 2 * j + 2], self.scale[:, j + 1] = (
            offset,
            near**2 - 1,
            near,
        )


def log_student(squares: Values | float, freedom: float, size: int) -> Values:
    """The log-density of a standard multivariate t, at points of these squared lengths."""
    constant = special.gammaln((freedom + size) / 2) - special.gammaln(freedom / 2)
    constant -= size / 2 * math.log(math.pi * freedom)
    return constant - (freedom + size) / 2 * np.log1p(squares / freedom)


def fit_flow(x: Points, weights: Values) -> Flow:
    """By maximum likelihood for normal noise, which errs wide. The weights sum to one."""
    (count, size), worth = x.shape, 1 / (weights @ weights)
    order, features = _order(x, weights), _Features(count, size)
    means, log_scales = np.zeros((size, 2 * size + 1)), np.zeros((size, size + 1))
    for j, column in enumerate(order):
        centre = weights @ x[:, column]
        y, of_mean, of_scale = (
            x[:, column] - centre,
            features.mean[:, : 2 * j + 1],
            features.scale[:, : j + 1],
        )
        mean, log_scale = means[j, : 2 * j + 1], log_scales[j, : j + 1]
        curved, kept = (
            np.arange(2 * j + 1) % 2 == 0,
            [np.ones(2 * j + 1, bool), np.ones(j + 1, bool)],
        )
        for turn in range(_ROUNDS if j else 1):
            precisions = weights * np.exp(-2 * (of_scale @ log_scale - log_scale[0]))
            mean[:], errors = _regress(of_mean, y, precisions, kept[0])
            squares = (y - of_mean @ mean) ** 2 * np.exp(-2 * (of_scale @ log_scale)) + 1e-30
            log_scale[0] += math.log(weights @ squares) / 2
            step, scale_errors = _regress(
                of_scale, (squares / (weights @ squares) - 1) / 2, weights, kept[1]
            )
            log_scale += step / max(1, 2 * np.abs(step).max())
            if turn == _ROUNDS // 2 - 1:
                limit = _SIGNIFICANT / math.sqrt(worth)
                kept[0][1:] = (~curved | (np.abs(mean) > limit * errors))[1:]
                kept[1][1:] = (np.abs(log_scale) > limit * scale_errors)[1:]
                log_scale *= kept[1]
        # A fit to few points is too narrow.
        log_scale[0] += math.log1p(2 * (j + 1) / worth) / 2
        mean[0] += centre
        noise = (x[:, column] - of_mean @ mean) * np.exp(-of_scale @ log_scale)
        features.add(j, x[:, column] - mean[0], noise)
    return Flow(order, means, log_scales)


def _regress(
    features: Points, y: Values, weights: Values, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted coefficients of the `kept` features, and their standard errors for one point."""
    weighted = features.T * weights
    gram = weighted @ features
    sizes = np.where(kept & (np.diag(gram) > 0), np.diag(gram), np.inf) ** -0.5
    inverse = np.outer(sizes, sizes) * np.linalg.inv(
        gram * np.outer(sizes, sizes) + 1e-10 * np.eye(len(gram))
    )
    found = inverse @ (weighted @ y)
    return found, np.sqrt(np.abs(np.diag(inverse)) * (weights @ (y - features @ found) ** 2))


def _order(x: Points, weights: Values) -> Int[np.ndarray, " P"]:
    """First the coordinates that say most about how far the others stray."""

    def standard(columns: Points) -> Points:
        centred = columns - weights @ columns
        return centred / np.sqrt(weights @ centred**2 + 1e-300)

    z = standard(x)
    links = (z.T * weights) @ standard(np.log(np.abs(z) + 0.3))
    return np.argsort(-(links**2).sum(1) + np.diag(links) ** 2, kind="stable")
