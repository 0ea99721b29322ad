"""The record of a search's evaluations, which is also its budget and its checkpoint.

A search is a deterministic function of its evaluations. So a checkpoint holds only those, and
resuming replays them, at no cost, to arrive at the very same point.

A saved row is the point (P) and then the fields of its `Evaluation`, flattened. It may end after
`status`; the rest is then zero.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from smcjax._core.progress import Progress
from smcjax._core.trees import default_float
from smcjax._optimize.clock import Clock
from smcjax._optimize.evaluation import CENTRES, FOLDS, SOUND, Batch, Evaluation, Vector
from smcjax._optimize.expected import Expected
from smcjax._optimize.stencil import Stencil
from smcjax._optimize.stopping import is_hopeless, is_stalled, usual_degeneracy
from smcjax._storage.journal import Journal

# (evaluations so far, free vector if it was kept, value) at each point that a search has moved to
Trajectory: TypeAlias = list[tuple[int, Vector | None, float]]

# Degeneracy is judged on three windows of this many evaluations. One window outlasts the choice of
# a setting, during which the search stands still.
WINDOW = 24
# A milder one is borne for this many windows, since a better setting may yet end it,
_PATIENCE = 10
# and counts if this share of them is degenerate: near the threshold, runs fall on either side.
_DEGENERATE_SHARE = 0.9
# On other hardware a replay can drift by more than this share of a point. It then goes on afresh.
_DRIFT = 1e-6
_LUCK = 2.0


class OutOfSteps(Exception):
    """The search has used all the evaluations that it was allowed."""


class Degenerate(Exception):
    """The evaluations stay degenerate, and the search is not finding a way out."""


def _as_point(x: Vector) -> Vector:
    """`x` in the precision that it is evaluated in."""
    with np.errstate(over="ignore"):
        return x.astype(default_float())


class History:
    """Makes or replays evaluations, each with fresh random numbers, and keeps them.

    Args:
        extend: Whether the limit gives way to a checkpoint that holds more evaluations. Those made
            after the limit was met are then not saved, or each call would go further than the last.
        deadline: The `time.monotonic` after which a new evaluation raises `OutOfTime`.

    Attributes:
        count: The evaluations so far.
        limit: The count at which `OutOfSteps` is raised. While it is infinite, nothing is.
        setting: That of the last evaluation.
        stage: What the search is doing, for the progress bar.
        luck: A later point whose noisy value is within this of the highest is taken to be as good.
    """

    def __init__(
        self,
        size: int,
        limit: float,
        journal: Journal,
        bar: Progress,
        extend: bool = False,
        deadline: float = math.inf,
    ) -> None:
        self.count = 0
        self.setting: object = None
        self.stage, self.luck, self.clock = "start", _LUCK, Clock(deadline)
        self.path: Trajectory = []
        self._size, self._journal, self._bar = size, journal, bar
        widths = [size, 1, size, size**2, 1, 1, len(SOUND), FOLDS * size, CENTRES + 2 * size]
        self._ends = np.cumsum(widths)
        self._rows = np.zeros((0, self._ends[-1]))
        if (saved := journal.restore(self._rows)) is not None:
            self._rows = np.pad(saved, ((0, 0), (0, self._ends[-1] - saved.shape[1])))
        self._known, self._extend = len(self._rows), extend
        self._most_saved: int | None = None
        self._compiled: object = None
        self._since = 0
        self.expect(None, [])
        self.limit = max(limit, self._known) if extend else limit

    def evaluate(
        self,
        compute: Callable[..., Evaluation],
        setting: object,
        x: Vector,
        paired: bool = False,
        **figures: float | str,
    ) -> Evaluation:
        """`compute(setting, x, stream)`, on the last evaluation's stream if `paired`.

        The progress bar shows `figures`.
        """
        if self.limit < math.inf and self._stays_degenerate():
            raise Degenerate
        if self.count >= self.limit:
            self._most_saved = self.count if self._extend else None
            raise OutOfSteps
        number, point = self.count, _as_point(x)
        if not self._is_known(point, setting):
            call = compute, setting, point, number - paired
            self._append(point, self._expected.evaluate(*call, setting is self._compiled))
            self._compiled = setting
        self._since = self._since if setting is self.setting else number
        self.count, self.setting = number + 1, setting
        found = self._read(number)
        self._bar.update(1, stage=self.stage, **figures, log_likelihood=found.value)
        return found

    def expect(self, setting: object, points: Sequence[Vector], pairs: bool = False) -> None:
        """Says where the next evaluations will probably be, so that cores can share them.

        It changes no result. With `pairs`, every second one will be `paired`.
        """
        streams = [self.count + i - (pairs and i % 2) for i in range(len(points))]
        self._expected = Expected(setting, list(zip(map(_as_point, points), streams, strict=True)))

    def recall(self, setting: object, x: Vector) -> Evaluation | None:
        """The latest evaluation at `x` among those just made with `setting`, if there is one."""
        same = (self._rows[self._since : self.count, : self._size] == _as_point(x)).all(1)
        found = same.any() and setting is self.setting
        return self._read(self._since + np.flatnonzero(same)[-1]) if found else None

    def latest(self, count: int) -> Batch:
        """The last `count` evaluations, or all if there are fewer."""
        return [self._read(number) for number in range(max(self.count - count, 0), self.count)]

    def known(self) -> list[tuple[Vector, Evaluation]]:
        """Every point and its evaluation, with those of the checkpoint that are yet to replay."""
        return [(self._rows[i, : self._size], self._read(i)) for i in range(self._known)]

    def save(self, force: bool = False) -> None:
        self._journal.save(self._rows[: self._known][: self._most_saved], force)

    def _is_known(self, point: Vector, setting: object) -> bool:
        """Whether the next row is an evaluation of this kind at this point."""
        if self.count >= self._known:
            return False
        row = self._rows[self.count]
        same_kind = row[self._ends[-2] :].any() == isinstance(setting, Stencil)
        return bool(same_kind and np.allclose(row[: self._size], point, _DRIFT, 0))

    def _stays_degenerate(self) -> bool:
        if self.count % WINDOW or usual_degeneracy(self.latest(WINDOW)) == SOUND:
            return False
        past = [each for each in self.latest(_PATIENCE * WINDOW) if each.is_finite]
        values = [each.value for each in past]
        lasting = sum(each.is_degenerate for each in past) > _DEGENERATE_SHARE * _PATIENCE * WINDOW
        return is_stalled(values, WINDOW) and (lasting or is_hopeless(values[-WINDOW:]))

    def _read(self, number: int) -> Evaluation:
        _, value, gradient, information, singular, status, degeneracy, folded, runs = np.split(
            self._rows[number].copy(), self._ends[:-1]
        )
        rest = bool(singular[0]), int(status[0]), tuple(degeneracy), folded.reshape(FOLDS, -1)
        return Evaluation(
            float(value[0]), gradient, information.reshape(self._size, -1), *rest, runs
        )

    def _append(self, point: Vector, found: Evaluation) -> None:
        if self.count == len(self._rows):
            self._rows = np.pad(self._rows, ((0, self.count + 1), (0, 0)))
        row = np.concatenate([np.ravel(part) for part in (point, *found)])
        self._rows[self.count] = np.pad(row, (0, self._ends[-1] - len(row)))
        self._known = self.count + 1
        self.save()
