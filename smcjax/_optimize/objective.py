"""What a search is given: a noisy objective, a setting for it, and a tuner of that setting."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Protocol, Self

import jax
import numpy as np
from jaxtyping import Int

from smcjax._core.cores import on_all_cores
from smcjax._core.trees import default_float
from smcjax._optimize.evaluation import Batch, Evaluation, Mask, Setting, Vector
from smcjax._optimize.history import History
from smcjax._optimize.stencil import Run, Stencil

# A long sum is taken to be off by this many times the machine's precision.
_ROUNDING = 16
_SHARE_AS_UNIT = 0.1


class Objective(Protocol):
    """A log-likelihood of a free vector."""

    def evaluate(self, setting: Setting, free: Vector, stream: int) -> Evaluation:
        """An estimate from the random numbers of `stream`. It must be a pure function."""

    def run_once(self, setting: Setting, free: Vector, stream: int, number: int) -> Run:
        """An estimate without derivatives: that `number` of those from `stream`."""

    def fallback(self, setting: Setting) -> Setting:
        """What to use in place of a setting whose evaluation was `singular`."""

    def figures(self, setting: Setting) -> dict[str, float]:
        """What a progress bar should show of a setting."""

    def function(self, setting: Setting) -> jax.tree_util.Partial:
        """The value as a traceable function, for an optax optimiser that calls it itself."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """The objective in the coordinates `moving`, while the others stay as they are in `origin`.

    Attributes:
        bounded: Which coordinates of the whole vector are logarithms or logits, and so have a unit.
        exact: Whether evaluations are free of Monte Carlo error.
    """

    objective: Objective
    setting: Setting
    history: History
    origin: Vector
    moving: Int[np.ndarray, " moving"]
    bounded: Mask
    exact: bool = False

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

    def evaluate(self, x: Vector, paired: bool = False) -> Evaluation:
        """One evaluation. If `paired`, it has the random numbers of the one before."""
        compute, free = self._compute, self.whole(x)
        if self.exact and (known := self.history.recall(self.setting, free)) is not None:
            compute = lambda *_: known  # noqa: E731
        figures = self.objective.figures(self.setting)
        found = self.history.evaluate(compute, self.setting, free, paired, **figures)
        if found.singular and np.isfinite(found.value):
            other = self.objective.fallback(self.setting)
            found = self.history.evaluate(compute, other, free, False, **figures)
            found = found._replace(singular=True)
        information = found.information[np.ix_(self.moving, self.moving)]
        gradient, folded = found.gradient[self.moving], found.folded[:, self.moving]
        return found._replace(gradient=gradient, information=information, folded=folded)

    def _compute(self, setting: Setting, free: Vector, stream: int) -> Evaluation:
        objective, clock = self.objective, self.history.clock
        # A search needs one point to return.
        size, must = objective.figures(setting).get("particles", 1), not self.history.path
        if not isinstance(setting, Stencil):
            work = size * (1 + len(free))
            return clock.run(lambda: objective.evaluate(setting, free, stream), work, must)
        points = setting.points(free)

        def run(number: int) -> Run:
            call = setting.inner, points[number], stream, number
            return clock.run(lambda: objective.run_once(*call), size, must)

        return setting.evaluation(on_all_cores(run, len(points)))

    def sample(self, x: Vector, count: int) -> Batch:
        """Those of `count` evaluations at `x` that are finite. One is enough if they are exact."""
        batch = self.evaluations([x] * (1 if self.exact else count))
        return [each for each in batch if each.is_finite]

    def evaluations(self, points: Sequence[Vector]) -> Iterator[Evaluation]:
        """One at each of `points`, for as long as they are asked for."""
        self.expect(points)
        return map(self.evaluate, points)

    def expect(self, points: Sequence[Vector], pairs: bool = False) -> None:
        """See `History.expect`."""
        self.history.expect(self.setting, list(map(self.whole, points)), pairs)

    def mark(self, x: Vector, value: float) -> None:
        """Notes that the search has moved to `x`."""
        self.history.path.append((self.history.count, self.whole(x), value))


class Tuner(Protocol):
    """Chooses the setting as a search goes on."""

    def candidates(self, setting: Setting) -> list[Setting]:
        """The settings to start with, best first. The first with a finite gradient is used."""

    def improve(self, problem: Problem, batch: Batch, arrived: bool) -> tuple[Problem, Batch]:
        """`problem` with a better setting if need be, and evaluations of it at its start.

        `batch` holds some under the present setting. If `arrived`, they are near the maximum.
        """


def rounding(value: float) -> float:
    """How far rounding alone may move a log-likelihood of this size."""
    return _ROUNDING * float(np.finfo(default_float()).eps) * (1 + abs(value))
