"""The ways in which a search ends before its time: degenerate evaluations, and Ctrl-C."""

import contextlib
import contextvars
import time
from collections.abc import Sequence

import jax
import numpy as np

from smcjax._core.context import setting
from smcjax._core.warnings import warn
from smcjax._optimize.evaluation import SOUND, Degeneracy, Evaluation

# Log-likelihoods whose quartiles lie this far apart are beyond the help of a better setting.
_HOPELESS_RANGE = 30.0
# Seconds to wait for a second Ctrl-C. Without them, a loop of fits could hardly be stopped.
GRACE_SECONDS = 2.0

_returning = contextvars.ContextVar("returning", default=True)


def is_stalled(values: Sequence[float] | np.ndarray, window: int) -> bool:
    """Whether the last `window` values lie no higher than those two windows before them.

    A poor start is degenerate too, but the way out of that rises by far more than its noise.
    """
    if len(values) < 3 * window:
        return False
    return bool(np.median(values[-window:]) <= np.quantile(values[-3 * window : -2 * window], 0.75))


def is_hopeless(values: Sequence[float] | np.ndarray) -> bool:
    """Whether estimates of the log-likelihood are too noisy to steer by."""
    return bool(np.ptp(np.quantile(values, [0.25, 0.75])) > _HOPELESS_RANGE)


def usual_degeneracy(batch: Sequence[Evaluation]) -> Degeneracy:
    """That of the last degenerate evaluation, if most of `batch` are."""
    found = [each.degeneracy for each in batch if each.is_degenerate]
    return found[-1] if 2 * len(found) > len(batch) else SOUND


def raising_interrupts() -> contextlib.AbstractContextManager[None]:
    """Within this, Ctrl-C in a fit saves the checkpoint and then raises, as elsewhere in Python."""
    return setting(_returning, False)


def absorb_interrupt(message: str, num_steps: int) -> None:
    """Warns that an interrupted task returns what it has, or lets the interrupt go on."""
    # Before the first step there is nothing to return. Other processes would wait for this one.
    if not num_steps or not _returning.get() or jax.process_count() > 1:
        raise KeyboardInterrupt
    warn(f"{message} To stop the program, press Ctrl-C again within {GRACE_SECONDS:g} seconds.")
    time.sleep(GRACE_SECONDS)
