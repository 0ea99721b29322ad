"""Profile-likelihood intervals."""

import difflib
import math
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.checks import fraction, listed, whole_number
from smcjax._core.labels import labelled
from smcjax._core.progress import Progress
from smcjax._core.records import Record, columns, dataframe, static_field
from smcjax._core.types import Data, Key, Params, PyTree, Scalar
from smcjax._core.warnings import warn
from smcjax._fit.approach import Approach
from smcjax._fit.objective import Objective
from smcjax._fit.panel import has_blocks
from smcjax._fit.result import fit_result, is_one_result
from smcjax._likelihood.arguments import (
    checked_likelihood,
    checked_transform,
)
from smcjax._likelihood.natural import (
    MOST_PARAMETERS,
    element_names,
    leaves_at,
    on_device,
    stacked_params,
)
from smcjax._model.constraints import is_elementwise
from smcjax._model.model import Model
from smcjax._model.panel import as_data
from smcjax._model.transform import ParameterTransform
from smcjax._optimize.evaluation import SOUND
from smcjax._optimize.history import History
from smcjax._optimize.loop import ImpossibleStart, Outcome
from smcjax._optimize.problem import FEW_COORDINATES, Problem
from smcjax._optimize.search import maximize
from smcjax._optimize.verdict import Maximum
from smcjax._plan.choice import Choice, choose, open_search
from smcjax._plan.planner import Planner
from smcjax._storage.checkpoint import CheckpointLike
from smcjax._storage.journal import Journal
from smcjax._tasks.arguments import check_call
from smcjax.estimation._mle.profile_curve import fit_curve
from smcjax.estimation._mle.profile_panel import panel_points
from smcjax.estimation._mle.profile_points import ProfilePoint, profile_points, still_rising
from smcjax.filters._method import Method

# The standard errors only space the points, so they may be this far off.
_CURVATURE_ERROR = 0.15
# The most searches for the maximum, of which each later one begins where a walk was still rising.
_MOST_SEARCHES = 3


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
        ys: The observations, with time on the leading axis (T,), or a `Panel`.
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
    series = as_data(ys, inputs, mask)
    transform = checked_transform("profile", key, model, params, series, constraints, fixed, free)
    if (level := fraction("level", level)) in (0, 1):
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95, not {level}.")
    coordinate = _coordinate(transform, parameter)
    settings = {"params": transform, "parameter": parameter, "level": level}
    likelihood = checked_likelihood(model, transform, ys, series, method)
    objective, choice = Objective(key, likelihood), choose(key, likelihood, method)
    identity, limit = (
        objective.identity(checkpoint) | settings,
        whole_number("max_steps", max_steps),
    )
    by_series = transform.size > FEW_COORDINATES and has_blocks(likelihood, choice)
    if not by_series and transform.size > MOST_PARAMETERS:
        raise ValueError(
            f"profile takes at most {MOST_PARAMETERS} free parameters, and there are "
            f"{transform.size}. Hold some with fixed=."
        )
    journal, choice = open_search(checkpoint, "profile", identity, choice)
    with Progress(progress, "profile") as bar:
        try:
            call = objective, choice, coordinate, level, limit, journal
            points, fault = (
                panel_points(*call, checkpoint, bar) if by_series else _points(*call, bar)
            )
        except ImpossibleStart as error:
            raise objective.explained(error, choice.method) from None
    if fault:
        message = f"The profile has no sound maximum to start from. {fault}"
        if not points:
            raise ValueError(message)
        warn(message)
    result = _result(transform, points, coordinate, parameter, level)
    return labelled(result, None, likelihood.extent)


def _points(
    objective: Objective,
    choice: Choice,
    coordinate: int,
    level: float,
    max_steps: int,
    journal: Journal,
    bar: Progress,
) -> tuple[list[ProfilePoint], str]:
    """The points, and what was wrong with the maximum if anything was."""
    likelihood = objective.likelihood
    history = History(likelihood.transform.size, max_steps, journal, bar)
    approach = Approach(
        Planner(choice, likelihood, history), likelihood, curvature_goal=_CURVATURE_ERROR
    )
    try:
        top, points = _search(
            objective.problem(choice.method, history), approach, coordinate, level
        )
    except KeyboardInterrupt:  # Part of a profile is no interval, so nothing is returned.
        history.save(force=True)
        raise
    history.save(force=True)
    faulty = (
        top.status
        or top.degeneracy != SOUND
        or top.outcome in (Outcome.OUT_OF_STEPS, Outcome.BLOCKED, Outcome.BIASED)
    )
    return points, fit_result(likelihood, choice, top).message if faulty or not points else ""


def _search(
    problem: Problem, approach: Approach, coordinate: int, level: float
) -> tuple[Maximum, list[ProfilePoint]]:
    """The maximum and the points around it. A walk that leaves a plateau gives a new start."""
    for _ in range(_MOST_SEARCHES):
        top = maximize(problem, approach)
        if top.outcome is Outcome.INTERRUPTED:
            raise KeyboardInterrupt
        if top.outcome is Outcome.DEGENERATE:
            return top, []
        problem = problem.history.reached.replace(moving=problem.moving)
        with problem.history.unlimited(charged=False):
            points = profile_points(
                problem.replace(offsets=problem.history.offsets), top, coordinate, level
            )
        if top.outcome is Outcome.OUT_OF_STEPS or (higher := still_rising(points, top)) is None:
            break
        problem = problem.replace(origin=higher)
    return top, points


def _coordinate(transform: ParameterTransform, parameter: str) -> int:
    names, moves = element_names(transform)
    known = [name for name, flag in zip(names, moves, strict=True) if flag]
    if parameter in known:
        element = names.index(parameter)
        for slot, leaf in zip(transform.slots, transform.estimated(transform.params), strict=True):
            if 0 <= element < np.size(leaf) and is_elementwise(slot.constraint):
                return slot.start + int(np.searchsorted(slot.moving, element))
            element -= np.size(leaf)
        raise ValueError(
            f"{parameter} is tied to other elements by its constraint, so it cannot be profiled "
            "alone. Give it an entry of its own in params."
        )
    close = difflib.get_close_matches(str(parameter), known, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"parameter is {parameter!r}, but those estimated are [{listed(known)}].{hint}"
    )


def _slot_number(transform: ParameterTransform, coordinate: int) -> int:
    return sum(slot.start <= coordinate for slot in transform.slots) - 1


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
