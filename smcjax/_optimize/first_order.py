"""Searches that follow an optax optimiser, and average its iterates over windows of steps."""

import collections
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from smcjax._core.jit import jit
from smcjax._core.progress import Progress
from smcjax._core.trees import default_float
from smcjax._core.types import PyTree
from smcjax._model.transform import ParameterTransform
from smcjax._optimize import quadratic
from smcjax._optimize.clock import Clock, OutOfTime
from smcjax._optimize.evaluation import (
    BATCH,
    SOUND,
    Batch,
    Evaluation,
    Vector,
    average,
    gradient_covariance,
    pooled,
)
from smcjax._optimize.history import Trajectory
from smcjax._optimize.loop import Backtracking, Outcome, iterate
from smcjax._optimize.maximize import ImpossibleStart, Maximum, cut_short, outcome_of
from smcjax._optimize.objective import Objective, Problem, Setting
from smcjax._optimize.optax_step import Optimizer, start_optimizer, step_optimizer
from smcjax._optimize.stopping import is_hopeless, is_stalled, usual_degeneracy
from smcjax._storage.journal import Journal

_WINDOW = 20  # The steps whose points and gradients are averaged.
_LEAST_GAIN = 0.1  # An ascent ends if a window's mean gradient promises less, beyond chance,
_MOST_SWING = 4  # and its points' mean squared distance from their centre is below this times P.

# A search of many parameters.
_PLATEAUS = 5  # It ends after this many windows that are level and do not rise.
_LEAST_RISE = 0.05  # A rise is one of more than this, beyond noise.
# Level means that the mean gradient's square is below one of these shares: of the gradients' mean
# square, or of what it was in the first window.
_CANCELLED, _SHRUNK = 0.3, 1e-3
_LUCK = 2.0  # The luckiest value lies this many typical second differences above the usual one.
_DEGENERATE_WINDOW = 3 * _WINDOW  # Steps are short, so a way out of degeneracy needs long to show.

_start, _step = jit(start_optimizer), jit(step_optimizer)


@functools.cache
def default_optimizer() -> Optimizer:
    """For many parameters: Adam, which is blind to each gradient's scale."""
    import optax

    return optax.adam(0.01, b2=0.99)


class Stepper(NamedTuple):
    """An optax optimiser of the negative objective, on NumPy vectors."""

    optimizer: Optimizer
    transform: ParameterTransform
    objective: Objective
    setting: Setting

    def init(self, x: Vector) -> PyTree:
        return _start(self.optimizer, self.transform, x.astype(default_float()))  # type: ignore[arg-type]

    def update(self, state: PyTree, x: Vector, here: Evaluation) -> tuple[Vector, PyTree]:
        found = (np.asarray(a, default_float()) for a in (x, here.value, here.gradient))
        function = self.objective.function(self.setting)
        step, state = _step(self.optimizer, self.transform, state, *found, function)  # type: ignore
        return np.asarray(step, np.float64), state


class FirstOrder:
    """A `Solver` that takes a `share` of each of an optimiser's steps, for one window at a time.

    `moved(x, value)` is called after each step, and cuts the window short by returning True.
    """

    # Any step is accepted that ends where the objective is finite.
    line_search = Backtracking(attempts=30, factor=4)

    def __init__(
        self,
        stepper: Stepper,
        evaluate: Callable[[Vector], Evaluation],
        moved: Callable[[Vector, float], bool | None],
        start: tuple[Vector, Evaluation, PyTree],
        share: float = 1.0,
    ) -> None:
        self.x, self._here, self.state = start
        self._stepper, self._evaluate, self._moved, self._share = stepper, evaluate, moved, share

    def window(self) -> tuple[list[Vector], Batch]:
        """Runs the next window, and gives its points and their evaluations."""
        self._points: list[Vector] = []
        self._batch: Batch = []
        self._done = False
        iterate(self)
        return self._points, self._batch

    def propose(self) -> Vector | Outcome:
        if self._done:
            return Outcome.OUT_OF_STEPS
        if not self._here.is_finite:
            return np.zeros_like(self.x)
        step, self.state = self._stepper.update(self.state, self.x, self._here)
        return self._share * step

    def accept(self, step: Vector, attempt: int) -> bool:
        x = self.x + (np.nan_to_num(step, posinf=0, neginf=0) if attempt else step)
        if (there := self._evaluate(x)).is_finite:
            self._arrive(x, there)
        return there.is_finite

    def reject(self, step: Vector) -> None:
        self._arrive(self.x, self._here)

    def _arrive(self, x: Vector, there: Evaluation) -> None:
        self.x, self._here = x, there
        self._points.append(x)
        self._batch.append(there)
        self._done = self._moved(x, there.value) or len(self._points) == _WINDOW


def first_order_ascent(
    optimizer: Optimizer,
    transform: ParameterTransform,
    problem: Problem,
    here: Evaluation,
    noise: float,
) -> Vector:
    """An `Ascent`: steps until the mean gradient of a window puts its mean point near the top."""
    stepper, x = Stepper(optimizer, transform, problem.objective, problem.setting), problem.start
    solver = FirstOrder(stepper, problem.evaluate, problem.mark, (x, here, stepper.init(x)))
    while True:
        points, batch = solver.window()
        mean, centre = average(batch), np.mean(points, 0)
        metric = quadratic.as_metric(mean.information)
        step = quadratic.boxed_step(metric, mean.gradient, problem.box())
        noise = quadratic.relative_noise(metric, gradient_covariance(batch))
        enough = _LEAST_GAIN + min(noise, 1) * len(x) / _WINDOW
        # Gradients also cancel when an optimiser swings wildly from side to side.
        swing = np.mean([quadratic.length(metric, point - centre) ** 2 for point in points])
        if quadratic.gain(metric, mean.gradient, step) < enough and swing < _MOST_SWING * len(x):
            return centre


class _Descent(NamedTuple):
    """All that decides the rest of a search of many parameters, between two windows."""

    x: Vector
    centre: Vector
    optimizer: PyTree
    # For each step: the evaluations so far, and the value.
    history: Float[np.ndarray, "steps 2"]
    plateaus: int
    first_slope: float

    def path(self) -> Trajectory:
        return [(int(count), None, value) for count, value in self.history]


class _Tally:
    """Evaluates for a search of many parameters, and keeps only the latest and the best."""

    def __init__(self, stepper: Stepper, run: _Descent, bar: Progress, deadline: float) -> None:
        self.clock = Clock(deadline)
        self.count, self._peak = run.path()[-1][::2] if len(run.history) else (0, math.nan)
        self.best, self._stepper, self._bar = (run.x, self._peak), stepper, bar
        self.latest: collections.deque[Evaluation] = collections.deque(maxlen=_WINDOW)

    def evaluate(self, x: Vector) -> Evaluation:
        objective, setting = self._stepper.objective, self._stepper.setting
        found = self.clock.run(
            lambda: objective.evaluate(setting, x, self.count), 1, not self.count
        )
        if found.is_finite:
            # Second differences show the values' noise and not their trend.
            values = [each.value for each in self.latest if each.is_finite]
            jitter = np.median(np.abs(np.diff(values, 2))) if len(values) > 2 else 0.0
            self._peak = np.fmax(self._peak, found.value)
            if found.value >= self._peak - _LUCK * jitter:
                self.best = x, found.value
        elif not self.count:
            raise ImpossibleStart(found.value)
        self.count += 1
        self.latest.append(found)
        self._bar.update(
            1, stage="ascent", **objective.figures(setting), log_likelihood=found.value
        )
        return found


def maximize_many(
    stepper: Stepper,
    start: Vector,
    max_steps: int,
    journal: Journal,
    bar: Progress,
    deadline: float = math.inf,
) -> Maximum:
    """Steps until the value has stopped rising, with no (P, P) matrix.

    On `KeyboardInterrupt`, or after the `deadline`, it saves its last whole window and returns the
    best point so far.
    """
    run = _Descent(start, start, stepper.init(start), np.zeros((0, 2)), 0, 0.0)
    run = journal.restore(run) or run
    tally, stuck = _Tally(stepper, run, bar, deadline), SOUND
    try:
        bar.update(tally.count)
        while tally.count < max_steps and run.plateaus < _PLATEAUS:
            after = _next_window(stepper, run, tally, max_steps)
            values, span = after.history[:, 1], _DEGENERATE_WINDOW
            hopeless = is_stalled(values, span) and is_hopeless(values[-span:])
            # A window that ends the search in this way is not saved, so that resuming repeats it.
            if hopeless and (stuck := usual_degeneracy(tally.latest)) != SOUND:
                break
            run = after
            journal.save(run)
        journal.save(run, force=True)
        converged = run.plateaus >= _PLATEAUS
        free = run.centre if converged else run.x
        last = [tally.evaluate(free) for _ in range(2)]
        if last[0].value != last[1].value:
            last += [tally.evaluate(free) for _ in range(2 * BATCH - 2)]
    except (KeyboardInterrupt, OutOfTime) as cause:
        journal.save(run, force=True)
        return cut_short(
            outcome_of(cause), *tally.best, math.nan, stepper.setting, tally.count, run.path()
        )
    outcome = Outcome.CONVERGED if converged else Outcome.OUT_OF_STEPS
    value, error = pooled([each.value for each in last])
    path = [*run.path(), (tally.count, None, value)]
    found = Maximum(outcome, free, value, error, stepper.setting, tally.count, path)
    if stuck != SOUND:
        return found._replace(outcome=Outcome.DEGENERATE, degeneracy=stuck)
    return found._replace(degeneracy=usual_degeneracy(last))


def _next_window(stepper: Stepper, run: _Descent, tally: _Tally, max_steps: int) -> _Descent:
    here = tally.evaluate(run.x)
    rows = [(tally.count, here.value)] * here.is_finite

    def moved(x: Vector, value: float) -> bool:
        rows.append((tally.count, value))
        return tally.count >= max_steps

    # Only the default's steps are halved on a plateau; another optimiser keeps its own schedule.
    share = 0.5**run.plateaus if stepper.optimizer is default_optimizer() else 1.0
    solver = FirstOrder(stepper, tally.evaluate, moved, (run.x, here, run.optimizer), share)
    points, batch = solver.window()
    history, taken = np.concatenate([run.history, rows]), len(points)
    total = functools.reduce(np.add, (each.gradient for each in batch))
    slope = float(total @ total) / taken**2
    squares, first_slope = sum(e.gradient @ e.gradient for e in batch), run.first_slope or slope
    # A value also stops rising when the steps are too short, but then the gradient stays.
    level = slope < max(_CANCELLED * squares / taken, _SHRUNK * first_slope)
    plateaus = run.plateaus + int(level and not _is_rising(history[:, 1]))
    centre = functools.reduce(np.add, points) / taken
    return _Descent(solver.x, centre, solver.state, history, plateaus, first_slope)


def _is_rising(values: Float[np.ndarray, " steps"]) -> bool:
    """Whether the last two windows lie above the two before them, by more than noise."""
    span = 2 * _WINDOW
    if len(values) < 2 * span:
        return True
    noise = np.std(np.diff(values[-span:])) / math.sqrt(span)
    return bool(values[-span:].mean() - values[-2 * span : -span].mean() > _LEAST_RISE + noise)
