"""What a search is given: a noisy objective, and the method that estimates it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, Self

import jax
import numpy as np
from jaxtyping import Int

from smcjax._core.lockstep import at_a_time, side_by_side
from smcjax._optimize.evaluation import (
    Batch,
    Evaluation,
    Mask,
    Points,
    Run,
    Vector,
    as_point,
    of_stencil,
    stencil_points,
)
from smcjax._optimize.history import History

# Beyond this many coordinates, a gradient without its terms' scores is worth a program of its own.
FEW_COORDINATES = 64
# The unit of a large number that has none is this share of it.
_SHARE_AS_UNIT = 0.1


class Objective(Protocol):
    """A log-likelihood of a free vector. A search hands its methods on, and never looks inside."""

    def evaluate(self, method: Any, free: Vector, stream: int, scores: bool) -> Evaluation:
        """A pure function of the random numbers of `stream`, with the terms' `scores` if asked."""

    def run_once(self, method: Any, free: Vector, stream: int, number: int) -> Run:
        """An estimate without derivatives: that `number` of those from `stream`."""

    def signed_gradient(self, method: Any, free: Vector, stream: int) -> Vector:
        """The sum of the terms' scores, each with a random sign."""

    def fallback(self, method: Any) -> Any:
        """What to use in place of a method whose evaluation was `singular`."""

    def function(self, method: Any) -> jax.tree_util.Partial:
        """The value as a traceable function, for an optax optimiser that calls it itself."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """The objective in the coordinates `moving`, while the others stay as they are in `origin`.

    Attributes:
        bounded: Which coordinates of the whole vector are logarithms or logits, and so have a unit.
        exact: Whether evaluations are free of Monte Carlo error.
        by_values: Whether the method gives no derivatives.
        offsets: If it gives none, those of a stencil whose differences stand in for them.
    """

    objective: Objective
    method: Any
    history: History
    origin: Vector
    moving: Int[np.ndarray, " moving"]
    bounded: Mask
    exact: bool = False
    by_values: bool = False
    offsets: Points | None = None

    @property
    def start(self) -> Vector:
        return self.origin[self.moving]

    @property
    def has_unit(self) -> Mask:
        return self.bounded[self.moving]

    def box(self, units: float = 1.0) -> Vector:
        """A limit of `units` on each coordinate that has a unit."""
        return np.where(self.has_unit, units, np.inf)

    def units(self, x: Vector) -> Vector:
        """A change in each coordinate that is large, but not absurd, where nothing else is known.

        It does not grow in step with `x`, or a coordinate that hardly matters could run away.
        """
        return np.where(self.has_unit, 1, np.maximum(1, _SHARE_AS_UNIT * np.abs(x)))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def whole(self, x: Vector) -> Vector:
        free = self.origin.copy()
        free[self.moving] = x
        return free

    def at(self, x: Vector) -> Self:
        return self.replace(origin=self.whole(x))

    def mark(self, x: Vector, value: float) -> None:
        """Notes that the search has moved to `x`."""
        self.history.path.append((self.history.count, self.whole(x), value))
        self.history.reached = self.at(x)

    def evaluate(self, x: Vector) -> Evaluation:
        return next(self.evaluations([x]))

    def sample(self, x: Vector, count: int) -> Batch:
        """Those of `count` evaluations at `x` that are finite. One is enough if they are exact."""
        batch = self.evaluations([x] * (1 if self.exact else count))
        return [each for each in batch if each.is_finite]

    def evaluations(self, points: Sequence[Vector], pairs: bool = False) -> Iterator[Evaluation]:
        """One at each of `points`, for as long as they are asked for. The next few run with it.

        In `pairs`, two have the same random numbers, and serve for their gradients alone.
        """
        history, frees = self.history, [as_point(self.whole(x)) for x in points]
        scores = not pairs or len(self.origin) <= FEW_COORDINATES
        ahead: dict[tuple[int, int], Evaluation] = {}

        def compute(place: int, stream: int) -> Evaluation:
            if self.exact and scores and (known := history.recall(self.method, frees[place])):
                return known
            if (place, stream) not in ahead:
                # A program is compiled by its first call, which is best made alone.
                count = at_a_time() if history.has_run(self.method, scores) else 1
                places = range(place, min(place + count, len(frees)))
                calls = [(i, history.count + i - place - (pairs and i % 2)) for i in places]
                found = side_by_side(lambda n: one(*calls[n]), len(calls))
                ahead.update(zip(calls, found, strict=True))
            return ahead.pop((place, stream))

        def one(place: int, stream: int, method: Any = self.method) -> Evaluation:
            call = method, frees[place], stream, scores
            return self.timed(lambda: self.objective.evaluate(*call), 1 + scores * len(self.origin))

        for place, free in enumerate(frees):
            if self.by_values:
                offsets = np.zeros((0, len(free))) if self.offsets is None else self.offsets
                yield self.stencil(self.whole(points[place]), offsets).of(self.moving)
                continue
            cost = 1 if scores else FEW_COORDINATES / len(free)
            first = functools.partial(compute, place, history.count - (pairs and place % 2))
            found = history.evaluate(first, self.method, free, cost)
            if found.singular and np.isfinite(found.value):
                other = self.objective.fallback(self.method)
                again = functools.partial(one, place, history.count, other)
                found = history.evaluate(again, other, free, cost)._replace(singular=True)
            yield found.of(self.moving)

    def stencil(self, x: Vector, offsets: Points) -> Evaluation:
        """An evaluation from the values at `stencil_points` about the whole vector `x`."""
        self.history.offsets = offsets if len(offsets) else self.history.offsets
        points, stream = stencil_points(x, offsets), self.history.count

        def run(number: int) -> Run:
            call = self.method, as_point(points[number]), stream, number
            return self.timed(lambda: self.objective.run_once(*call), 1)

        def compute() -> Evaluation:
            return of_stencil(offsets, side_by_side(run, len(points)))

        return self.history.evaluate(compute, self.method, x, with_runs=True)

    def timed(self, compute: Callable[[], Any], runs: float) -> Any:
        """`compute()`, which costs about as much as so many `runs`, if there is time for it."""
        work = runs * getattr(self.method, "num_particles", 1)
        # A search needs one point to return.
        return self.history.clock.run(compute, work, must=not self.history.path)
