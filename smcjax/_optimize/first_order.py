"""Searches that follow an optax optimiser, and average its iterates over windows of steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smcjax._core.jit import jit
from smcjax._core.trees import default_float
from smcjax._core.types import PyTree
from smcjax._model.transform import ParameterTransform
from smcjax._optimize import quadratic
from smcjax._optimize import tolerances as tol
from smcjax._optimize.evaluation import (
    Batch,
    Evaluation,
    Vector,
    average,
    gradient_covariance,
)
from smcjax._optimize.loop import Outcome, iterate
from smcjax._optimize.optax_step import Optimizer, start_optimizer, step_optimizer
from smcjax._optimize.problem import Objective, Problem

# The steps whose points and gradients are averaged.
WINDOW = 20
# An optimiser swings if its points' mean squared distance from their centre is this times P.
_MOST_SWING = 4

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
    method: Any

    def init(self, x: Vector) -> PyTree:
        return _start(self.optimizer, self.transform, x.astype(default_float()))  # type: ignore[arg-type]

    def update(self, state: PyTree, x: Vector, here: Evaluation) -> tuple[Vector, PyTree]:
        found = (np.asarray(a, default_float()) for a in (x, here.value, here.gradient))
        function = self.objective.function(self.method)
        step, state = _step(self.optimizer, self.transform, state, *found, function)  # type: ignore
        return np.asarray(step, np.float64), state


class FirstOrder:
    """A `Solver` that takes a `share` of each of an optimiser's steps, for one window at a time.

    `moved(x, value)` is called after each step, and cuts the window short by returning True.
    """

    # Any step is accepted that ends where the objective is finite.
    attempts = 36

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
        self._done = self._moved(x, there.value) or len(self._points) == WINDOW


def first_order_ascent(
    optimizer: Optimizer,
    transform: ParameterTransform,
    problem: Problem,
    here: Evaluation,
    noise: float,
) -> Vector:
    """Steps until the mean gradient of a window puts its mean point near the top."""
    stepper, x = Stepper(optimizer, transform, problem.objective, problem.method), problem.start
    solver = FirstOrder(stepper, problem.evaluate, problem.mark, (x, here, stepper.init(x)))
    while True:
        points, batch = solver.window()
        mean, centre = average(batch), np.mean(points, 0)
        metric = quadratic.as_metric(mean.information)
        step = quadratic.boxed_step(metric, mean.gradient, problem.box())
        noise = quadratic.relative_noise(metric, gradient_covariance(batch))
        enough = tol.LEAST_GAIN + min(noise, 1) * len(x) / WINDOW
        # Gradients also cancel when an optimiser swings wildly from side to side.
        swing = np.mean([quadratic.length(metric, point - centre) ** 2 for point in points])
        if quadratic.gain(metric, mean.gradient, step) < enough and swing < _MOST_SWING * len(x):
            return centre
