"""Series padded to a common length: those of a panel, and those that are to share a program."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.records import Record
from smcjax._core.trees import PyTree, describe, index, is_traced
from smcjax._model.data import PaddedSeries, Series, as_series

# Programs are compiled for this length, and for it times the powers of `_GROWTH`.
_ROUND_LENGTH = 1024
_GROWTH = 1.25
# Shorter series are all padded to this length, since skipping a few steps takes no time.
_SHORTEST = 12


def padded(series: Series) -> PaddedSeries:
    """`series` on the host, with its last row repeated up to the next of a few lengths."""
    if isinstance(series, PaddedSeries):
        return series
    length = len(series)
    power = math.floor(math.log(max(length, _SHORTEST) / _ROUND_LENGTH, _GROWTH))
    sizes = (math.ceil(round(_ROUND_LENGTH * _GROWTH**k, 6)) for k in range(power, power + 3))
    places = np.arange(next(size for size in sizes if size >= max(length, _SHORTEST)))
    rows = jax.tree.map(lambda leaf: leaf[np.minimum(places, length - 1)], jax.device_get(series))
    return PaddedSeries(rows.ys, rows.mask, rows.inputs, places < length, forward_only=True)


class Panel(Record):
    """S series, each padded with its last row: `series` has the leading axes (S, T)."""

    series: Series
    lengths: Any

    def padded(self, number: Any) -> PaddedSeries:
        """One of them."""
        own = index(self.series, number)
        real = jnp.arange(len(own)) < self.lengths[number]
        return PaddedSeries(own.ys, own.mask, own.inputs, real)


def as_panel(ys: Any, inputs: Any, mask: Any) -> Panel:
    """Checks and pads the data of a panel. Call it outside `jit`."""
    ys = _as_list("ys", ys)
    inputs, mask = (
        [None] * len(ys) if given is None else _as_list(name, given, len(ys))
        for name, given in (("inputs", inputs), ("mask", mask))
    )
    members = []
    for number, parts in enumerate(zip(ys, inputs, mask, strict=True)):
        try:
            members.append(as_series(*parts))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In series {number} of the panel: {error}") from None
    if any(member.mask is not None for member in members):
        members = [member._replace(mask=_full_mask(member)) for member in members]
    for number, member in enumerate(members):
        if _form(member) != _form(members[0]):
            found, wanted = (describe((one.ys, one.inputs)) for one in (member, members[0]))
            raise ValueError(
                f"The series of a panel may differ only in length, but the (ys, inputs) of series "
                f"{number} are {found}, and those of series 0 are {wanted}."
            )
    lengths = np.array([len(member) for member in members], np.int32)
    rows = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
    rows += (np.cumsum(lengths) - lengths)[:, None]
    join = jnp.concatenate if is_traced(members) else np.concatenate
    return Panel(jax.tree.map(lambda *leaves: join(leaves)[rows], *members), lengths)


def _as_list(name: str, given: Any, count: int | None = None) -> list[Any]:
    is_array = isinstance(given, jax.Array | np.ndarray) and given.ndim > 1
    if not (is_array or isinstance(given, list | tuple)) or not len(given):
        raise TypeError(
            f"In a panel, {name} must be a list with an entry for each series, or an array with a "
            "row for each. From a DataFrame, take [frame[name] for name in frame]."
        )
    if count is not None and len(given) != count:
        raise ValueError(f"{name} has {len(given)} entries, but ys has {count} series.")
    return list(given if is_traced(given) or not is_array else np.asarray(given))


def _full_mask(member: Series) -> PyTree:
    def widen(y: Any, flags: Any = True) -> Any:
        arrays: Any = jnp if is_traced(flags) else np
        flags = arrays.asarray(flags, bool)
        return arrays.broadcast_to(flags[(..., *[None] * (y.ndim - flags.ndim))], y.shape)

    return jax.tree.map(widen, member.ys, *(() if member.mask is None else (member.mask,)))


def _form(member: Series) -> Any:
    leaves, structure = jax.tree.flatten(member)
    return structure, [leaf.shape[1:] for leaf in leaves]
