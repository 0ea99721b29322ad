"""Users' observations, masks and inputs, turned into arrays with time on the leading axis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._records import Record
from smcjax._trees import PyTree, describe, is_float, leading_size, same_structure


class Series(Record):
    """Checked data. Every leaf has the leading axis (T,), except in the data of one step."""

    ys: PyTree
    mask: PyTree = None
    inputs: PyTree = None

    def __len__(self) -> int:
        return leading_size(self.ys)


class Frame(Record):
    """All that is known at one step. `observed` is shaped like `y`, which is zero where missing."""

    t: jax.Array
    y: PyTree
    observed: PyTree
    inputs: PyTree
    y_prev: PyTree


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "to_numpy")


def _is_array_like(value: Any) -> bool:
    if type(value) is tuple:
        return bool(value) and all(item is None or np.isscalar(item) for item in value)
    return isinstance(value, list | range) or _is_pandas(value)


def _to_array(name: str, value: Any) -> PyTree:
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list) and value:
        if isinstance(value[0], dict):
            return {part: _to_array(name, [row[part] for row in value]) for part in value[0]}
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            return jnp.asarray(value)
    try:
        if _is_pandas(value):
            plain = value.to_numpy()
            value = value.to_numpy(float, na_value=np.nan) if plain.dtype == object else plain
        if np.ma.is_masked(value):
            value = value.astype(float).filled(np.nan)
        array = np.asarray(value)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must hold only numbers, in rows of one length ({error}). "
            "Select the numeric columns, and write a missing value as NaN."
        ) from None
    if array.dtype.kind not in "biufV":
        raise TypeError(f"{name} must hold numbers, but it holds {array.dtype}. Convert it first.")
    if array.dtype.kind in "iu" and array.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.max() > limits.max or array.min() < limits.min:
            return array.astype(float)
    return array


def as_arrays(name: str, data: Any) -> PyTree:
    """A pytree of arrays. A list runs over time; a dict, or a tuple of arrays, over parts."""
    return jax.tree.map(lambda leaf: _to_array(name, leaf), data, is_leaf=_is_array_like)


def as_inputs(inputs: Any, num_steps: int) -> PyTree:
    """`inputs` as arrays, which must have a row for each of `num_steps` steps."""
    inputs = as_arrays("inputs", inputs)
    if any(leaf.shape[:1] != (num_steps,) for leaf in jax.tree.leaves(inputs)):
        raise ValueError(
            f"inputs must have one row for each of the {num_steps} steps, but it is "
            f"{describe(inputs)}. Time is the leading axis; a constant belongs in params."
        )
    return inputs


def _as_mask(mask: Any, ys: PyTree, time_axes: int) -> PyTree:
    """`mask`, with the structure of `ys`."""
    if mask is None:
        return None
    mask = as_arrays("mask", mask)
    if isinstance(mask, jax.Array | np.ndarray):
        whole = mask
        mask = jax.tree.map(lambda _: whole, ys)
    if not same_structure(mask, ys) or any(
        flags.shape not in (leaf.shape, leaf.shape[:time_axes])
        for flags, leaf in zip(jax.tree.leaves(mask), jax.tree.leaves(ys), strict=True)
    ):
        raise ValueError(
            f"mask must have one flag for each step, or be shaped like the observations, "
            f"{describe(ys)}, but it is {describe(mask)}."
        )
    for flags in jax.tree.leaves(mask):
        if isinstance(flags, np.ndarray) and not np.isin(flags, (0, 1)).all():
            raise ValueError("mask must hold only True (observed) and False (missing).")
    return mask


def as_series(ys: Any, inputs: Any = None, mask: Any = None) -> Series:
    """Checks and converts a task's data. Call it outside `jit`."""
    ys = as_arrays("ys", ys)
    leaves = jax.tree.leaves(ys)
    if not leaves or any(leaf.ndim == 0 for leaf in leaves):
        raise ValueError(
            f"ys must have time as its leading axis, but it is {describe(ys)}. For one "
            "observation pass [y]. The order is (key, model, params, ys, method)."
        )
    if len({len(leaf) for leaf in leaves}) > 1:
        raise ValueError(
            f"The parts of ys must be equally long, but they are {describe(ys)}. Pad with NaN."
        )
    if len(leaves[0]) == 0:
        raise ValueError("ys is empty. It needs at least one observation.")
    return Series(ys, _as_mask(mask, ys, 1), as_inputs(inputs, len(leaves[0])))


def as_step(y: Any, inputs: Any = None, mask: Any = None) -> Series:
    """Checks and converts the data of one step."""
    if y is None:
        raise ValueError("y is None. Write a missing observation as NaN, or pass mask=False.")
    # In one step, a tuple of numbers is an observation with parts.
    y, inputs, mask = (
        jax.tree.map(np.asarray, part) if _is_array_like(part) and type(part) is tuple else part
        for part in (y, inputs, mask)
    )
    y = as_arrays("y", y)
    return Series(y, _as_mask(mask, y, 0), as_arrays("inputs", inputs))


def split_missing(series: Series) -> tuple[PyTree, PyTree]:
    """The observations with zeros for the missing elements, and which elements are observed."""

    def seen(leaf: jax.Array, flags: Any = True) -> jax.Array:
        flags = jnp.asarray(flags, bool)
        flags = flags.reshape(flags.shape + (1,) * (leaf.ndim - flags.ndim))
        return jnp.broadcast_to(flags & ~jnp.isnan(leaf) if is_float(leaf) else flags, leaf.shape)

    masks = () if series.mask is None else (series.mask,)
    observed = jax.tree.map(seen, series.ys, *masks)
    filled = jax.tree.map(lambda y, ok: jnp.where(ok, y, jnp.zeros_like(y)), series.ys, observed)
    return filled, observed


def frames(series: Series, after: Any = None) -> Frame:
    """A `Frame` for each step, stacked. `after` is the filter state that the series continues."""
    ys, observed = split_missing(series)
    before = jax.tree.map(lambda y: jnp.zeros_like(y[0]), ys) if after is None else after.y
    check_same_observation(before, jax.tree.map(lambda y: y[0], ys))
    y_prev = jax.tree.map(
        lambda first, y: jnp.concatenate([first[None].astype(y.dtype), y[:-1]]), before, ys
    )
    t = jnp.arange(len(series), dtype=jnp.int32) + (0 if after is None else after.t + 1)
    return Frame(t, ys, observed, series.inputs, y_prev)


def frame(step: Series, after: Any = None) -> Frame:
    """The `Frame` of one step."""
    stacked = frames(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], step), after)
    return jax.tree.map(lambda leaf: leaf[0], stacked)


def check_same_observation(before: PyTree, y: PyTree) -> None:
    if jax.tree.map(jnp.shape, before) != jax.tree.map(jnp.shape, y):
        raise ValueError(
            f"An observation is {describe(y)}, but the state comes from a filter whose last "
            f"one was {describe(before)}. Keep one shape, and write missing elements as NaN."
        )


def time_index(ys: Any) -> Any:
    """The pandas index of `ys`, or None."""
    for leaf in jax.tree.leaves(ys, is_leaf=_is_pandas):
        if _is_pandas(leaf) and hasattr(leaf, "index"):
            return leaf.index
    return None
