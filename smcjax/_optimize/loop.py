"""The one loop of every search: a solver proposes a step, and a line search shortens it."""

import enum
import math
from typing import Protocol

from smcjax._optimize.evaluation import Vector
from smcjax._optimize.tolerances import SHRINK


class Outcome(enum.Enum):
    """Why a search ended."""

    CONVERGED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    BOUNDARY = enum.auto()
    NOT_DEFINITE = enum.auto()
    BLOCKED = enum.auto()
    STALLED = enum.auto()
    DEGENERATE = enum.auto()
    INTERRUPTED = enum.auto()
    OUT_OF_TIME = enum.auto()
    BIASED = enum.auto()

    @staticmethod
    def of(cause: BaseException) -> "Outcome":
        """That of a search which the clock or Ctrl-C has stopped."""
        return Outcome.INTERRUPTED if isinstance(cause, KeyboardInterrupt) else Outcome.OUT_OF_TIME

    @property
    def is_cut_short(self) -> bool:
        return self in (Outcome.INTERRUPTED, Outcome.OUT_OF_TIME)

    @property
    def is_limit(self) -> bool:
        return self in (Outcome.OUT_OF_STEPS, Outcome.OUT_OF_TIME)

    @property
    def has_errors(self) -> bool:
        """Whether there may be standard errors. At a limit they are provisional."""
        return self in (Outcome.CONVERGED, Outcome.BIASED) or self.is_limit


class ImpossibleStart(ValueError):
    """The log-likelihood or its gradient is not finite at the start."""

    def __init__(self, value: float) -> None:
        what = "gradient" if math.isfinite(value) else "log-likelihood"
        super().__init__(f"The {what} is not finite at the starting parameters.")
        self.value = value


class Solver(Protocol):
    """The parts of a search. A solver holds the current point, and evaluates for itself."""

    # How often a step is tried, each time shorter.
    attempts: int

    def propose(self) -> Vector | Outcome:
        """The next step, or the reason for taking none."""

    def accept(self, step: Vector, attempt: int) -> bool:
        """Evaluates the end of `step`, and moves there if that is good enough."""

    def reject(self, step: Vector) -> Outcome | None:
        """Learns that no part of `step` was accepted. An outcome ends the search."""


def iterate(solver: Solver) -> Outcome:
    """Runs `solver` until it ends."""
    while not isinstance(proposed := solver.propose(), Outcome):
        step = proposed
        for attempt in range(solver.attempts):
            if solver.accept(step, attempt):
                break
            step = step / SHRINK
        else:
            if outcome := solver.reject(proposed):
                return outcome
    return proposed
