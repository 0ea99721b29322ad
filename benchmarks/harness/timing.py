"""Time several cases in turn, and check that they agree."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.harness import Unavailable, report, workers
from benchmarks.problems import Problem

_slots = itertools.count()


@dataclass
class Case:
    """A call of `adapters.<library>.<task>(problem, **options)`, and what was measured of it.

    A case that could not run keeps NaN for its times, and the report says why.
    """

    label: str
    library: str
    task: str
    problem: Problem
    options: dict[str, Any]
    float64: bool = False
    max_repeats: float = math.inf

    first_call: float = field(default=math.nan, init=False)  # building and compiling included
    times: list[float] = field(default_factory=list, init=False)  # of the later calls
    values: list[Any] = field(default_factory=list, init=False)  # of all calls
    failed: bool = field(default=False, init=False)
    _slot: int = field(default_factory=lambda: next(_slots), init=False)
    _worker: workers.Worker | None = field(default=None, init=False)

    @property
    def seconds(self) -> float:
        """The median time of a warm call."""
        return float(np.median(self.times)) if self.times and not self.failed else math.nan

    def run(self, seed: int) -> None:
        """Make one call, building the task before the first."""
        try:
            if self._worker is None:
                self._worker = workers.get(self.library, self.float64)
                request = {"problem": self.problem.to_json(), "options": self.options}
                building = self._worker.ask("prepare", slot=self._slot, task=self.task, **request)
                seconds, value = self._worker.ask("run", slot=self._slot, seed=seed)
                self.first_call = building + seconds
            else:
                seconds, value = self._worker.ask("run", slot=self._slot, seed=seed)
                self.times.append(seconds)
            self.values.append(value)
        except Unavailable as error:
            self.failed = True
            tell = report.fault if self.library == "smcjax" else report.remark
            tell(f"{self.library} was skipped: {error}.")
        except workers.WorkerError as error:
            self.failed = True
            report.fault(f"{self.label} failed on {self.problem.model}: {error}")

    def wake(self) -> None:
        """Before a short call, make untimed ones: a process that has slept starts slowly."""
        if self._worker is not None and self.times and self.seconds < 0.05:
            for _ in range(min(math.ceil(0.02 / self.seconds), 10)):
                self._worker.ask("run", slot=self._slot, seed=0)

    def release(self) -> None:
        """Free the task in its worker."""
        if self._worker is not None and self._worker.alive:
            self._worker.ask("release", slot=self._slot)


def race(cases: Sequence[Case], repeats: int, budget: float = math.inf) -> None:
    """Run each case once cold, then `repeats` times warm, taking turns.

    Turns spread any drift in the machine's speed over all cases. A case that has had three
    warm calls, and has spent `budget` seconds on them, sits out the rest.
    """
    for seed in range(repeats + 1):
        for case in cases:
            spent = len(case.times) >= 3 and sum(case.times) > budget
            if not (case.failed or spent or seed > case.max_repeats):
                case.wake()
                case.run(seed)
    for case in cases:
        case.release()


def check_agreement(
    cases: Sequence[Case], what: str, pick: Callable[[Any], Any] = lambda value: value
) -> str:
    """Report any case whose log-likelihood is not the others', and return a summary.

    `pick` finds the log-likelihood in a result. The tolerance is six standard errors, from the
    typical spread of one case's runs, and never less than about twice that spread.
    """
    samples = [(c.label, np.ravel(list(map(pick, c.values)))) for c in cases if len(c.values) > 1]
    if not samples:
        return report.MISSING
    centre = np.nanmedian([values.mean() for _, values in samples])
    spread = np.nanmedian([values.std(ddof=1) for _, values in samples])
    agree = True
    for label, values in samples:
        tolerance = 6 * spread / math.sqrt(min(values.size, 8)) + 1e-4 * abs(centre)
        if not abs(values.mean() - centre) <= tolerance:
            agree = False
            report.fault(
                f"{label} disagrees on {what}: log-likelihood {values.mean():.2f}, "
                f"against {centre:.2f} ± {tolerance:.2f}."
            )
    return f"{centre:.2f} ({spread:.2f})" + ("" if agree else " **disagree**")


def best(figures: Sequence[float]) -> float:
    """Return the lowest figure that was measured, or NaN."""
    return min((figure for figure in figures if not math.isnan(figure)), default=math.nan)
