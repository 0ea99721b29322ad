"""A whole search for the maximum of a sum of `Terms`, in time and memory linear in their number.

Each term has its own step length and its own verdict, and one that has settled is not evaluated
again until a shared coordinate moves.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from smcjax._core.progress import Progress
from smcjax._optimize import tolerances as tol
from smcjax._optimize.arrow import Axes, Chosen, Each, Marks, Rows, axes_of, with_sums
from smcjax._optimize.clock import Clock, OutOfTime
from smcjax._optimize.evaluation import Vector
from smcjax._optimize.history import OutOfSteps, Trajectory
from smcjax._optimize.loop import ImpossibleStart, Outcome
from smcjax._optimize.partitioned_ascent import ascend
from smcjax._optimize.partitioned_newton import PartitionedNewton
from smcjax._optimize.terms import Noise, Parts, Terms, mean_of, noise_of
from smcjax._storage.journal import Journal

# The most turns before Newton's method. Each measures the noise, and then ascends or refines.
_MOST_TURNS = 8
# After so many, the evaluations are refined as if the search were near the maximum.
_SURELY_ARRIVED = 3
# If a smaller share of the terms is still far from its maximum, Newton's method takes them along.
_FEW_TERMS = 0.02
# So many evaluations measure the noise, since the terms also vouch for each other.
_RUNS = 2


class Settled(NamedTuple):
    """Where a search ended.

    Attributes:
        outcome: That of the shared coordinates, or of the search if it met a limit.
        outcomes: The value of each term's `Outcome`.
        values: Those of the terms, and `errors` their Monte Carlo errors.
        gradient: That of the sum, at the last point that was evaluated.
        faults: As in `Parts`.
        error: The largest Monte Carlo error of a coordinate, in standard errors.
        axes: Those of the negative Hessian. None if the search did not get so far.
        unknown: The coordinates that have no standard error.
    """

    outcome: Outcome
    outcomes: Int[np.ndarray, " S"]
    free: Vector
    values: Each
    errors: Each
    faults: Int[np.ndarray, " S"]
    error: float
    axes: Axes | None
    unknown: Marks
    num_steps: int
    path: Trajectory
    gradient: Vector | None = None


class _Turn(NamedTuple):
    """All that decides the rest of a search, between two turns. Checkpoints hold this name."""

    x: Rows
    streams: int
    num_steps: int
    turns: int
    refinements: int
    # The path so far.
    steps: np.ndarray
    points: np.ndarray
    values: np.ndarray


class PartitionedSearch:
    """Maximises the `terms` in the coordinates `moving`.

    Args:
        refine: Given the noise near the maximum, it may make later evaluations more precise, and
            says whether it has. Given None, it must.
    """

    def __init__(
        self,
        terms: Terms,
        moving: Marks,
        refine: Callable[[Noise | None], bool],
        bar: Progress,
        max_steps: float = math.inf,
        deadline: float = math.inf,
    ) -> None:
        self._given, self._terms = terms, terms._replace(evaluate=self._evaluate)
        self._moving, self._refine, self._bar = moving.copy(), refine, bar
        self._max_steps, self._clock, self._begun = max_steps, Clock(deadline), False
        self._newton: PartitionedNewton | None = None

    def run(self, start: Vector, journal: Journal) -> Settled:
        """At its limits, or on `KeyboardInterrupt`, it returns the best point so far."""
        turn = _Turn(self._terms.rows(start), 0, 0, 0, 0, *np.zeros((3, 0)))
        turn = journal.restore(turn) or turn
        self._x, self._streams, self._num_steps = turn.x, int(turn.streams), int(turn.num_steps)
        self._path: Trajectory = list(
            zip(turn.steps.tolist(), turn.points, turn.values, strict=True)
        )
        for _ in range(turn.refinements):
            self._refine(None)
        try:
            while True:
                first, arrived = self._measure()
                refines = turn.turns >= (1 if arrived else _SURELY_ARRIVED) and self._refine(
                    self._noise
                )
                if not refines and (turn.turns >= (1 if arrived else _MOST_TURNS)):
                    break
                if not refines:
                    stream = self._streams - 1
                    ascend(
                        self._terms, self._x, first, self._moving, self._noise, stream, self._mark
                    )
                counts = self._streams, self._num_steps, turn.turns + 1, turn.refinements + refines
                turn = _Turn(self._x, *counts, *map(np.array, zip(*self._path, strict=True)))
                journal.save(turn)
            near = self._terms, self._x, self._here, _RUNS, self._moving, self._noise
            self._newton = PartitionedNewton(*near)
            self._newton.run(self._stream, self._mark)
        except (KeyboardInterrupt, OutOfTime, OutOfSteps) as cause:
            if not self._begun:
                raise
            return self._settled(
                Outcome.OUT_OF_STEPS if type(cause) is OutOfSteps else Outcome.of(cause)
            )
        finally:
            journal.save(turn, force=True)
        return self._settled(None)

    def _evaluate(self, free: Vector, stream: int, chosen: Chosen) -> Parts:
        if self._begun and self._num_steps >= self._max_steps:
            raise OutOfSteps
        found = self._clock.run(
            lambda: self._given.evaluate(free, stream, chosen), 1, not self._begun
        )
        self._num_steps += 1
        shown = {"log_likelihood": self._path[-1][2]} if self._path else {}
        stage = "ascent" if self._newton is None else "Newton steps"
        self._bar.update(1, stage=stage, series=int(chosen.sum()), **shown)
        return found

    def _stream(self) -> int:
        self._streams += 1
        return self._streams - 1

    def _mark(self, x: Rows, here: Parts) -> None:
        self._x, self._here, self._begun = x, here, True
        total = float(here.value[here.is_finite].sum())
        self._path.append((self._num_steps, self._terms.vector(x), total))

    def _measure(self) -> tuple[Parts, bool]:
        """Measures the noise. Returns the last evaluation, and whether little is left to gain."""
        s, every = self._terms.shared, np.ones(len(self._x), bool)
        batch = [self._terms.at(self._x, self._stream(), every) for _ in range(_RUNS)]
        live = (mean := mean_of(batch)).is_finite
        # Without shared coordinates, a term that fails concerns no other.
        if not (live.all() if s else live.any()):
            raise ImpossibleStart(float(mean.value.sum()))
        self._moving &= live[:, None]
        axes = axes_of(mean.information, self._moving, s)
        self._noise = noise = noise_of(batch, axes, self._moving)
        self._mark(self._x, mean)
        pull = axes.pull(np.where(self._moving, mean.gradient, 0))
        doubt = np.where(np.arange(pull.shape[1]) < s, noise.shared, noise.own[:, None])
        far = pull**2 / 2 > tol.SLACK + tol.SURE * doubt
        # On the way to a boundary a step is long in standard errors, but gains nothing.
        far &= (
            np.abs(with_sums(mean.gradient, s)) * tol.LONGEST_STEP
            > tol.SLACK * self._terms.has_unit
        )
        arrived = not far[:, :s].any() and far.any(1).mean() < _FEW_TERMS
        return batch[-1].where(batch[-1].is_finite, mean), arrived

    def _settled(self, limit: Outcome | None) -> Settled:
        newton, noise, count = self._newton, self._noise, len(self._x)
        outcomes = (
            np.full(count + 1, Outcome.CONVERGED.value) if newton is None else newton.outcomes
        )
        if limit is not None:
            outcomes[outcomes == Outcome.CONVERGED.value] = outcomes[-1] = limit.value
        runs, variance, axes, unknown = np.ones(count), noise.variance, None, self._moving
        if newton is not None:
            self._mark(newton.x, newton.here)
            runs, variance, unknown = newton.runs, newton.variance, newton.unknown
            axes = newton.axes if limit is None or limit.has_errors else None
        failed = ~self._here.is_finite
        outcomes[:-1][failed] = Outcome.BLOCKED.value
        return Settled(
            Outcome(outcomes[-1]),
            outcomes[:-1],
            self._terms.vector(self._x),
            # The logarithm of an unbiased estimate is too low by half its variance.
            self._here.value + variance / 2,
            np.sqrt(variance / runs),
            self._here.fault,
            math.sqrt(max((noise.own / runs).max(), noise.shared / runs.min())),
            axes,
            unknown | failed[:, None],
            self._num_steps,
            self._path,
            self._terms.vector(with_sums(self._here.gradient, self._terms.shared)),
        )
