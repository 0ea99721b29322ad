"""The record of a search's evaluations, which is also its budget and its checkpoint.

A search is a deterministic function of its evaluations. So a checkpoint holds only those, and
resuming replays them, at no cost, to arrive at the very same point.

A saved row is the point (P) and then the fields of its `Evaluation`, flattened. It may end after
`status`; the rest is then zero. If some evaluations have no scores, their rows lack the matrices,
and all rows are saved end to end, each after its length.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from smcjax._core.progress import Progress
from smcjax._optimize.clock import Clock
from smcjax._optimize.evaluation import (
    CENTRES,
    FOLDS,
    SOUND,
    Batch,
    Evaluation,
    Points,
    Vector,
    as_point,
)
from smcjax._optimize.stopping import is_hopeless, is_stalled, usual_degeneracy
from smcjax._storage.journal import Journal

# (evaluations so far, free vector if it was kept, value) at each point that a search has moved to
Trajectory: TypeAlias = list[tuple[int, Vector | None, float]]

# Degeneracy is judged on windows of this many evaluations, which outlast the choice of a method.
WINDOW = 24
# A mild degeneracy is borne for this many windows, since a better method may yet end it.
_PATIENCE = 10
# On other hardware a replay can drift by more than this share of a point. It then goes on afresh.
_DRIFT = 1e-6


class OutOfSteps(Exception):
    """The search has used all the evaluations that it was allowed."""


class Degenerate(Exception):
    """The evaluations stay degenerate, and the search is not finding a way out."""


class History:
    """Makes or replays evaluations, and keeps them.

    Args:
        limit: The steps after which `OutOfSteps` is raised.
        extend: Whether the limit gives way to a checkpoint that holds more evaluations. Those made
            after the limit was met are then not saved, or each call would go further than the last.
        deadline: The `time.monotonic` at which the `clock` runs out.

    Attributes:
        count: The evaluations so far, which is also the number of the next one's random stream.
        reached: The `Problem` at the last point of the `path`.
        offsets: Those of the last stencil.
        log: Each stage and each change of method, with its reason.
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
        self.count, self.clock = 0, Clock(deadline)
        self.path: Trajectory = []
        self.reached: Any = None
        self.offsets: Points | None = None
        self.log: list[tuple[str, str]] = []
        self._size, self._journal, self._bar, self._stage = size, journal, bar, "start"
        self._rows = _as_rows(journal.restore(np.zeros(0)), self._ends(scores=True)[-1])
        self._steps_left, self._limited = limit, True
        self._replayed = len(self._rows) if extend else 0
        self._extend, self._most_saved = extend, math.inf
        self._method: object = None
        self._compiled: list[tuple[object, bool]] = []
        self._recent: dict[bytes, int] = {}

    def begin(self, stage: str, reason: str) -> None:
        """Notes the `stage` that the search now enters, for the log and the progress bar."""
        self._stage = stage
        if stage not in dict(self.log):
            self.log.append((stage, reason))

    @contextlib.contextmanager
    def unlimited(self, charged: bool = True) -> Iterator[None]:
        """Inside, nothing ends the search but its clock. Unless `charged`, it costs no steps."""
        before, left, self._limited = self._limited, self._steps_left, False
        try:
            yield
        finally:
            self._limited, self._steps_left = before, self._steps_left if charged else left

    def evaluate(
        self,
        compute: Callable[[], Evaluation],
        method: object,
        free: Vector,
        cost: float = 1,
        with_runs: bool = False,
    ) -> Evaluation:
        """`compute()`, which evaluates `method` at `free` and counts as `cost` steps."""
        if self._limited and self._stays_degenerate():
            raise Degenerate
        if self._limited and self._steps_left <= 0 and self.count >= self._replayed:
            self._most_saved = self.count if self._extend else math.inf
            raise OutOfSteps
        point = as_point(free)
        if not self._is_known(point, with_runs):
            self._rows[self.count :] = [self._row(point, found := compute())]
            if not self.has_run(method, scores := bool(found.information.size)):
                self._compiled.append((method, scores))
            self.save()
        found, self._recent = self._read(self.count), self._recent if method is self._method else {}
        if found.information.size:
            self._recent[point.tobytes()] = self.count
        self.count, self._method, self._steps_left = self.count + 1, method, self._steps_left - cost
        size = {"particles": count} if (count := getattr(method, "num_particles", 0)) else {}
        self._bar.update(1, stage=self._stage, **size, log_likelihood=found.value)
        return found

    def has_run(self, method: object, scores: bool) -> bool:
        """Whether such an evaluation has been computed, and not only replayed."""
        return (method, scores) in self._compiled

    def recall(self, method: object, point: Vector) -> Evaluation | None:
        """The latest evaluation at `point` among those just made with `method`, if there is one."""
        number = self._recent.get(point.tobytes()) if method is self._method else None
        return None if number is None else self._read(number)

    def latest(self, count: int) -> Batch:
        """The last `count` evaluations, or all if there are fewer."""
        return [self._read(number) for number in range(max(self.count - count, 0), self.count)]

    def known(self) -> list[tuple[Vector, Evaluation]]:
        """Every point and its evaluation, with those of the checkpoint that are yet to replay."""
        return [(row[: self._size], self._read(number)) for number, row in enumerate(self._rows)]

    def save(self, force: bool = False) -> None:
        if self._journal.is_due() or force:
            rows = self._rows[: int(min(self._most_saved, len(self._rows)))]
            self._journal.save(_as_array(rows), force=True)

    def _is_known(self, point: Vector, with_runs: bool) -> bool:
        """Whether the next row is an evaluation of this kind at this point."""
        return (
            self.count < len(self._rows)
            and self._read(self.count).runs.any() == with_runs
            and np.allclose(self._rows[self.count][: self._size], point, _DRIFT, 0)
        )

    def _stays_degenerate(self) -> bool:
        if self.count % WINDOW or usual_degeneracy(self.latest(WINDOW)) == SOUND:
            return False
        past = [each for each in self.latest(_PATIENCE * WINDOW) if each.is_finite]
        values = [each.value for each in past]
        # Near the threshold of degeneracy, runs fall on either side of it.
        lasting = sum(each.is_degenerate for each in past) > (_PATIENCE - 1) * WINDOW
        return is_stalled(values, WINDOW) and (lasting or is_hopeless(values[-WINDOW:]))

    def _ends(self, scores: bool) -> np.ndarray:
        """Where each field ends in a row, with or without `scores`."""
        size, side = self._size, self._size * scores
        return np.cumsum(
            [size, 1, size, side**2, 1, 1, len(SOUND), FOLDS * side, CENTRES + 2 * side]
        )

    def _row(self, point: Vector, found: Evaluation) -> np.ndarray:
        row = np.concatenate([np.ravel(part) for part in (point, *found)])
        return np.pad(row, (0, self._ends(bool(found.information.size))[-1] - len(row)))

    def _read(self, number: int) -> Evaluation:
        row = self._rows[number]
        scores = len(row) > self._ends(scores=False)[-1]
        ends, side = self._ends(scores), self._size * scores
        _, value, gradient, information, singular, status, degeneracy, folded, runs = np.split(
            row, ends[:-1]
        )
        rest = (
            bool(singular[0]),
            int(status[0]),
            tuple(degeneracy),
            folded.reshape(FOLDS, side),
            runs,
        )
        return Evaluation(float(value[0]), gradient, information.reshape(side, side), *rest)


def _as_array(rows: list[np.ndarray]) -> np.ndarray:
    if len(set(map(len, rows))) > 1:
        return np.concatenate([np.append(len(row), row) for row in rows])
    return np.array(rows)


def _as_rows(saved: np.ndarray | None, width: int) -> list[np.ndarray]:
    if saved is None or saved.ndim == 2:
        return [] if saved is None else list(np.pad(saved, ((0, 0), (0, width - saved.shape[1]))))
    rows = []
    while len(saved):
        row, saved = np.split(saved[1:], [int(saved[0])])
        rows.append(row)
    return rows
