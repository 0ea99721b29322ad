"""A search of so many parameters that it can hold no (P, P) matrix."""

import collections
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from smcjax._core.progress import Progress
from smcjax._core.types import PyTree
from smcjax._optimize import tolerances as tol
from smcjax._optimize.clock import Clock, OutOfTime
from smcjax._optimize.evaluation import SOUND, Batch, Evaluation, Mask, Vector, as_point, pooled
from smcjax._optimize.first_order import WINDOW, FirstOrder, Stepper, default_optimizer
from smcjax._optimize.history import Trajectory
from smcjax._optimize.loop import ImpossibleStart, Outcome
from smcjax._optimize.stopping import is_hopeless, is_stalled, usual_degeneracy
from smcjax._optimize.verdict import Maximum
from smcjax._storage.journal import Journal

# The search ends after this many windows that are level and do not rise.
_PLATEAUS = 5
# A window is level if its mean gradient's square is below this share of the gradients' mean square.
_CANCELLED = 0.3
# A window is also level if that square has shrunk to this share of the first window's.
_SHRUNK = 1e-3
# So many gradients with random signs on the terms measure each coordinate's information.
_SKETCHES = 16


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
        self.latest: collections.deque[Evaluation] = collections.deque(maxlen=WINDOW)

    def evaluate(self, x: Vector) -> Evaluation:
        objective, method = self._stepper.objective, self._stepper.method
        call = method, as_point(x), self.count, False
        found = self.clock.run(lambda: objective.evaluate(*call), 1, not self.count)
        if found.is_finite:
            # Second differences show the values' noise and not their trend.
            values = [each.value for each in self.latest if each.is_finite]
            jitter = np.median(np.abs(np.diff(values, 2))) if len(values) > 2 else 0.0
            self._peak = np.fmax(self._peak, found.value)
            if found.value >= self._peak - tol.SURE * jitter:
                self.best = x, found.value
        elif not self.count:
            raise ImpossibleStart(found.value)
        self.count += 1
        self.latest.append(found)
        size = {"particles": count} if (count := getattr(method, "num_particles", 0)) else {}
        self._bar.update(1, stage="ascent", **size, log_likelihood=found.value)
        return found


def maximize_large(
    stepper: Stepper,
    start: Vector,
    max_steps: int,
    journal: Journal,
    bar: Progress,
    deadline: float = math.inf,
    judge: bool = True,
) -> Maximum:
    """Steps until the value has stopped rising. To `judge` it, it looks for a slope that is left.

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
            values, span = after.history[:, 1], 3 * WINDOW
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
            last += [tally.evaluate(free) for _ in range(2 * tol.BATCH - 2)]
        suspects = (
            _sloping(stepper, tally, free, last) if converged and judge else np.zeros(0, bool)
        )
    except (KeyboardInterrupt, OutOfTime) as cause:
        journal.save(run, force=True)
        path = [*run.path(), (tally.count, *tally.best)]
        return Maximum(
            Outcome.of(cause),
            *tally.best,
            math.nan,
            stepper.method,
            tally.count,
            path,
            first_order=True,
        )
    outcome = Outcome.CONVERGED if converged else Outcome.OUT_OF_STEPS
    outcome = Outcome.STALLED if suspects.any() else outcome
    value, error = pooled([each.value for each in last])
    path = [*run.path(), (tally.count, None, value)]
    found = Maximum(
        outcome,
        free,
        value,
        error,
        stepper.method,
        tally.count,
        path,
        suspects=suspects,
        first_order=True,
    )
    if stuck != SOUND:
        return found._replace(outcome=Outcome.DEGENERATE, degeneracy=stuck)
    return found._replace(degeneracy=usual_degeneracy(last))


def _sloping(stepper: Stepper, tally: _Tally, free: Vector, batch: Batch) -> Mask:
    """The coordinates that are far from their best, in their own standard errors, in any units.

    With random signs on its terms, a slope's mean square is the sum of their squared scores.
    """

    def sketch(number: int) -> Vector:
        call = stepper.method, as_point(free), tally.count + number
        return tally.clock.run(lambda: stepper.objective.signed_gradient(*call), 1)

    information = np.mean([sketch(number) ** 2 for number in range(_SKETCHES)], 0)
    slopes = np.array([each.gradient for each in batch])
    excess = slopes.mean(0) ** 2 - slopes.var(0, ddof=1) / len(batch)
    distances = excess / np.where(information > 0, information, 1)
    # In all, they may be a few tenths of a standard error off; and none may be a whole one.
    is_near = distances.mean() < tol.LEAST_GAIN / 2 and distances.max() < 1
    return (
        np.zeros(len(free), bool) if is_near else ~(distances < tol.INVOLVED**2 * distances.max())
    )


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
    span = 2 * WINDOW
    if len(values) < 2 * span:
        return True
    noise = np.std(np.diff(values[-span:])) / math.sqrt(span)
    return bool(
        values[-span:].mean() - values[-2 * span : -span].mean() > tol.LEAST_GAIN / 2 + noise
    )
