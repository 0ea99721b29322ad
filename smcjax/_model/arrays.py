"""Lists, masked arrays and tables as arrays of numbers. What is no number is refused."""

import datetime
import itertools
from collections.abc import Hashable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.trees import PyTree, is_traced
from smcjax._core.types import Data

_TIMES = datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64
_NUMBERS = {bool, int, float, np.bool_, np.int32, np.int64, np.float32, np.float64}


def is_tabular(value: object) -> bool:
    """Whether `value` is a column or a table of pandas, Polars, Arrow or the like."""
    return hasattr(value, "to_numpy") or hasattr(value, "column_names")


def is_array_like(value: object) -> bool:
    if type(value) is tuple:
        return bool(value) and all(v is None or v is np.ma.masked or np.isscalar(v) for v in value)
    return isinstance(value, list | range) or is_tabular(value)


def as_arrays(name: str, data: Data, masked: float = np.nan) -> PyTree:
    """A pytree of arrays. A list runs over time; a dict, or a tuple of arrays, over parts.

    The masked elements of NumPy's masked arrays become `masked`.
    """

    def convert(path: tuple[object, ...], leaf: Data) -> PyTree:
        return _to_array(name + jax.tree_util.keystr(path), leaf, masked)

    return jax.tree.map_with_path(convert, data, is_leaf=is_array_like)


def _to_array(name: str, value: Data, masked: float) -> PyTree:
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list) and value and isinstance(value[0], dict):
        parts = {part: [row[part] for row in value] for part in value[0]}
        return {part: _to_array(f"{name}[{part!r}]", rows, masked) for part, rows in parts.items()}
    _refuse_times(name, value)
    where = ""
    try:
        value = _filled(value, masked)
        if isinstance(value, list) and is_traced(value):
            return jnp.asarray(value)
        if is_tabular(value) and np.asarray(value).dtype == object:
            floats = []
            for column_name, column in _columns(value):
                where = f"in the column {column_name!r}, "
                floats.append(_as_floats(column))
            where, value = "", np.column_stack(floats) if floats else _as_floats(value)
        array = np.asarray(value)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold only numbers, in rows of one length ({where}{error}). "
            "Select the numeric columns, and write a missing value as NaN."
        ) from None
    if array.dtype.kind not in "biufV" or array.dtype.names:
        raise TypeError(f"{name} must hold numbers, but it holds {array.dtype}. Convert it first.")
    if array.dtype.kind in "iu" and array.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.max() > limits.max or array.min() < limits.min:
            return array.astype(float)
    return array


def _as_floats(column: Data) -> np.ndarray:
    """A column of any of those libraries, with NaN for its nulls."""
    if hasattr(column, "iloc"):
        return column.to_numpy(float, na_value=np.nan)
    return np.asarray(column).astype(float)


def column_names(value: Data) -> list[Hashable]:
    """Those of a table, and none for anything else."""
    return list(getattr(value, "column_names", getattr(value, "columns", ())))


def _items(value: object) -> Sequence[object]:
    """The items of a sequence or an array of objects, unless it holds only plain numbers."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist() if value.ndim else [value.item()]
    if not isinstance(value, Sequence) or isinstance(value, str | bytes | range):
        return ()
    # Rows of plain numbers are passed over a level at a time, which is far quicker than a walk.
    level = value
    while (kinds := set(map(type, level))) and kinds <= {list, tuple}:
        level = list(itertools.chain.from_iterable(level))
    return () if kinds <= _NUMBERS else value


def _filled(value: Data, masked: float) -> Data:
    """`value` without masked arrays, at any depth. `numpy.asarray` would drop their masks."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), masked) if np.ma.is_masked(value) else value.data
    items = _items(value)
    filled = [_filled(item, masked) for item in items]
    return value if all(a is b for a, b in zip(filled, items, strict=True)) else filled


def _columns(value: Data) -> Iterator[tuple[Hashable, Data]]:
    """The named columns of a table or a structured array."""
    if hasattr(value, "columns") and hasattr(value, "items"):
        yield from value.items()
    elif is_tabular(value):
        yield from ((name, value[name]) for name in column_names(value))
    elif isinstance(value, np.ndarray | np.void):
        yield from ((name, value[name]) for name in value.dtype.names or ())


def _find_time(value: Data) -> tuple[Hashable, ...] | None:
    """Where the first date or duration is, as (row, column, ...). None if there is none."""
    if isinstance(value, _TIMES) or type(value).__name__ == "Period":
        return () if value == value else None  # NaT only marks a missing value.
    for name, column in _columns(value):
        if _find_time(column) is not None:
            return 0, name
    if hasattr(value, "columns"):
        return None
    names = value.index if hasattr(value, "iloc") else None
    value = np.asarray(value) if is_tabular(value) else value
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
        return (0,) * value.ndim
    for position, item in enumerate(_items(value)):
        if (inside := _find_time(item)) is not None:
            return position if names is None else names[position], *inside
    return None


def _refuse_times(name: str, value: Data) -> None:
    """NumPy would read a date as the number of days or nanoseconds since 1970."""
    if (place := _find_time(value)) is None:
        return
    column = place[1] if len(place) > 1 else getattr(value, "name", None)
    where = "it" if column is None else f"its column {column!r}"
    raise TypeError(
        f"{name} must hold numbers, but {where} holds dates or durations. Make dates the index, as "
        "with frame.set_index(column), or convert them to numbers in a unit of your choice."
    )
