"""Parameters of which some differ from one run to the next."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.records import Record, static_field
from smcjax._core.trees import PyTree, default_float, is_float, is_traced
from smcjax._core.types import Index, Params
from smcjax._model.transform import broadcast_prefix


class Varying(Record):
    """`params`, in which the leaves numbered `leaves` have a leading axis, with a row a run."""

    params: Params
    leaves: tuple[int, ...] = static_field(default=())

    @property
    def num_rows(self) -> int:
        return len(jax.tree.leaves(self.params)[self.leaves[0]]) if self.leaves else 1

    def row(self, number: Index) -> Params:
        """The parameters of one run."""
        leaves, structure = jax.tree.flatten(self.params)
        for place in self.leaves:
            # On the host, this compiles nothing.
            traced = is_traced((leaves[place], number))
            leaves[place] = (jnp if traced else np).asarray(leaves[place])[number]
        return jax.tree.unflatten(structure, leaves)


def _is_column(entry: object) -> bool:
    if isinstance(entry, list | tuple) and entry and all(map(np.isscalar, entry)):
        return True
    return isinstance(entry, list | range | float | int) or hasattr(entry, "shape")


def with_values(argument: str, values: PyTree, params: Params) -> Varying:
    """`params`, with the columns in `values` in place of the leaves that they name."""
    given: Any = jax.tree.structure(values)
    if given == jax.tree.structure(params) and all(
        np.ndim(leaf) for leaf in jax.tree.leaves(values)
    ):
        columns = jax.tree.leaves(values)
    else:
        columns = broadcast_prefix(argument, values, params, _is_column)
    pairs, structure = jax.tree.flatten_with_path(params)
    leaves, lengths = [leaf for _, leaf in pairs], {}
    for place, ((path, leaf), column) in enumerate(zip(pairs, columns, strict=True)):
        if column is None:
            continue
        name = "params" + jax.tree_util.keystr(path)
        column = jnp.asarray(column) if is_traced(column) else np.asarray(column)
        if column.ndim == 0 or column.shape[1:] != np.shape(leaf) or not len(column):
            raise ValueError(
                f"{argument} has the shape {column.shape} for {name}, whose own is "
                f"{np.shape(leaf)}. It needs one more axis in front, with a row for each run."
            )
        leaves[place] = column.astype(default_float()) if is_float(leaf) else column
        lengths[name] = len(column)
    if len(set(lengths.values())) != 1:
        raise ValueError(
            f"{argument} must name parameters and give each the same number of rows, but it gives "
            f"{lengths or 'none'}. For every combination, flatten the arrays of numpy.meshgrid."
        )
    places = tuple(place for place, column in enumerate(columns) if column is not None)
    return Varying(jax.tree.unflatten(structure, leaves), places)


def with_names(per_series: PyTree, params: Params, names: Sequence[Hashable]) -> Varying:
    """`params`, in which the parts that `per_series` marks already have a row for each name."""
    count = len(names)
    if isinstance(per_series, str):
        per_series = [per_series]
    if isinstance(per_series, list | tuple | set) and all(isinstance(n, str) for n in per_series):
        per_series = dict.fromkeys(per_series, True) or None
    marks = broadcast_prefix(
        "per_series", per_series, params, lambda entry: isinstance(entry, bool)
    )
    for (path, leaf), mark in zip(jax.tree.leaves_with_path(params), marks, strict=True):
        if mark and np.shape(leaf)[:1] != (count,):
            rows = (*np.shape(leaf), 0)[0]
            where = "has no row" if rows < count else "is the last"
            raise ValueError(
                f"per_series marks params{jax.tree_util.keystr(path)}, so it must be an array with "
                f"a row for each of the {count} series, but it has the shape {np.shape(leaf)}, and "
                f"the series {names[min(rows, count - 1)]!r} {where}. "
                f"Write it as, say, jnp.full({count}, value)."
            )
    return Varying(params, tuple(place for place, mark in enumerate(marks) if mark))
