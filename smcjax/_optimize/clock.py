"""A search's deadline, and whether the next piece of work would pass it by much."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


class OutOfTime(Exception):
    """The search has reached its deadline."""


class Clock:
    """Times a search's runs, to refuse one of which more than half would lie past the deadline.

    Attributes:
        deadline: A value of `time.monotonic`.
    """

    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline = deadline
        self._pace, self._last = 0.0, math.nan

    def run(self, compute: Callable[[], Result], work: float, must: bool = False) -> Result:
        """`compute()`, whose time is in proportion to `work`. Unless it `must`, it may raise."""
        if not must and time.monotonic() + self._pace * work / 2 > self.deadline:
            raise OutOfTime
        began, found = time.perf_counter(), compute()
        # The first run of a new size is mostly compilation.
        if work == self._last:
            self._pace = (time.perf_counter() - began) / work
        self._last = work
        return found
