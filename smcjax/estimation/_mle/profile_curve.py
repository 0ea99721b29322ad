"""The curve through a profile's noisy points, and the interval that it gives."""

import statistics
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from smcjax.estimation._mle.profile_points import ProfilePoint

_FINE = 200  # The grid's points between two of the profile's.
# The trapezoid rule's error is taken as this share of the width times the slope's change.
_TRAPEZOID_ERROR = 0.05
# No rise from one point to the next is taken to have less variance than this.
_LEAST_VARIANCE = 1e-8

_AtPoints: TypeAlias = Float[np.ndarray, " M"]


class Curve(NamedTuple):
    """A fitted profile. An end of the interval that the points do not reach is infinite.

    Attributes:
        fitted: The curve at the points.
        cutoff: The height at which it is cut.
        error: The Monte Carlo error of the peak or of an end, in standard errors.
    """

    fitted: _AtPoints
    peak: float
    lower: float
    upper: float
    cutoff: float
    error: float


def fit_curve(points: list[ProfilePoint], level: float) -> Curve:
    """Cuts the profile lower the more Monte Carlo error it has (Ionides and others, 2017)."""
    x, _, _, slopes, slope_errors = np.array([point[:5] for point in points]).T
    fitted, covariance = _heights(points)
    fine, heights = _interpolate(x, fitted, slopes)
    top, quantile = int(heights.argmax()), statistics.NormalDist().inv_cdf((1 + level) / 2)

    def ends(drop: float) -> tuple[float, float]:
        inside = np.flatnonzero(heights >= heights[top] - drop)

        def crossing(inner: int, outer: int) -> float:
            pair = [outer, inner]
            return float(np.interp(heights[top] - drop, heights[pair], fine[pair]))

        first, last = inside[0], inside[-1]
        lower = crossing(first, first - 1) if first > 0 else -np.inf
        return lower, crossing(last, last + 1) if last < len(fine) - 1 else np.inf

    middle, error = np.abs(x - fine[top]).argmin(), 0.0
    for end in filter(np.isfinite, ends(quantile**2 / 2)):
        near = np.abs(x - end).argmin()
        variance = (
            covariance[near, near] + covariance[middle, middle] - 2 * covariance[near, middle]
        )
        # At an end a parabola falls by `quantile` per standard error.
        of_peak = slope_errors[middle] * abs(end - fine[top]) / quantile
        error = max(error, np.sqrt(max(variance, 0)) / quantile, of_peak)
    drop = quantile**2 / 2 * (1 + error**2)
    return Curve(fitted, float(fine[top]), *ends(drop), float(heights[top] - drop), float(error))


def _heights(points: list[ProfilePoint]) -> tuple[_AtPoints, Float[np.ndarray, "M M"]]:
    """The heights that best agree with the values and with the slopes, and their covariance.

    A filter's gradient is far less noisy than the difference of two of its values.
    """
    x, values, value_errors, slopes, slope_errors = np.array([point[:5] for point in points]).T
    size, widths = len(x), np.diff(x)
    if not value_errors.any() or size == 1:
        return values, np.diag(value_errors**2)
    # Each point's error comes from a few runs, so it is evened out with the others'.
    variances = (value_errors**2 + np.mean(value_errors**2)) / 2
    rises = widths * (slopes[:-1] + slopes[1:]) / 2
    trapezoid = (_TRAPEZOID_ERROR * widths * np.diff(slopes)) ** 2 + _LEAST_VARIANCE
    rise_variances = widths**2 * (slope_errors[:-1] ** 2 + slope_errors[1:] ** 2) / 2 + trapezoid
    differences = np.diff(np.eye(size), axis=0)
    precision = np.diag(1 / variances) + differences.T / rise_variances @ differences
    covariance = np.linalg.inv(precision)
    pull = (values - values.max()) / variances + differences.T @ (rises / rise_variances)
    return values.max() + covariance @ pull, covariance


def _interpolate(
    x: _AtPoints, heights: _AtPoints, slopes: _AtPoints
) -> tuple[np.ndarray, np.ndarray]:
    """Hermite's cubics between the points, on a fine grid."""
    u, widths = np.arange(_FINE)[None, :] / _FINE, np.diff(x)[:, None]
    rises = np.diff(heights)[:, None]
    left, right = widths * slopes[:-1, None] - rises, widths * slopes[1:, None] - rises
    between = heights[:-1, None] + u * rises + u * (1 - u) * ((1 - u) * left - u * right)
    return np.append(x[:-1, None] + u * widths, x[-1]), np.append(between, heights[-1])
