"""The machinery of a run: environments, worker processes, timing and printing."""

from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
SCRATCH = REPOSITORY / "benchmarks" / ".peers"  # ignored by git; safe to delete


class Unavailable(Exception):
    """Something optional (a peer, a compiler, a data file) is absent; the message says why."""
