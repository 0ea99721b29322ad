"""How a long estimator keeps its progress, without knowing about files.

    journal = open_journal(checkpoint, "fit", {"key": key, "ys": ys, "method": method})
    saved = journal.restore(state)
    state = state if saved is None else saved
    while not done(state):
        state = advance(state)
        journal.save(state)
    journal.save(state, force=True)

`state` must hold all that decides the rest of the run. Then a resumed run ends exactly as an
uninterrupted one does, whichever saves were written.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax.typing import ArrayLike

from smcjax._core.trees import PyTree


class Probe(NamedTuple):
    """An entry of an identity whose numbers are computed on demand, and may differ by rounding."""

    compute: Callable[[], ArrayLike]


class Journal:
    """The progress of one run. This one, for `checkpoint=None`, keeps nothing."""

    def restore(self, like: PyTree) -> PyTree | None:
        """The last tree saved, or None.

        The containers are those of `like`. Each leaf comes back with the shape, type and bits it
        was saved with, so a leaf may grow from one save to the next.
        """
        return None

    def is_due(self) -> bool:
        """Whether `save` would now keep a tree that lies in one process."""
        return False

    def save(self, tree: PyTree, force: bool = False) -> None:
        """Keep `tree` if a save is due, or if `force`. One that is not due costs nothing."""
