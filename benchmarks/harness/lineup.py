"""Who runs in a comparison, and with which keys."""

from collections.abc import Sequence
from typing import Any

from benchmarks.harness.timing import Case, best
from benchmarks.problems import Problem

PEERS = ("smcx", "cuthbert", "pypomp", "particles")

# The fastest key type of each JAX peer on a CPU, among those with at least 64 key bits.
FAST_KEYS = {"smcx": "philox4x32", "cuthbert": "philox4x32", "pypomp": "philox4x32"}


def cases(
    libraries: Sequence[str], task: str, problem: Problem, float64: bool = False, **options: Any
) -> list[Case]:
    """Return a case for each library, and a second one for each that has faster keys."""
    found = []
    for library in libraries:
        found.append(Case(library, library, task, problem, options, float64))
        if keys := FAST_KEYS.get(library):
            label = f"{library}, with Philox"
            found.append(Case(label, library, task, problem, options | {"keys": keys}, float64))
    return found


def lead(raced: Sequence[Case], any_keys: bool, among: Sequence[str] = PEERS) -> float:
    """Return the fastest peer's time over smcjax's; above 1, smcjax wins."""
    peers = [c for c in raced if c.library in among and (any_keys or "keys" not in c.options)]
    ours = next(case for case in raced if case.library == "smcjax")
    return best([case.seconds for case in peers]) / ours.seconds


def lead_rows(columns: Sequence[Sequence[Case]]) -> list[list[str | float]]:
    """Return the two rows that compare smcjax with the fastest peer in each column."""
    return [
        ["**Fastest peer / smcjax**", *(lead(raced, False) for raced in columns)],
        ["**The same, if peers may use Philox**", *(lead(raced, True) for raced in columns)],
    ]
