"""Where each series of a panel has its parameters in the free vector."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from smcjax._model.constraints import is_elementwise
from smcjax._model.transform import ParameterTransform


class Columns(NamedTuple):
    """A series sees Q free numbers: the `shared` ones, and then its own.

    Series are independent, so a derivative in a column of all of them at once gives each its own.

    Attributes:
        of: The column of each free number.
        places: The place of each series' numbers in the free vector, or -1 for one that is held.
    """

    shared: int
    of: Int[np.ndarray, " P"]
    places: Int[np.ndarray, "S Q"]


def columns_of(transform: ParameterTransform, per_series: tuple[int, ...], count: int) -> Columns:
    """Those of `count` series, which each have a row of the leaves `per_series`."""
    owners, labels, used = np.full(transform.size, -1), np.arange(transform.size), transform.size
    for slot in transform.slots:
        # A constraint on the only axis ties all series together.
        if slot.leaf in per_series and (
            is_elementwise(slot.constraint) or len(slot.free_shape) > 1
        ):
            width = math.prod(slot.free_shape[1:])
            owners[slot.span], labels[slot.span] = slot.moving // width, used + slot.moving % width
            used += width
    distinct, of = np.unique(labels, return_inverse=True)
    places, own = np.full((count, len(distinct)), -1), owners >= 0
    places[:, of[~own]], places[owners[own], of[own]] = np.flatnonzero(~own), np.flatnonzero(own)
    return Columns(int((~own).sum()), of.astype(np.int32), places)
