"""Searches that follow an optax optimiser, and average its iterates over windows of steps."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._jit import jit
from smcjax._journal import Journal
from smcjax._model.space import Space
from smcjax._progress import Progress
from smcjax._trees import PyTree, default_float
from smcjax.estimation import _quadratic as quadratic
from smcjax.estimation._maximize import ImpossibleStart, Maximum
from smcjax.estimation._natural import with_leaves
from smcjax.estimation._oracle import Evaluation, Oracle, average, pooled, scatter
from smcjax.estimation._polish import Outcome
from smcjax.estimation._surface import Surface
from smcjax.filters._method import Method

_WINDOW = 20
# Windows without a rise, after which a search of many parameters ends.
_PLATEAUS = 5
_MOST_RETREATS = 30


def check_optimizer(optimizer: Any) -> None:
    """Raises unless `optimizer` is None or an optax optimiser."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser such as optax.adam(0.05), not {optimizer!r}."
        )


def as_tree(space: Space, free: jax.Array) -> PyTree:
    """The free vector, shaped like `params`, so that an optimiser can tell its leaves apart."""
    parts = []
    for slot in space.slots:
        part = free[slot.start : slot.start + len(slot.moving)]
        parts.append(
            part.reshape(slot.free_shape) if part.size == np.prod(slot.free_shape) else part
        )
    return with_leaves(space, parts, lambda leaf: free[:0] if hasattr(leaf, "dtype") else None)


def as_vector(tree: PyTree) -> jax.Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


@jit
def _initial_state(optimizer: Any, space: Space, free: Any) -> PyTree:
    return optimizer.init(as_tree(space, free))


@jit
def _update(
    optimizer: Any, space: Space, state: PyTree, free: Any, found: Any, function: Any
) -> tuple[jax.Array, PyTree]:
    import optax

    loss, slope = -found[0], as_tree(space, -found[1])
    extras = {"value": loss, "grad": slope}
    if function is not None:
        extras["value_fn"] = lambda tree: -function(as_vector(tree))
    update = optax.with_extra_args_support(optimizer).update
    steps, state = update(slope, state, as_tree(space, free), **extras)
    return as_vector(steps), state


class Stepper(NamedTuple):
    """An optax optimiser of the negative log-likelihood, on NumPy vectors.

    Attributes:
        function: For line searches: method -> the traceable log-likelihood of the free vector, as
            a `jax.tree_util.Partial`.
    """

    optimizer: Any
    space: Space
    function: Callable[[Method], Any] | None = None

    def init(self, x: np.ndarray) -> PyTree:
        return _initial_state(self.optimizer, self.space, x.astype(default_float()))

    def update(
        self, state: PyTree, x: np.ndarray, here: Evaluation, method: Method
    ) -> tuple[np.ndarray, PyTree]:
        free, *found = (np.asarray(a, default_float()) for a in (x, here.value, here.gradient))
        function = self.function and self.function(method)
        step, state = _update(self.optimizer, self.space, state, free, found, function)
        return np.asarray(step, np.float64), state


def _step_back(
    evaluate: Callable[[np.ndarray], Evaluation], x: np.ndarray, step: np.ndarray, here: Evaluation
) -> tuple[np.ndarray, Evaluation]:
    """The end of `step`, or of as much of it as stays where the log-likelihood is finite."""
    for _ in range(_MOST_RETREATS):
        if (there := evaluate(x + step)).is_finite:
            return x + step, there
        step = np.nan_to_num(step, posinf=0, neginf=0) / 4
    return x, here


def follow(stepper: Stepper, surface: Surface, here: Evaluation, noise: float) -> np.ndarray:
    """An `Ascent`: steps until the mean gradient of a window puts its mean point near the top."""
    x = surface.start
    state = stepper.init(x)
    while True:
        points, window = [], []
        for _ in range(_WINDOW):
            step, state = stepper.update(state, x, here, surface.method)
            x, here = _step_back(surface, x, step, here)
            surface.mark(x, here.value)
            points.append(x)
            window.append(here)
        mean = average(window)
        metric = quadratic.as_metric(mean.information)
        step = quadratic.boxed_step(metric, mean.gradient, np.where(surface.has_unit, 1, np.inf))
        chance = min(quadratic.relative_noise(metric, scatter(window)), 1) * len(x) / _WINDOW
        centre = np.mean(points, 0)
        # Gradients also cancel when an optimiser swings wildly from side to side.
        swing = np.mean([quadratic.length(metric, point - centre) ** 2 for point in points])
        if quadratic.gain(metric, mean.gradient, step) < 0.1 + chance and swing < 4 * len(x):
            return centre


@functools.cache
def default_optimizer() -> Any:
    """For many parameters: Adam, which is blind to each gradient's scale."""
    import optax

    return optax.adam(0.01, b2=0.99)


class _Descent(NamedTuple):
    """All that decides the rest of a search of many parameters, between two windows."""

    x: np.ndarray
    centre: np.ndarray
    optimizer: PyTree
    # For each step: the evaluations so far, and the log-likelihood.
    history: np.ndarray
    plateaus: int
    first_slope: float


def follow_many(
    stepper: Stepper,
    oracle: Oracle,
    method: Method,
    start: np.ndarray,
    max_steps: int,
    journal: Journal,
    bar: Progress,
) -> Maximum:
    """Steps until the log-likelihood has stopped rising, with no (P, P) matrix."""
    run = _Descent(start, start, stepper.init(start), np.zeros((0, 2)), 0, 0.0)
    run = journal.restore(run) or run
    count = int(run.history[-1, 0]) if len(run.history) else 0
    bar.update(count)

    def evaluate(x: np.ndarray) -> Evaluation:
        nonlocal count
        found = oracle(method, x, count)
        count += 1
        bar.update(log_likelihood=found.value)
        return found

    while count < max_steps and run.plateaus < _PLATEAUS:
        here = evaluate(run.x)
        if not here.is_finite and count == 1:
            raise ImpossibleStart(here)
        x, state, rows = run.x, run.optimizer, [(count, here.value)] * here.is_finite
        # Only the default's steps are shortened; another optimiser keeps its own schedule.
        share = 0.5**run.plateaus if stepper.optimizer is default_optimizer() else 1.0
        total, slope, square, taken = np.zeros_like(x), np.zeros_like(x), 0.0, 0
        while taken < _WINDOW and (count < max_steps or not taken):
            step = np.zeros_like(x)
            if here.is_finite:
                step, state = stepper.update(state, x, here, method)
            x, here = _step_back(evaluate, x, share * step, here)
            rows.append((count, here.value))
            total, slope, taken = total + x, slope + here.gradient, taken + 1
            square += here.gradient @ here.gradient
        history = np.concatenate([run.history, rows])
        mean_square = float(slope @ slope) / taken**2
        first_slope = run.first_slope or mean_square
        # A value also stops rising when the steps are too short, but then the gradient stays.
        level = mean_square < max(0.3 * square / taken, 1e-3 * first_slope)
        plateaus = run.plateaus + int(level and not _is_rising(history[:, 1]))
        run = _Descent(x, total / taken, state, history, plateaus, first_slope)
        journal.save(run)
    journal.save(run, force=True)

    converged = run.plateaus >= _PLATEAUS
    free = run.centre if converged else run.x
    values = [evaluate(free).value for _ in range(2)]
    values += [evaluate(free).value for _ in range(0 if values[0] == values[1] else 6)]
    value, error = pooled(values)
    outcome = Outcome.CONVERGED if converged else Outcome.OUT_OF_STEPS
    path = [(int(step), None, seen) for step, seen in run.history] + [(count, None, value)]
    nobody = np.zeros(len(free), bool)
    return Maximum(free, value, error, None, outcome, nobody, math.inf, method, count, path)


def _is_rising(values: np.ndarray) -> bool:
    """Whether the last two windows lie above the two before them, by more than noise."""
    span = 2 * _WINDOW
    if len(values) < 2 * span:
        return True
    noise = np.std(np.diff(values[-span:])) / math.sqrt(span)
    return bool(values[-span:].mean() - values[-2 * span : -span].mean() > 0.05 + noise)
