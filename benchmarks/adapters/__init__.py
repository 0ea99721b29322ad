"""One module per library, imported only in that library's worker.

An adapter has `versions()` and one function per task. A task takes a `Problem` and options, and
returns a `Task`, which runs once for each seed that it is given:

- `likelihood` gives the log-likelihood (one per replicate, if `replicates` is set);
- `gradient` gives the log-likelihood, then its gradient in `Problem.vector()`;
- `smoothing` draws N paths and gives their mean at each step;
- `fit` advances a fit by one round and gives the estimate so far.
"""

import platform
from collections.abc import Callable
from importlib import metadata
from typing import Any

Task = Callable[[int], Any]


def describe(library: str, *packages: str) -> str:
    """Name the versions of what a library runs on."""
    beneath = [f"{name} {metadata.version(name)}" for name in packages]
    return f"{library} ({', '.join(beneath)}, Python {platform.python_version()})"
