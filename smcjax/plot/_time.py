"""The time axis."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from smcjax._core.calendar import times_after
from smcjax._core.labels import labels_of
from smcjax._core.types import Data
from smcjax._model.data import time_index


class Time(NamedTuple):
    """Where the steps lie on the horizontal axis, and its label."""

    values: np.ndarray
    label: str

    def describe(self, ax: Any) -> None:
        """Labels the axis."""
        ax.set_xlabel(self.label)
        if self.values.dtype.kind == "M":
            from matplotlib.dates import ConciseDateFormatter

            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def time_axis(
    result: object, length: int, ys: Data = None, index: Data = None, first: int = 0
) -> Time:
    """`index`, or the index of `ys`, or the labels of `result`, or the steps from `first`."""
    given = index is not None
    index = index if given else time_index(ys)
    if index is None and (labels := labels_of(result)) is not None:
        with contextlib.suppress(ImportError):  # A saved result may be drawn without pandas.
            index = labels.to_index()
    steps = Time(first + np.arange(length), "step")
    if index is None:
        return steps
    if np.ndim(index) != 1 or len(index) != length:
        raise ValueError(
            f"{'index' if given else 'ys'} must have one entry for each of the {length} steps, "
            f"but its shape is {np.shape(index)}."
        )
    values = _positions(index)
    if values is not None:
        return Time(values, str(getattr(index, "name", None) or "time"))
    if given:
        raise TypeError("index must hold numbers or dates. Convert text with pandas.to_datetime.")
    return steps


def _positions(index: Data) -> np.ndarray | None:
    """Numbers or datetime64 values. None for labels that are neither, such as text."""
    if hasattr(index, "start_time"):  # Periods
        index = index.start_time
    if getattr(index, "tz", None) is not None:
        index = index.tz_localize(None)
    values = np.asarray(index)
    if values.dtype == object and all(hasattr(value, "toordinal") for value in values):
        values = values.astype("datetime64[us]")
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
    return values if values.dtype.kind in "iufM" else None


def continued(past: Time, horizon: int) -> Time:
    """The `horizon` times that follow `past`, by its calendar or else its typical step."""
    if past.values.dtype.kind == "M" and len(past.values) < 2:
        raise ValueError("One date does not tell how long a step is. Pass the future as index=.")
    return Time(times_after(past.values, horizon), past.label)
