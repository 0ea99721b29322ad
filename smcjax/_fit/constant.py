"""Finds observations that never vary, which leave a model's noise without an estimate."""

from collections.abc import Iterator

import jax
import numpy as np

from smcjax._model.data import Series


def constant_series(series: Series) -> str:
    """Names the first element of `series.ys` that is constant, and its value. Empty if none is."""
    for name, values in _elements(series):
        if _is_constant(values):
            return f"{name} is constant: every observation is {values[0]:.6g}"
    return ""


def is_all_constant(series: Series) -> bool:
    """Whether no element of `series.ys` varies."""
    return all(_is_constant(values) for _, values in _elements(series))


def _is_constant(values: np.ndarray) -> bool:
    return len(values) > 1 and bool((values == values[0]).all())


def _elements(series: Series) -> Iterator[tuple[str, np.ndarray]]:
    """The name of each element of an observation, and those of its values that are not missing."""
    pairs = jax.tree.leaves_with_path(series.ys)
    masks = jax.tree.leaves(series.mask) or [True] * len(pairs)
    for (path, leaf), mask in zip(pairs, masks, strict=True):
        ys, seen = np.asarray(leaf, float), np.asarray(mask, bool)
        seen = seen.reshape(seen.shape + (1,) * (ys.ndim - seen.ndim)) & ~np.isnan(ys)
        for element in np.ndindex(ys.shape[1:]):
            at = (..., *element)
            where = f"[..., {', '.join(map(str, element))}]" if element else ""
            yield f"ys{jax.tree_util.keystr(path)}{where}", ys[at][seen[at]]
