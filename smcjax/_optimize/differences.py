"""The Hessian as a regression on central differences of the gradient, and its Monte Carlo error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import Matrix, Vector


class Difference(NamedTuple):
    """The gradient falls by `2 * fall` from `x - step` to `x + step`, about `middle`."""

    x: Vector
    step: Vector
    fall: Vector
    middle: Vector


class Regression:
    """Of the falls on the steps, both in terms of the axes of a metric.

    Args:
        differences: At least one along each axis.
        metric: A guess at the negative Hessian.
        noise: The covariance of one gradient at their centre.

    Attributes:
        axes: The metric's.
        curvature: The negative Hessian in terms of them. If the guess is right, it is the identity.
        eigenvalue_error: That of its eigenvalues.
    """

    def __init__(self, differences: Sequence[Difference], metric: Matrix, noise: Matrix) -> None:
        self.axes = axes = quadratic.axes(metric)
        steps = np.array([each.step for each in differences]) @ metric @ axes
        falls = np.array([each.fall for each in differences]) @ axes
        inverse = quadratic.inverse(steps.T @ steps)
        self._influence = steps @ inverse
        fitted = self._influence.T @ falls
        self._leverage, self._residuals = np.sum(self._influence * steps, 1), falls - steps @ fitted
        self._noise = axes.T @ noise @ axes / 2
        self.curvature = (fitted + fitted.T) / 2
        self.eigenvalue_error = math.sqrt(max(self._noise.trace() * inverse.trace() / len(axes), 0))

    def error(self) -> float:
        """The largest relative error of a standard error.

        The ends of a difference can be much noisier than its centre, and the centre's noise is
        known from only a few gradients. So the residuals' own scatter counts where it is larger.
        """
        rows = self.axes / np.linalg.norm(self.axes, axis=1, keepdims=True)
        weights, expected = (self._influence @ rows.T) ** 2, np.sum(rows @ self._noise * rows, 1)
        # A residual shows all of its difference's noise but a share, the leverage.
        seen = (self._residuals @ rows.T) ** 2 + np.outer(self._leverage, expected)
        variances = np.maximum(weights.sum(0) * expected, np.sum(weights * seen, 0))
        return math.sqrt(max(variances.max(), 0)) / 2
