"""Profile-likelihood intervals."""

import difflib
import math
import statistics
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.checks import fraction, whole_number
from smcjax._core.progress import Progress
from smcjax._core.records import Record, columns, dataframe, static_field
from smcjax._core.types import Data, Key, Params, PyTree, Scalar
from smcjax._core.warnings import warn
from smcjax._model.constraints import is_elementwise
from smcjax._model.data import as_series
from smcjax._model.model import Model
from smcjax._model.transform import ParameterTransform
from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import BATCH, SOUND, Vector, average, gradient_covariance, pooled
from smcjax._optimize.history import History
from smcjax._optimize.loop import Outcome
from smcjax._optimize.maximize import ImpossibleStart, Maximum
from smcjax._optimize.objective import Problem
from smcjax._optimize.quasi_newton import quasi_newton_ascent
from smcjax._storage.checkpoint import CheckpointLike
from smcjax.estimation._arguments import check_call, checked_transform
from smcjax.estimation._mle.fit import as_problem
from smcjax.estimation._mle.likelihood import Likelihood
from smcjax.estimation._mle.natural import (
    MOST_PARAMETERS,
    leaves_at,
    names_of,
    on_device,
    stacked_params,
)
from smcjax.estimation._mle.result import fit_result, is_one_result
from smcjax.estimation._mle.stages import maximize_by
from smcjax.estimation._mle.tuning import choose_method, open_search
from smcjax.filters._method import Method

_CURVATURE_ERROR = 0.15  # The standard errors only space the points, so they may be this far off.

# The points on each side.
_MOST_POINTS_A_SIDE = 30
_OVERSHOOT = 0.4  # They go this many standard errors past the interval's end.
_WIDEST = 2.0  # The most that a logarithm or a logit changes from one to the next.
_FIRST_WIDTH = 0.5  # The first step, if there is no standard error to halve.
_CLIFF_DEPTHS, _CLIFF_ERRORS = 2, 4  # A point that falls by so many depths and errors is a miss,
_SHRINK, _MOST_MISSES = 3, 6  # after which the step is divided by this, so many times.

# The maximum over the other parameters at one point.
_ASSUMED_NOISE = 0.05  # The gradient's variance as a share of the information, until measured.
_WANTED_NOISE, _LARGEST_BATCH = 0.015, 32  # Gradients are averaged down to this, up to so many.
_ROUNDS, _LEAST_GAIN = 3, 0.05  # Newton steps follow, so many at most, while they promise this,
_BOX = 0.5  # each no longer than this in a logarithm or a logit.

# The curve.
_FINE = 200  # The grid's points between two of the profile's.
# The trapezoid rule's error: this share of the width times the slope's change, and a floor.
_TRAPEZOID_ERROR, _LEAST_VARIANCE = 0.05, 1e-8

_AtPoints: TypeAlias = Float[np.ndarray, " M"]


class ProfileResult(Record):
    """The profile log-likelihood of one parameter at M points, and its interval.

    Attributes:
        estimate: Where the profile is highest.
        lower: The interval's lower end. That of the parameter's range, if the data set none.
        upper: Its upper end, likewise.
        values: The parameter at each point, rising, (M,).
        log_likelihoods: The maximum over the other parameters there, (M,).
        log_likelihood_errors: Their Monte Carlo standard errors, (M,).
        smoothed: The curve that was fitted to those and to the profile's slopes, (M,).
        cutoff: The height of the curve at the interval's ends.
        monte_carlo_error: That of the ends, in standard errors. The interval allows for it.
        params: The maximising parameters, with a leading axis (M,). None for a fixed leaf.
        parameter: The parameter's name.
        level: The interval's confidence level.
    """

    estimate: Scalar
    lower: Scalar
    upper: Scalar
    values: Float[Array, " M"]
    log_likelihoods: Float[Array, " M"]
    log_likelihood_errors: Float[Array, " M"]
    smoothed: Float[Array, " M"]
    cutoff: Scalar
    monte_carlo_error: Scalar
    params: Params
    parameter: str = static_field()
    level: float = static_field()

    def _rows(self) -> list[tuple[str, ...]]:
        if not is_one_result(self.estimate):
            return super()._rows()
        return [
            (self.parameter, f"{self.estimate:.6g}"),
            (f"{100 * self.level:g}% interval", f"{self.lower:.6g} to {self.upper:.6g}"),
            ("Monte Carlo error", f"{self.monte_carlo_error:.2g} standard errors"),
            ("points", str(len(self.values))),
        ]

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each point."""
        table = columns("value", self.values) | columns("log_likelihood", self.log_likelihoods)
        table |= columns("log_likelihood_error", self.log_likelihood_errors)
        return dataframe(
            table | columns("smoothed", self.smoothed) | columns("params", self.params)
        )


def profile(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    parameter: str,
    level: float = 0.95,
    inputs: Data = None,
    mask: Data = None,
    constraints: PyTree = None,
    fixed: PyTree = None,
    free: PyTree = None,
    max_steps: int = 2000,
    progress: bool | None = None,
    checkpoint: CheckpointLike = None,
) -> ProfileResult:
    """The values of one parameter that a likelihood-ratio test does not reject.

    It finds the maximum as `fit` does, and walks away from it on both sides, maximising over the
    other parameters at each point. The interval is widened for the Monte Carlo error of the curve,
    as in Ionides, Bretó, Park, Smith and King (2017). All points, and `fit`, share one compilation.

    Args:
        key: A JAX key.
        model: The model.
        params: The start, best the `params` of a fit.
        ys: The observations, with time on the leading axis (T,).
        method: As for `fit`.
        parameter: One element, named as in a fit's table, such as "phi" or "beta[1]".
        level: The confidence level.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing.
        constraints: As for `fit`.
        fixed: As for `fit`.
        free: As for `fit`.
        max_steps: The most gradients to compute in the search for the maximum.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
        checkpoint: A folder or a `batch.Checkpoint`. The same call made again resumes from it.

    Returns:
        A `ProfileResult`. If the interval is open on a side, a `FilterWarning` says so.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> found = smc.estimation.profile(
        ...     key, model, model.start(ys), ys, smc.Kalman(), parameter="observation_variance"
        ... )
        >>> round(float(found.lower), -3), round(float(found.upper), -3)
        (10000.0, 22000.0)
    """
    check_call("profile", key, model, method)
    series = as_series(ys, inputs, mask)
    transform = checked_transform("profile", key, model, params, series, constraints, fixed, free)
    if (level := fraction("level", level)) in (0, 1):
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95, not {level}.")
    coordinate = _coordinate(transform, parameter)
    settings = {"params": transform, "parameter": parameter, "level": level}
    likelihood = Likelihood(key, model, transform, series)
    choice = choose_method(likelihood, method)
    journal, choice = open_search(checkpoint, "profile", likelihood.identity() | settings, choice)
    with Progress(progress, "profile") as bar:
        history = History(transform.size, whole_number("max_steps", max_steps), journal, bar)
        problem = as_problem(likelihood, choice.method, history)
        try:
            top = maximize_by(choice, problem, curvature_goal=_CURVATURE_ERROR)
            problem = problem.replace(setting=top.setting, exact=top.value_error == 0)
            gave_up = top.outcome is Outcome.DEGENERATE
            points = [] if gave_up else _points(problem, top, coordinate, level)
        except ImpossibleStart as error:
            raise likelihood.explained(error, choice.method) from None
        except KeyboardInterrupt:  # Part of a profile is no interval, so nothing is returned.
            history.save(force=True)
            raise
        history.save(force=True)
    faulty = top.status or top.degeneracy != SOUND
    if faulty or top.outcome in (Outcome.OUT_OF_STEPS, Outcome.BLOCKED) or not points:
        cause = fit_result(likelihood, choice, top).message
        message = f"The profile has no sound maximum to start from. {cause}"
        if not points:
            raise ValueError(message)
        warn(message)
    return _result(transform, points, coordinate, parameter, level)


def _coordinate(transform: ParameterTransform, parameter: str) -> int:
    if transform.size > MOST_PARAMETERS:
        raise ValueError(
            f"profile takes at most {MOST_PARAMETERS} free parameters, and there are "
            f"{transform.size}. Hold some with fixed=."
        )
    names = [names_of(transform, marks) for marks in np.eye(transform.size, dtype=bool)]
    if [parameter] in names:
        coordinate = names.index([parameter])
        if is_elementwise(transform.slots[_slot_number(transform, coordinate)].constraint):
            return coordinate
    if any(parameter in group for group in names):
        raise ValueError(
            f"{parameter} is tied to other elements by its constraint, so it cannot be profiled "
            "alone. Give it an entry of its own in params."
        )
    known = list(dict.fromkeys(name for group in names for name in group))
    close = difflib.get_close_matches(str(parameter), known, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"parameter is {parameter!r}, but those estimated are {known}.{hint}")


def _slot_number(transform: ParameterTransform, coordinate: int) -> int:
    return sum(slot.start <= coordinate for slot in transform.slots) - 1


class ProfilePoint(NamedTuple):
    """The profile at one value `x` of a free coordinate, where the maximum is at `free`."""

    x: float
    value: float
    value_error: float
    slope: float
    slope_error: float
    free: Vector


def _points(problem: Problem, top: Maximum, coordinate: int, level: float) -> list[ProfilePoint]:
    """Points on both sides, about half a standard error apart, to well below the cutoff."""
    if (middle := _point(problem, top.free, coordinate)) is None:
        return []
    depth = (statistics.NormalDist().inv_cdf((1 + level) / 2) + _OVERSHOOT) ** 2 / 2
    widest = _WIDEST if problem.bounded[coordinate] else math.inf
    variance = np.nan if top.covariance is None else top.covariance[coordinate, coordinate]
    first_width, first_way = _FIRST_WIDTH, np.eye(len(top.free))[coordinate]
    if top.covariance is not None and np.isfinite(variance):
        first_width = min(math.sqrt(variance) / 2, widest / 2)
        first_way = np.nan_to_num(top.covariance[coordinate]) / variance
    points = [middle]
    for side in (-1, 1):
        last, width, way, drop, misses = middle, first_width, first_way, 0.0, 0
        for _ in range(_MOST_POINTS_A_SIDE):
            shift = side * width * way
            guess = last.free + np.where(problem.bounded, shift.clip(-_WIDEST, _WIDEST), shift)
            point = _point(problem, guess, coordinate)
            cliff = last.value - _CLIFF_DEPTHS * depth - _CLIFF_ERRORS * last.value_error
            if point is None or point.value < cliff:
                width, misses = width / _SHRINK, misses + 1
                if misses > _MOST_MISSES:
                    break
                continue
            rise = side * width * (last.slope + point.slope) / 2
            drop = max(drop - (point.value - last.value if problem.exact else rise), 0)
            way, last = (point.free - last.free) / (point.x - last.x), point
            points.append(point)
            if drop > depth:
                break
            # The further fall of a parabola over half a standard error.
            wanted = math.sqrt(drop / 2) + 1 / 8
            width = min(2 * width, widest, wanted / max(abs(point.slope), 1e-300))
    return sorted(points, key=lambda point: point.x)


def _point(whole: Problem, free: Vector, coordinate: int) -> ProfilePoint | None:
    """The profile where `coordinate` is as in `free`, or None if it is not finite there."""
    rest = np.delete(whole.moving, coordinate)
    others = whole.replace(origin=free, moving=rest)
    if len(rest):
        if not (here := others.evaluate(others.start)).is_finite:
            return None
        free = others.whole(
            quasi_newton_ascent(others, here, 0.0 if whole.exact else _ASSUMED_NOISE)
        )
    for turn in range(_ROUNDS):
        if not (batch := whole.sample(free, BATCH)):
            return None
        metric = quadratic.as_metric(average(batch).information)
        noise = quadratic.relative_noise(metric, gradient_covariance(batch))
        if not whole.exact:
            batch += whole.sample(
                free, min(int(noise / _WANTED_NOISE), _LARGEST_BATCH) - len(batch)
            )
        gradient, step = average(batch).gradient, np.zeros(len(free))
        inner = metric[np.ix_(rest, rest)]
        step[rest] = quadratic.boxed_step(inner, gradient[rest], others.box(_BOX))
        gain = quadratic.gain(metric, gradient, step)
        if (
            whole.exact
            or turn == _ROUNDS - 1
            or gain < _LEAST_GAIN + noise * len(rest) / len(batch)
        ):
            break
        free = free + step
    value, value_error = pooled([each.value for each in batch])
    # What is left of the others' gradient corrects the value and the slope, and cancels noise.
    weights = np.eye(len(free))[coordinate]
    if len(rest) and not whole.exact and np.abs(step * whole.bounded).max() < _BOX:
        weights[rest] = -quadratic.inverse(inner) @ metric[rest, coordinate]
        value += gain
    slope_error = math.sqrt(max(weights @ gradient_covariance(batch) @ weights, 0) / len(batch))
    whole.mark(free, value)
    value_error = np.nan_to_num(value_error)
    return ProfilePoint(free[coordinate], value, value_error, weights @ gradient, slope_error, free)


def _result(
    transform: ParameterTransform,
    points: list[ProfilePoint],
    coordinate: int,
    parameter: str,
    level: float,
) -> ProfileResult:
    curve, number = fit_curve(points, level), _slot_number(transform, coordinate)
    slot = transform.slots[number]
    element = slot.moving[coordinate - slot.start]

    def on_scale(x: float) -> float:
        if math.isinf(x):
            return float(getattr(slot.constraint, "high" if x > 0 else "low", x))
        free = np.where(np.arange(transform.size) == coordinate, x, points[0].free)
        return float(np.asarray(leaves_at(transform, free)[number]).ravel()[element])

    for side, end, point in (("lower", curve.lower, points[0]), ("upper", curve.upper, points[-1])):
        if math.isinf(end):
            warn(
                f"The profile of {parameter} had not fallen to the cutoff at "
                f"{on_scale(point.x):.6g}, where the search ended, so the interval's {side} end is "
                f"given as that of the parameter's range, {on_scale(end):g}."
            )
    return ProfileResult(
        estimate=on_device(on_scale(curve.peak)),
        lower=on_device(on_scale(curve.lower)),
        upper=on_device(on_scale(curve.upper)),
        values=on_device([on_scale(point.x) for point in points]),
        log_likelihoods=on_device([point.value for point in points]),
        log_likelihood_errors=on_device([point.value_error for point in points]),
        smoothed=on_device(curve.fitted),
        cutoff=on_device(curve.cutoff),
        monte_carlo_error=on_device(curve.error),
        params=stacked_params(transform, [point.free for point in points]),
        parameter=parameter,
        level=level,
    )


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
