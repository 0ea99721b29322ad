"""What the ready-made models' `start` functions share."""

import numpy as np

from smcjax._core.trees import describe
from smcjax._core.types import Data
from smcjax._model.data import as_arrays
from smcjax._model.panel import Panel, rows_of


def scalar_series(ys: Data) -> np.ndarray:
    """`ys` as floats (T,), with NaN for anything not finite. Empty if `ys` is None."""
    if ys is None:
        return np.empty(0)
    values = as_arrays("ys", rows_of(ys).ys if isinstance(ys, Panel) else ys)
    if getattr(values, "ndim", None) != 1:
        raise ValueError(f"This model takes ys of shape (T,), but it is {describe(values)}.")
    values = np.asarray(values, float)
    if isinstance(ys, Panel):  # A gap keeps the end of one series from leading to the next.
        values = np.insert(values, np.cumsum(ys.lengths)[:-1], np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def mean_square(values: np.ndarray, default: float) -> float:
    """The mean square of the values that are not NaN, or `default` if that is not positive."""
    seen = values[~np.isnan(values)]
    return float(np.mean(seen**2)) if seen.any() else default
