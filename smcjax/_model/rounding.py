"""Finds data whose variation float32 cannot hold, such as Unix times a few seconds apart."""

import jax
import numpy as np

from smcjax._core.trees import default_float
from smcjax._core.types import Data, PyTree
from smcjax._core.warnings import warn
from smcjax._model.arrays import column_names, is_array_like

# Rounding errors matter from this share of a column's typical change.
_MOST_LOST = 0.005
# A column has an offset if its values are this many times their range.
_OFFSET = 5
# A column with a smaller range for its size may be a constant, as the steps of a linspace are.
_CONSTANT = 1e-9


def share_lost_in_rounding(column: np.ndarray) -> float:
    """The error of rounding a column (T,), as a share of its changes. Zero unless it matters."""
    values = column[np.abs(column) <= np.finfo(default_float()).max].astype(np.float64)
    changes = np.abs(np.diff(values))
    if not changes.any():
        return 0.0
    size, spread = np.abs(values).min(), np.ptp(values)
    if spread < _CONSTANT * size and len(np.unique(values)) <= len(values) / 2:
        return 0.0
    # The median is not misled by long gaps, nor the mean by a curve that levels off.
    typical = np.median(changes[changes > 0]) if size > _OFFSET * spread else changes.mean()
    share = float(np.abs(values - values.astype(default_float())).mean() / typical)
    return share if share > _MOST_LOST else 0.0


def warn_of_rounding(name: str, given: Data, arrays: PyTree, kinds: str = "f") -> None:
    """Warns of the first column that loses its changes. `arrays` are `given` as NumPy's.

    Only arrays of these `kinds` of type are taken to become floats.
    """
    tables = dict(jax.tree.leaves_with_path(given, is_leaf=is_array_like))
    for path, leaf in jax.tree.leaves_with_path(arrays):
        if not isinstance(leaf, np.ndarray) or leaf.dtype.kind not in kinds or not leaf.size:
            continue
        table, labels = leaf.reshape(len(leaf), -1), column_names(tables.get(path))
        for place in _suspects(table):
            if share := share_lost_in_rounding(table[:, place]):
                where = name + jax.tree_util.keystr(path)
                if leaf.ndim > 1:
                    where = f"column {labels[place] if labels else int(place)!r} of {where}"
                elif (own := getattr(tables.get(path), "name", None)) is not None:
                    where += f" ({own!r})"
                return warn(
                    f"Rounding to float32 moves {where} by {share:.0%} of its typical change, "
                    f"since its values are as large as {np.nanmax(np.abs(table[:, place])):.3g}. "
                    "Subtract a constant, such as the first value, or use float64: "
                    "jax.config.update('jax_enable_x64', True)."
                )


def _suspects(table: np.ndarray) -> np.ndarray:
    """The columns that have a change which is small enough for rounding to matter."""
    if default_float() == np.float64 or table.dtype == np.float32:
        return np.zeros(0, int)
    with np.errstate(all="ignore"):
        changes = np.abs(np.diff(table.astype(np.float64), axis=0))
        error = np.finfo(np.float32).eps * np.abs(table[1:])
        # Missing values hide the changes beside them.
        return np.flatnonzero((~(_MOST_LOST * changes > error) & (changes != 0)).any(0))
