"""The series of a panel, in groups of like length that run side by side."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from smcjax._core.records import Record, static_field
from smcjax._core.trees import PyTree, is_traced, take
from smcjax._core.types import Integer, Key, Params
from smcjax._likelihood.spread import Layout, layout_of, spread
from smcjax._likelihood.varying import Varying, with_names
from smcjax._model.data import PaddedSeries, Series
from smcjax._model.model import Model
from smcjax._model.panel import (
    Panel,
    given_names,
    lengths_of,
    member_of,
    per_series_of,
    stacked_rows,
)
from smcjax._numerics import prng
from smcjax.filters._method import Method

# Each group is compiled apart, so one is split only if that saves this share of the real steps,
_LEAST_SAVING = 0.2
# and at least so many steps.
_FEWEST_SAVED = 1000

# (the key of a series, the parameters that it sees, the series, any more) -> any pytree
Task: TypeAlias = Callable[..., PyTree]


class BySeries(Varying):
    """A further argument of a `Task`. The leaves numbered `leaves` have a row for each series."""


class Group(Record):
    """Some series of a panel, each padded with its last row: `series` has the leading axes (n, T).

    Attributes:
        numbers: Their positions in the panel.
        even: Whether none is padded.
    """

    series: Series
    lengths: Int[np.ndarray, " n"]
    numbers: Int[np.ndarray, " n"]
    even: bool = static_field()

    def member(self, place: Integer, forward_only: bool = False) -> Series:
        """One of them."""
        own = take(self.series, place)
        if self.even and not forward_only:
            return own
        steps = jnp.arange(len(own))
        real = steps >= 0 if self.even else steps < take(self.lengths, place)
        return PaddedSeries(own.ys, own.mask, own.inputs, real, forward_only)


class Members(Record):
    """A panel as the tasks run it.

    Attributes:
        per_series: The leaves of the parameters that have a row for each series.
        size: A likelihood is estimated from about so many series, drawn at random if not all.
    """

    panel: Panel
    groups: tuple[Group, ...]
    layout: Layout
    per_series: tuple[int, ...] = static_field()
    size: int = static_field()

    @property
    def names(self) -> tuple[Hashable, ...] | None:
        return given_names(self.panel)

    def member(self, params: Params, number: int | None = None) -> tuple[Params, Series]:
        """`params` as the model sees them in one series, by default the longest, and that one."""
        number = int(np.argmax(lengths_of(self.panel))) if number is None else number
        return Varying(params, self.per_series).row(number), member_of(self.panel, number)

    def run(
        self, task: Task, key: Key, model: Model, params: Params, method: Method, *rest: PyTree
    ) -> list[Any]:
        """For each group, the results of its series, stacked."""
        varying = Varying(params, self.per_series)

        def one(place: Integer, varying: Varying, group: Group, *rest: PyTree) -> PyTree:
            number = take(group.numbers, place)
            own = (part.row(number) if isinstance(part, BySeries) else part for part in rest)
            return task(prng.fold_in(key, number), varying.row(number), group.member(place), *own)

        def of_group(group: Group) -> PyTree:
            like = key, model, varying.row(0), group.member(jnp.int32(0)), method
            return spread(one, len(group.numbers), self.layout, like, varying, group, *rest)

        return list(map(of_group, self.groups))

    def in_order(self, results: Sequence[PyTree]) -> PyTree:
        """Those of all groups, which must have the same shapes, with a row for each series."""
        if len(results) == 1:
            return results[0]
        xp: Any = jnp if is_traced((results, self.groups)) else np
        order = xp.argsort(xp.concatenate([group.numbers for group in self.groups]))
        return jax.tree.map(lambda *parts: xp.concatenate(parts)[order], *results)

    def sample(self, key: Key) -> "Members":
        """Its `size` series, of which each group has its share."""

        def some(group: Group) -> Group:
            count = len(group.numbers)
            places = jax.random.permutation(prng.fold_in(key, len(self.panel)), count)
            return take(group, places[: -(-self.size * count // len(self.panel))])

        return self._replace(groups=tuple(map(some, self.groups)))


def members_of(
    panel: Panel, params: Params, devices: Any = None, memory: Any = None, *, padded: bool = True
) -> Members:
    """Checks `params` against `panel`. Unless it may be `padded`, each length has its own group."""
    lengths = lengths_of(panel)
    leaves = with_names(per_series_of(panel), params, panel.names).leaves
    limits = _longest(np.sort(lengths), lengths.sum()) if padded else np.unique(lengths)
    owners = np.searchsorted(limits, lengths)

    def group(numbers: Int[np.ndarray, " n"]) -> Group:
        own = lengths[numbers]
        return Group(stacked_rows(panel, numbers), own, numbers, bool(own.min() == own.max()))

    groups = (group(np.flatnonzero(owners == k).astype(np.int32)) for k in range(len(limits)))
    return Members(panel, tuple(groups), layout_of(devices, memory), leaves, len(panel))


def _longest(lengths: Int[np.ndarray, " n"], total: int) -> list[int]:
    """The greatest length in each group, for sorted `lengths` out of `total` steps."""
    savings = np.arange(1, len(lengths) + 1) * (lengths[-1] - lengths)
    if savings.max() < max(_LEAST_SAVING * total, _FEWEST_SAVED):
        return [lengths[-1]]
    parts = np.split(lengths, [savings.argmax() + 1])
    return [length for part in parts for length in _longest(part, total)]
