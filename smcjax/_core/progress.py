"""One progress bar for every long-running estimator."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from types import TracebackType
from typing import Any

# The bars that are showing. The thread that compiles need not be the one that opened them.
_showing: list[Any] = []


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Within this, the latest bar says that a program is being compiled."""
    bars = [(bar, bar.postfix) for bar in _showing[-1:] if bar.postfix != "compiling"]
    for bar, _ in bars:
        bar.set_postfix_str("compiling")
    try:
        yield
    finally:
        for bar, before in bars:
            bar.set_postfix_str(before or "")


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_watched() -> bool:
    """Whether a person is likely to see stderr: a terminal or a notebook."""
    is_terminal = getattr(sys.stderr, "isatty", None)
    return _in_notebook() or (is_terminal is not None and is_terminal())


class Progress:
    """A bar on stderr, used as a context manager. When hidden it imports nothing.

    Args:
        show: `True` or `False`, or `None` to show it only in a terminal or notebook.
        description: The label in front of the bar.
        total: The number of steps, or `None` if it is not known in advance.
        initial: The steps already done, when resuming.
        unit: What it counts.
    """

    def __init__(
        self,
        show: bool | None,
        description: str,
        total: int | None = None,
        *,
        initial: int = 0,
        unit: str = "steps",
    ) -> None:
        if show is not None and not isinstance(show, bool):
            raise TypeError(f"`progress` must be True, False or None; got {show!r}.")
        self._bar: Any = None
        if show or (show is None and _is_watched()):
            from tqdm import tqdm

            self._bar = tqdm(
                desc=description, total=total, initial=initial, file=sys.stderr, unit=f" {unit}"
            )

    def update(self, steps: int = 1, **figures: float | str) -> None:
        """Advances by `steps`, and shows `figures` behind the bar."""
        if self._bar is None:
            return
        if figures:
            shown = {k: v if isinstance(v, str) else f"{float(v):.6g}" for k, v in figures.items()}
            self._bar.set_postfix(shown, refresh=False)
        self._bar.update(steps)

    def __enter__(self) -> Progress:
        if self._bar is not None:
            _showing.append(self._bar)
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._bar is not None:
            _showing[:] = [bar for bar in _showing if bar is not self._bar]
            self._bar.close()
