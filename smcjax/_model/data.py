"""Users' observations, masks and inputs, turned into arrays with time on the leading axis."""

import functools
from typing import TYPE_CHECKING, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from smcjax._core.labels import AnyRecord, Labels, first_difference, from_index, labelled, labels_of
from smcjax._core.records import Record, static_field
from smcjax._core.trees import (
    PyTree,
    describe,
    is_float,
    is_traced,
    leading_size,
    same_structure,
    select,
    zeros_like,
)
from smcjax._core.types import Data, Elements, Flag, Integer, Observation
from smcjax._core.warnings import warn
from smcjax._model.arrays import as_arrays, is_array_like
from smcjax._model.rounding import warn_of_rounding

if TYPE_CHECKING:
    import pandas


class LastStep(Protocol):
    """What the data need of the filter's state that they continue."""

    @property
    def t(self) -> Integer: ...

    @property
    def y(self) -> Observation: ...


class Series(Record):
    """Checked data. Every leaf has the leading axis (T,), except in the data of one step."""

    ys: Data
    mask: PyTree = None
    inputs: PyTree = None

    def __len__(self) -> int:
        return leading_size(self.ys)


class ManySeries:
    """The base of `Panel`, by which a task for one series knows to refuse it."""


class StepData(Record):
    """All that is known at one step.

    Attributes:
        t: The index of the step, from 0.
        y: The observation, with zeros for its missing elements.
        observed: Shaped like `y`, and False where it is missing.
        inputs: `inputs[t]`, or None without inputs.
        y_prev: The `y` of the step before, and zeros at the first.
    """

    t: Integer
    y: Observation
    observed: PyTree
    inputs: PyTree
    y_prev: Observation

    @property
    def complete(self) -> Flag:
        """Whether no element of the observation is missing."""
        flags = (leaf.all() for leaf in jax.tree.leaves(self.observed))
        return functools.reduce(jnp.logical_and, flags)


class PaddedSeries(Series):
    """A series that ends in steps which only fill its arrays. A filter stands still on those.

    Attributes:
        real: False on them, (T,).
        forward_only: Whether it runs with no reverse-mode derivative. A NaN in a result that is
            not chosen then does no harm.
    """

    real: Data = None
    forward_only: bool = static_field(default=False)


class PaddedData(StepData):
    """A step of a `PaddedSeries`."""

    real: Flag
    forward_only: bool = static_field()


def as_inputs(
    inputs: Data, num_steps: int, compare_labels: bool = True, name: str = "inputs"
) -> PyTree:
    """`inputs` as arrays, which must have a row for each of `num_steps` steps."""
    given, inputs = inputs, as_arrays(name, inputs)
    if any(leaf.shape[:1] != (num_steps,) for leaf in jax.tree.leaves(inputs)):
        raise ValueError(
            f"{name} must have one row for each of the {num_steps} steps, but it is "
            f"{describe(inputs)}. Time is the leading axis; a constant belongs in params."
        )
    if compare_labels:
        shared_labels(inputs=given)
    warn_of_rounding(name, given, inputs)
    return inputs


def _as_mask(mask: Data, ys: Data, time_axes: int) -> PyTree:
    """`mask`, with the structure of `ys`."""
    if mask is None:
        return None
    mask = as_arrays("mask", mask, masked=False)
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


def as_series(ys: Data, inputs: Data = None, mask: Data = None, task: str = "This") -> Series:
    """Checks and converts a task's data. Call it outside `jit`. The result has their labels."""
    _refuse_panel(task, ys)
    given = {"ys": ys, "inputs": inputs, "mask": mask}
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
    series = Series(
        ys, _as_mask(mask, ys, 1), as_inputs(inputs, len(leaves[0]), compare_labels=False)
    )
    warn_of_rounding("ys", given["ys"], without_masked(series), kinds="fiu")
    _compare_columns(given["ys"], mask, 1)
    return labelled(series, shared_labels(**given))


def _refuse_panel(task: str, ys: Data) -> None:
    if isinstance(ys, ManySeries):
        raise TypeError(f"{task} takes one series, not a Panel. Call it on each of panel.ys.")


def extent(series: Series) -> str:
    """The number of steps and the shape of an observation."""
    steps, shapes = len(series), jax.tree.map(lambda leaf: str(leaf.shape[1:]), series.ys)
    each = "a number" if shapes == "()" else "of shape " + str(shapes).replace("'", "")
    return f"{steps:,} step{'s' * bool(steps != 1)}, each {each}"


def from_series(result: AnyRecord, series: Series, *, steps: bool = True) -> AnyRecord:
    """`result`, which prints the size of `series`, and has its labels if it has its `steps`."""
    return labelled(result, labels_of(series) if steps else None, extent(series))


def without_masked(series: Series) -> PyTree:
    """The observations on the host, with NaN for what the mask hides, which may be anything."""
    if series.mask is None or is_traced(series):
        return series.ys

    def hide(y: Data, flags: Data) -> np.ndarray:
        return np.where(np.asarray(flags, bool).T, np.asarray(y).T, np.nan).T

    return jax.tree.map(hide, series.ys, series.mask)


def as_step(y: Data, inputs: Data = None, mask: Data = None) -> Series:
    """Checks and converts the data of one step."""
    _refuse_panel("A filter's step", y)
    if y is None:
        raise ValueError("y is None. Write a missing observation as NaN, or pass mask=False.")
    _compare_columns(y, mask, 0)
    # In one step, a tuple of numbers is an observation with parts.
    y, inputs, mask = (
        jax.tree.map(np.asanyarray, part) if is_array_like(part) and type(part) is tuple else part
        for part in (y, inputs, mask)
    )
    y = as_arrays("y", y)
    return Series(y, _as_mask(mask, y, 0), as_arrays("inputs", inputs))


def split_missing(series: Series) -> tuple[PyTree, PyTree]:
    """The observations with zeros for the missing elements, and which elements are observed."""

    def seen(leaf: Elements, flags: Data = True) -> Bool[Array, "..."]:
        flags = jnp.asarray(flags, bool)
        flags = flags.reshape(flags.shape + (1,) * (leaf.ndim - flags.ndim))
        return jnp.broadcast_to(flags & ~jnp.isnan(leaf) if is_float(leaf) else flags, leaf.shape)

    masks = () if series.mask is None else (series.mask,)
    observed = jax.tree.map(seen, series.ys, *masks)
    filled = jax.tree.map(lambda y, ok: jnp.where(ok, y, jnp.zeros_like(y)), series.ys, observed)
    return filled, observed


def stack_steps(series: Series, after: LastStep | None = None) -> StepData:
    """Each step's `StepData`, stacked. `after` is the filter state that the series continues."""
    ys, observed = split_missing(series)
    before = jax.tree.map(lambda y: jnp.zeros_like(y[0]), ys) if after is None else after.y
    check_same_observation(before, jax.tree.map(lambda y: y[0], ys))
    y_prev = jax.tree.map(
        lambda first, y: jnp.concatenate([first[None].astype(y.dtype), y[:-1]]), before, ys
    )
    t = jnp.arange(len(series), dtype=jnp.int32) + (0 if after is None else after.t + 1)
    if not isinstance(series, PaddedSeries):
        return StepData(t, ys, observed, series.inputs, y_prev)
    # A method that reads ahead must see the padding as missing data.
    observed = select(series.real, observed, zeros_like(observed))
    return PaddedData(t, ys, observed, series.inputs, y_prev, series.real, series.forward_only)


def first_row(series: Series) -> Series:
    """The series of its first step alone, which is cut without compiling anything."""
    first = jax.tree.map(lambda a: (a if is_traced(a) else jax.device_get(a))[:1], series)
    return Series(first.ys, first.mask, first.inputs)


def is_real(data: StepData) -> Bool[Array, "..."]:
    """False for each step that is padding."""
    return data.real if isinstance(data, PaddedData) else jnp.ones(jnp.shape(data.t), bool)


def single_step(given: Series, after: LastStep | None = None) -> StepData:
    """The `StepData` of one step."""
    stacked = stack_steps(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], given), after)
    return jax.tree.map(lambda leaf: leaf[0], stacked)


def check_same_observation(before: PyTree, y: Observation) -> None:
    if jax.tree.map(jnp.shape, before) != jax.tree.map(jnp.shape, y):
        raise ValueError(
            f"An observation is {describe(y)}, but the state comes from a filter whose last "
            f"one was {describe(before)}. Keep one shape, and write missing elements as NaN."
        )


def _indexes(name: str, data: Data) -> list[tuple[str, "pandas.Index"]]:
    """The index of each pandas object in `data`, with that object's name."""
    parts = jax.tree.leaves_with_path(data, is_leaf=is_array_like)
    return [
        (name + jax.tree_util.keystr(path), part.index)
        for path, part in parts
        if hasattr(part, "iloc")
    ]


def time_index(ys: Data) -> "pandas.Index | None":
    """The pandas index of `ys`, or None."""
    return next((index for _, index in _indexes("ys", ys)), None)


def shared_labels(**data: Data) -> Labels | None:
    """The labels of the first pandas object in `data`. It warns if another has other labels."""
    found = [pair for name, value in data.items() for pair in _indexes(name, value)]
    for other in found[1:]:
        _compare("row", found[0], other)
    return from_index(found[0][1]) if found else None


def _compare_columns(ys: Data, mask: Data, time_axes: int) -> None:
    """A mask that has a flag for each element must name the elements as `ys` does."""
    observed, flags = (jax.tree.leaves(data, is_leaf=is_array_like) for data in (ys, mask))
    for pair in zip(observed, flags, strict=False):
        if all(hasattr(part, "iloc") and part.ndim > time_axes for part in pair):
            _compare("column", ("ys", pair[0].axes[-1]), ("mask", pair[1].axes[-1]))


def _compare(axis: str, *named: tuple[str, "pandas.Index"]) -> None:
    (name, index), (other_name, other) = named
    if (at := first_difference(index, other)) is not None:
        warn(
            f"The labels of {name} and {other_name} differ, first at {axis} {at}: {index[at]} and "
            f"{other[at]}. They were paired by position. Align them, as with .reindex, or pass "
            ".to_numpy() if that pairing is meant."
        )
