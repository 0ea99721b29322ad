"""Reads a panel from a long table, which has a row for each step of each series."""

import contextlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from smcjax._core.checks import listed
from smcjax._core.labels import Labels, from_index
from smcjax._core.trees import PyTree
from smcjax._core.warnings import warn
from smcjax._model.arrays import as_arrays, column_names
from smcjax._model.data import Series, as_series

# Series share one calendar if it has at most this many times the steps of the longest.
_SHARED_CALENDAR = 2


class LongTable(NamedTuple):
    """The rows, sorted; and the length, the name and the times of each series."""

    rows: Series
    lengths: Int[np.ndarray, " S"]
    names: tuple[Hashable, ...]
    labels: tuple[Labels | None, ...] | None


def read_long_table(
    frame: Any, series: Hashable, time: Hashable | None, ys: Any, inputs: Any
) -> LongTable:
    """See `Panel.from_frame`."""
    distinct, owners = _ranked(frame, "series", series)
    names = tuple(distinct.tolist())
    times, ranks = (None, np.arange(len(owners))) if time is None else _ranked(frame, "time", time)
    order, lengths = np.lexsort((ranks, owners)), np.bincount(owners)
    owners, ranks = owners[order], ranks[order]
    rows = as_series(*(_selected(frame, *each, order) for each in (("ys", ys), ("inputs", inputs))))
    if times is None:
        return LongTable(rows, lengths, names, None)
    gaps = np.where(np.diff(owners) == 0, np.diff(ranks), 1)
    for at in np.flatnonzero(gaps == 0)[:1]:
        raise ValueError(
            f"The series {names[owners[at]]!r} has more than one row at {time} = "
            f"{times[ranks[at]]}. Keep one row for each time, or put several observations in "
            "columns of their own."
        )
    if len(times) <= _SHARED_CALENDAR * lengths.max():
        for at in np.flatnonzero(gaps > 1)[:1]:
            warn(
                f"The series {names[owners[at]]!r} has no row at {time} = {times[ranks[at] + 1]}, "
                "and each row is taken as one step. For a missed step, add a row with a missing "
                "observation. If the model reads the gaps from its inputs, sort the table and "
                "leave time= out."
            )
    return LongTable(rows, lengths, names, _labels(frame[time], time, order, lengths))


def _column(frame: Any, argument: str, name: Hashable) -> Any:
    if not (known := list(frame) if isinstance(frame, dict) else column_names(frame)):
        raise TypeError(
            f"frame must be a table with named columns, but it is a {type(frame).__name__}."
        )
    if name not in known:
        raise ValueError(
            f"{argument} names the column {name!r}, but the table has only [{listed(known, name)}]."
            + " If it is in the index, call reset_index() first." * hasattr(frame, "iloc")
        )
    if known.count(name) > 1:
        raise ValueError(f"The table has several columns named {name!r}. Rename them.")
    return frame[name]


def _ranked(frame: Any, argument: str, name: Hashable) -> tuple[np.ndarray, Int[np.ndarray, " N"]]:
    """The distinct values of a column in order, and the place of each row's among them."""
    column = _column(frame, argument, name)
    values = np.asarray(column)
    if not len(values):
        raise ValueError("The table has no rows.")
    missing = column.isna() if hasattr(column, "isna") else (values != values) | (values == None)  # noqa: E711
    for row in np.flatnonzero(missing)[:1]:
        raise ValueError(f"The column {name!r} is empty in row {row}. Fill it in, or drop the row.")
    if getattr(getattr(column, "dtype", None), "ordered", False):
        used, ranks = np.unique(column.cat.codes, return_inverse=True)
        return np.asarray(column.cat.categories)[used], ranks
    if argument == "time" and isinstance(values[0], str):
        values = _as_times(values.astype(str), name)
    try:
        return np.unique(values, return_inverse=True)
    except TypeError:
        raise TypeError(f"The column {name!r} mixes kinds of values. Give it one type.") from None


def _as_times(texts: np.ndarray, name: Hashable) -> np.ndarray:
    """As text, "10" would come before "2"."""
    for kind in (np.int64, float, "datetime64"):
        with contextlib.suppress(ValueError):
            return texts.astype(kind)
    raise TypeError(
        f"The column {name!r} holds text such as {str(texts[0])!r}, whose order in time is not "
        "known. Convert it to numbers or dates, or sort the table and leave time= out."
    )


def _selected(frame: Any, argument: str, chosen: Any, order: Int[np.ndarray, " N"]) -> PyTree:
    """The sorted rows of a column, of a list of columns, or of a dict of those."""
    if isinstance(chosen, dict):
        return {part: _selected(frame, argument, own, order) for part, own in chosen.items()}
    if isinstance(chosen, list | tuple):
        columns = [_selected(frame, argument, name, order) for name in chosen]
        return np.stack(columns, 1) if columns else None
    if chosen is None:
        return None
    column = as_arrays(f"The column {chosen!r}", _column(frame, argument, chosen))
    if len(column) != len(order):
        raise ValueError(f"The column {chosen!r} has {len(column)} rows, not {len(order)}.")
    return jax.device_get(column)[order]


def _labels(
    column: Any, name: Hashable, order: Int[np.ndarray, " N"], lengths: Int[np.ndarray, " S"]
) -> tuple[Labels, ...] | None:
    try:
        import pandas
    except ImportError:  # Only pandas' tables show labels.
        return None
    values = column if hasattr(column, "iloc") else np.asarray(column)
    every = from_index(pandas.Index(values, name=name).take(order))
    return tuple(
        every._replace(values=own) for own in np.split(every.values, lengths.cumsum()[:-1])
    )
