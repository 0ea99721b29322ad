"""`Panel`: independent series under one model."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from smcjax._core.checks import listed
from smcjax._core.labels import Labels, labels_of
from smcjax._core.records import Settings
from smcjax._core.trees import PyTree, describe, index, is_traced
from smcjax._core.types import Data
from smcjax._model.data import ManySeries, Series, as_series, extent
from smcjax._model.long_table import read_long_table


class _Outline(Settings):
    """All of a panel that decides a program."""

    lengths: Int[np.ndarray, " S"]
    per_series: PyTree


@jax.tree_util.register_pytree_node_class
class Panel(ManySeries):
    """S independent series of any lengths, which a task takes in the place of `ys`.

    `log_likelihood`, `filter`, `smooth`, `simulate`, `fit`, `profile`, `posterior`, `pmmh` and
    `temper` take one. Series i gets the random numbers of `jax.random.fold_in(key, i)`.

    Args:
        series: A list with the `ys` of each series, or an array (S, T, ...). A dict of series
            gives their names too.
        inputs: A list with the inputs of each series.
        mask: A list with the mask of each series, or None for a series without one.
        per_series: The names of the parameters that have a row for each series, or a pytree prefix
            of the parameters with True for them. The model sees one row. All others are shared.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> panel = smc.Panel([ys[:28], ys[28:]])
        >>> out = smc.filter(key, model, params, panel)
        >>> panel.lengths, out.series(0).mean.shape
        ((28, 72), (28,))
    """

    # The steps of all series, one series after another.
    _rows: Series
    _outline: _Outline
    # As for a record's labels, JAX never sees these two.
    _names: tuple[Hashable, ...] | None = None
    _labels: tuple[Labels | None, ...] | None = None

    def __init__(
        self,
        series: Sequence[Data] | dict[Hashable, Data],
        inputs: Sequence[Data] | None = None,
        mask: Sequence[Data] | None = None,
        per_series: PyTree = (),
    ) -> None:
        names = tuple(series) if isinstance(series, dict) else None
        ys = as_list("ys", series, names)
        others = [
            [None] * len(ys) if given is None else as_list(name, given, names, len(ys))
            for name, given in (("inputs", inputs), ("mask", mask))
        ]
        members = []
        for number, parts in enumerate(zip(ys, *others, strict=True)):
            try:
                members.append(as_series(*parts))
            except (TypeError, ValueError) as error:
                name = number if names is None else names[number]
                raise type(error)(f"In series {name!r} of the panel: {error}") from None
        labels = tuple(map(labels_of, members))
        self._fill(_joined(members, names), list(map(len, members)), per_series, names, labels)

    def _fill(
        self,
        rows: Series,
        lengths: Iterable[int],
        per_series: PyTree,
        names: tuple[Hashable, ...] | None,
        labels: tuple[Labels | None, ...] | None,
    ) -> Self:
        outline = _Outline(np.fromiter(lengths, np.int32), per_series)
        labels = labels if labels and any(labels) else None
        vars(self).update(_rows=rows, _outline=outline, _names=names, _labels=labels)
        return self

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        series: Hashable,
        time: Hashable | None = None,
        ys: Any,
        inputs: Any = None,
        per_series: PyTree = (),
    ) -> Self:
        """The panel in a long table, which has a row for each step of each series.

        The series are sorted by name, and the rows of each by time. A row is one step, however far
        apart the times are, so a warning tells if a series skips a time that others have.

        Args:
            frame: A pandas, Polars or Arrow table, or a dict of columns.
            series: The column that names the series.
            time: The column of times. Without it, the rows keep their order.
            ys: A column, which gives observations (T,); a list of K, which gives (T, K); or a dict
                of those, for an observation with parts.
            inputs: Likewise, for `ctx.inputs`.
            per_series: As for `Panel`.

        Example:
            >>> import smcjax as smc
            >>> table = {"site": ["b", "a", "a"], "year": [2001, 2002, 2001], "n": [7, 5, 3]}
            >>> panel = smc.Panel.from_frame(table, series="site", time="year", ys="n")
            >>> panel.names, panel.ys
            (('a', 'b'), [array([3, 5]), array([7])])
        """
        rows, lengths, names, labels = read_long_table(frame, series, time, ys, inputs)
        return object.__new__(cls)._fill(rows, lengths, per_series, names, labels)

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The name of each series. By default it is its position."""
        return self._names or tuple(range(len(self)))

    @property
    def lengths(self) -> tuple[int, ...]:
        """The number of steps in each series."""
        return tuple(self._outline.lengths.tolist())

    @property
    def ys(self) -> list[PyTree]:
        """The observations of each series, with the leading axis (T,)."""
        ends = np.cumsum([0, *self.lengths])
        return [index(self._rows.ys, slice(*ends[i : i + 2])) for i in range(len(self))]

    def __len__(self) -> int:
        return len(self._outline.lengths)

    def __repr__(self) -> str:
        return f"Panel({extent_of(self)})"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Panel cannot be changed. Build a new one.")

    def tree_flatten(self) -> tuple[list[Series], _Outline]:
        """For JAX: the arrays, and the rest."""
        return [self._rows], self._outline

    @classmethod
    def tree_unflatten(cls, outline: _Outline, rows: Sequence[Series]) -> Self:
        """For JAX: the inverse of `tree_flatten`, but for the names and the times."""
        panel = object.__new__(cls)
        vars(panel).update(_rows=rows[0], _outline=outline)
        return panel


def as_data(ys: Data, inputs: Data, mask: Data) -> Series | Panel:
    """The data of a task that takes a series or a panel."""
    if not isinstance(ys, Panel):
        return as_series(ys, inputs, mask)
    if inputs is not None or mask is not None:
        raise TypeError("A Panel holds its own inputs and mask. Give them to Panel, not the task.")
    return ys


def as_list(
    name: str, given: Any, names: tuple[Hashable, ...] | None, count: int | None = None
) -> list[Any]:
    if isinstance(given, dict) and names is not None and set(given) == set(names):
        given = [given[each] for each in names]
    is_array = isinstance(given, jax.Array | np.ndarray) and given.ndim > 1
    if not (is_array or isinstance(given, list | tuple)) or not len(given):
        raise TypeError(
            f"In a panel, {name} must be a list with an entry for each series, or an array with a "
            "row for each. For a long table use Panel.from_frame, and for a wide one "
            "[frame[name] for name in frame]."
        )
    if count is not None and len(given) != count:
        raise ValueError(f"{name} has {len(given)} entries, but ys has {count} series.")
    return list(given if is_traced(given) or not is_array else np.asanyarray(given))


def _joined(members: list[Series], names: tuple[Hashable, ...] | None) -> Series:
    if any(member.mask is not None for member in members):
        members = [member._replace(mask=_full_mask(member)) for member in members]
    first = _form(members[0])
    for number, member in enumerate(members):
        if _form(member) != first:
            found, wanted = (describe((one.ys, one.inputs)) for one in (member, members[0]))
            name, other = (number, 0) if names is None else (names[number], names[0])
            raise ValueError(
                f"The series of a panel may differ only in length, but the (ys, inputs) of series "
                f"{name!r} are {found}, and those of series {other!r} are {wanted}."
            )
    join = jnp.concatenate if is_traced(members) else np.concatenate
    return jax.tree.map(lambda *leaves: join(leaves), *members)


def _full_mask(member: Series) -> PyTree:
    def widen(y: Any, flags: Any = True) -> Any:
        arrays: Any = jnp if is_traced(flags) else np
        flags = arrays.asarray(flags, bool)
        return arrays.broadcast_to(flags[(..., *[None] * (y.ndim - flags.ndim))], y.shape)

    return jax.tree.map(widen, member.ys, *(() if member.mask is None else (member.mask,)))


def _form(member: Series) -> Any:
    leaves, structure = jax.tree.flatten(member)
    return structure, [leaf.shape[1:] for leaf in leaves]


# The rest of the library asks a panel through these, so that its parts need not be public.


def rows_of(data: Series | Panel) -> Series:
    """The steps of all series, one series after another."""
    return data._rows if isinstance(data, Panel) else data


def lengths_of(panel: Panel) -> Int[np.ndarray, " S"]:
    return panel._outline.lengths


def per_series_of(panel: Panel) -> PyTree:
    return panel._outline.per_series


def given_names(panel: Panel) -> tuple[Hashable, ...] | None:
    return panel._names


def labels_by_series(panel: Panel) -> Labels | None:
    return None if panel._labels is None else Labels(panel._labels, "panel")


def extent_of(data: Series | Panel) -> str:
    """The size of the data, in words."""
    return f"{len(data):,} series and " * isinstance(data, Panel) + extent(rows_of(data))


def member_of(panel: Panel, number: int) -> Series:
    """One of the series."""
    start = int(lengths_of(panel)[:number].sum())
    return index(panel._rows, slice(start, start + int(lengths_of(panel)[number])))


def place_of(panel: Panel, row: Any) -> tuple[int, Any]:
    """The series that one of the `rows_of` it belongs to, and its step there."""
    number = int(np.searchsorted(np.cumsum(lengths_of(panel)), row, "right"))
    return number, row - lengths_of(panel)[:number].sum()


def stacked_rows(panel: Panel, numbers: Int[np.ndarray, " n"]) -> Series:
    """These series with the leading axes (n, T), each padded with its last row."""
    lengths = lengths_of(panel)
    own, starts = lengths[numbers, None], (np.cumsum(lengths) - lengths)[numbers, None]
    return index(panel._rows, starts + np.minimum(np.arange(own.max()), own - 1))


def with_observations(panel: Panel, ys: PyTree) -> Panel:
    """A copy with other observations, which lie one series after another."""
    other = object.__new__(Panel)
    vars(other).update(vars(panel), _rows=panel._rows._replace(ys=ys))
    return other


def named_series(names: Sequence[Hashable] | None, numbers: Iterable[int]) -> str:
    """A phrase for a message, such as "the series numbered [3, 7]"."""
    chosen = [int(number) if names is None else names[number] for number in numbers]
    return f"the series {'numbered' if names is None else 'named'} [{listed(chosen)}]"


def position_of(names: Sequence[Hashable] | None, count: int, which: Any) -> int:
    """That of a series which a user asks for, by its position or by a name that is no integer."""
    if isinstance(which, int | np.integer | jax.Array):
        if not -count <= which < count:
            raise IndexError(f"There is no series {which} in a panel of {count}.")
        return int(which) % count
    if which not in (names or ()):
        raise KeyError(
            f"No series is named {which!r}. The names are [{listed(names or (), which)}]."
        )
    return list(names or ()).index(which)
