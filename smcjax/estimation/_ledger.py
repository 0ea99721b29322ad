"""The record of a search's evaluations, which is also its budget and its checkpoint.

A search is a deterministic function of what the oracle has told it. So a checkpoint holds only the
evaluations, and resuming replays them, at no cost, to arrive at the very same point.
"""

import numpy as np

from smcjax._journal import Journal
from smcjax._progress import Progress
from smcjax._trees import default_float
from smcjax.estimation._oracle import Evaluation, Oracle
from smcjax.filters._method import Method


class OutOfSteps(Exception):
    """The search has used all the evaluations that it was allowed."""


class Ledger:
    """Evaluates an oracle, each time with fresh random numbers, and keeps the results.

    Attributes:
        count: The evaluations so far.
        limit: The count at which `OutOfSteps` is raised.
        status: The filter's `Status` in the last evaluation.
        path: (count, free vector, log-likelihood) at each point that the search has moved to.
    """

    def __init__(
        self, oracle: Oracle, size: int, limit: float, journal: Journal, bar: Progress
    ) -> None:
        self.count, self.limit, self.status = 0, limit, 0
        self.path: list[tuple[int, np.ndarray, float]] = []
        self._oracle, self._size, self._journal, self._bar = oracle, size, journal, bar
        empty = np.zeros((0, 3 + 2 * size + size**2))
        saved = journal.restore(empty)
        self._rows = empty if saved is None else np.array(saved)
        self._known = len(self._rows)

    def evaluate(self, method: Method, free: np.ndarray, paired: bool = False) -> Evaluation:
        """One evaluation. If `paired`, it has the random numbers of the one before."""
        if self.count >= self.limit:
            raise OutOfSteps
        size, number = self._size, self.count
        with np.errstate(over="ignore"):
            point = free.astype(default_float())
        # On other hardware a replay can drift off the saved path. It then goes on afresh.
        if number >= self._known or not np.allclose(self._rows[number, :size], point, 1e-6, 0):
            found = self._oracle(method, point, number - paired)
            self._append([point, *found])
        self.count += 1
        self._bar.update(1, **({"log_likelihood": self.path[-1][2]} if self.path else {}))
        row = self._rows[number].copy()
        value, gradient, information = row[size], row[size + 1 :][:size], row[2 * size + 1 : -2]
        self.status = int(row[-1])
        return Evaluation(float(value), gradient, information.reshape(size, size), bool(row[-2]))

    def _append(self, parts: list) -> None:
        if self.count == len(self._rows):
            self._rows = np.pad(self._rows, ((0, max(self.count, 64)), (0, 0)))
        self._rows[self.count] = np.concatenate([np.ravel(part) for part in parts])
        self._known = self.count + 1
        self.save()

    def save(self, force: bool = False) -> None:
        self._journal.save(self._rows[: self._known], force)

    def mark(self, free: np.ndarray, value: float) -> None:
        """Notes that the search has moved to `free`."""
        self.path.append((self.count, free.copy(), value))
