"""A quadratic through noisy values, by Bayesian regression.

Noise is not all that parts the values from a quadratic, so distant ones count for less. How much
less, and how far to trust the prior guess at the Hessian, is left to the marginal likelihood. The
noise itself is measured again on the residuals, which far outnumber the runs that gave it.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from smcjax._optimize.evaluation import Matrix, Vector

# The candidates for the prior's scale: the relative error of the guessed Hessian.
_PRIOR_SCALES = 0.3, 1.0, 3.0
# The candidates for a value's misfit on the stencil, as a share of the noise.
_MISFITS = 0.3, 1.0, 3.0, 10.0
# A filter's errors have heavy tails, like Student's with these degrees of freedom.
_TAIL_FREEDOM = 5
# The rounds of reweighting for those tails.
_REWEIGHTINGS = 3
# The noise that is given counts as much as this many residuals.
_NOISE_WORTH = 6
# The usual scale of a skew, in multiples of the misfit.
_SKEW = 3.0
# The prior precision of the value and the gradient.
_VAGUE = 1e-8


class Quadratic(NamedTuple):
    """A fit in coordinates z: value + gradient @ z - z @ curvature @ z / 2.

    Attributes:
        covariance: That of the value, the gradient and the curvature's upper triangle, in a row.
        misfit: That of a value on the stencil, as a share of the noise.
    """

    value: float
    gradient: Vector
    curvature: Matrix
    covariance: Float[np.ndarray, "C C"]
    misfit: float

    @property
    def gradient_covariance(self) -> Matrix:
        return self.covariance[1 : len(self.gradient) + 1, 1 : len(self.gradient) + 1]

    def curvature_errors(self, directions: Float[np.ndarray, "K P"]) -> Float[np.ndarray, " K"]:
        """The standard error of d @ curvature @ d, for each row d."""
        rows = _features(directions) + _features(-directions) - 2 * _features(0 * directions)
        return np.sqrt(np.sum(rows @ self.covariance * rows, 1).clip(0))


class _Posterior(NamedTuple):
    """That of the coefficients under one candidate, with the values' residuals and variances."""

    evidence: float
    misfit: float
    mean: Float[np.ndarray, " C"]
    covariance: Float[np.ndarray, "C C"]
    residuals: Float[np.ndarray, " K"]
    variances: Float[np.ndarray, " K"]


def _features(z: Float[np.ndarray, "K P"]) -> Float[np.ndarray, "K C"]:
    i, j = np.triu_indices(z.shape[1])
    return np.column_stack([np.ones(len(z)), z, -z[:, i] * z[:, j] * np.where(i == j, 0.5, 1)])


def fit_quadratic(
    z: Float[np.ndarray, "K P"],
    values: Float[np.ndarray, " K"],
    noise: float,
    radius: float,
    guess: Matrix,
    skew: float = _SKEW,
) -> Quadratic:
    """Fits finite `values` at points `z`.

    Args:
        z: In coordinates that make the curvature about the identity, at the most.
        values: One for each point.
        noise: A rough measure of their standard deviation.
        radius: The stencil's.
        guess: The prior mean of the curvature.
        skew: The prior's scale of a skew, in multiples of the misfit.
    """
    size, count = z.shape[1], _features(z[:1]).shape[1]
    i, j = np.triu_indices(size)
    reach = (np.linalg.norm(z, axis=1) / radius) ** 3
    # With points at two distances, these keep a skew from passing for a gradient, and the shape
    # of the tails for a curvature.
    squares = np.sum((z / radius) ** 2, 1, keepdims=True)
    skews = np.column_stack([z / radius, squares]) * squares
    features = np.column_stack([_features(z), skews])
    mean = np.concatenate(
        [[values[np.argmin(reach)]], np.zeros(size), guess[i, j], np.zeros(size + 1)]
    )
    targets = values - features @ mean

    def posterior(scale: float, misfit: float, noise: float, weights: Vector) -> _Posterior:
        # An error of `scale` in every eigenvalue is spread over all the elements.
        spreads = scale * np.where(i == j, 1, np.sqrt(0.5)) / np.sqrt((size + 1) / 2)
        vague, skewed = np.full(size + 1, _VAGUE), np.full(size + 1, (skew * misfit) ** -2)
        prior = np.concatenate([vague / noise**2, spreads**-2, skewed / noise**2])
        variances = noise**2 * (1 + (misfit * reach) ** 2)
        precision = features.T * (weights / variances) @ features + np.diag(prior)
        covariance = np.linalg.inv(precision)
        shift = covariance @ (features.T @ (targets * weights / variances))
        residuals = targets - features @ shift
        squares = residuals**2 / variances
        evidence = np.log(prior).sum() - np.linalg.slogdet(precision)[1] - prior @ shift**2
        evidence -= np.log(variances).sum()
        evidence -= (_TAIL_FREEDOM + 1) * np.log1p(squares / _TAIL_FREEDOM).sum()
        return _Posterior(evidence, misfit, mean + shift, covariance, residuals, variances)

    weights, given = np.ones(len(z)), noise
    for _ in range(_REWEIGHTINGS):
        found = posterior(_PRIOR_SCALES[1], _MISFITS[2], noise, weights)
        leverage = np.sum(features @ found.covariance * features, 1) * weights / found.variances
        noise = _scatter(found.residuals, leverage, noise**2 / found.variances, given)
        squares = found.residuals**2 / noise**2 / (1 + (found.misfit * reach) ** 2)
        weights = np.minimum((_TAIL_FREEDOM + 1) / (_TAIL_FREEDOM + squares), 1)
    tried = (
        posterior(*pair, noise, weights) for pair in itertools.product(_PRIOR_SCALES, _MISFITS)
    )
    best, curvature = max(tried, key=lambda each: each.evidence), np.zeros((size, size))
    curvature[i, j] = curvature[j, i] = best.mean[size + 1 : count]
    value, gradient = best.mean[0], best.mean[1 : size + 1]
    return Quadratic(value, gradient, curvature, best.covariance[:count, :count], best.misfit)


def _scatter(residuals: Vector, leverage: Vector, shares: Vector, given: float) -> float:
    """The noise, from residuals that owe these `shares` of their variance to it.

    Their mean size is less swayed by a wild one than their mean square.
    """
    total = math.sqrt(math.pi / 2) * shares @ np.abs(residuals) + _NOISE_WORTH * given
    return float(total / (shares @ np.sqrt((1 - leverage).clip(0)) + _NOISE_WORTH))
