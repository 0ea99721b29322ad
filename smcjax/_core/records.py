"""Immutable containers: records of arrays, and settings that JAX treats as static."""

import dataclasses
import functools
import html
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from smcjax._core.trees import PyTree, describe, is_traced
from smcjax._core.types import Data, DataFrame

# An array with more elements than this is printed as its type and shape.
_MOST_PRINTED = 4


def static_field(**options: Any) -> Any:
    """A field of a `Record` that is part of its structure rather than an array."""
    return dataclasses.field(metadata={"static": True}, **options)


class Later:
    """Stands for the value of a field that `may_come_later`, until that is first read."""

    def __init__(self, compute: Callable[[], object]) -> None:
        self.compute = compute


def may_come_later(cls: type, name: str) -> None:
    """Lets the field `name` of a `Record` be given as a `Later`."""

    def read(record: object) -> object:
        if isinstance(value := vars(record)[name], Later):
            # The first reader may be a function that JAX is tracing.
            with jax.core.eval_context():
                vars(record)[name] = value.compute()
        return vars(record)[name]

    setattr(cls, name, property(read, lambda record, value: vars(record).update({name: value})))


def defaults(cls: type) -> dict[str, object]:
    """The default of each field that has one.

    A field that is added to a released class needs one. Files and pickles from before it then open
    with that value, and at that value it is no part of a checkpoint's identity.
    """
    missing = dataclasses.MISSING
    return {
        field.name: field.default if field.default_factory is missing else field.default_factory()
        for field in dataclasses.fields(cls)
        if field.default is not missing or field.default_factory is not missing
    }


class _Pickled:
    """Pickles that outlive a change to the class."""

    def __getstate__(self) -> dict[str, object]:
        return _without_caches(type(self), {name: getattr(self, name) for name in vars(self)})

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(defaults(type(self)) | _without_caches(type(self), state))


def _without_caches(cls: type, state: dict[str, object]) -> dict[str, object]:
    # A cache may hold addresses, or what another version computed.
    return {
        name: value
        for name, value in state.items()
        if not isinstance(getattr(cls, name, None), functools.cached_property)
    }


@dataclass_transform(frozen_default=True, field_specifiers=(static_field, dataclasses.field))
class Record(_Pickled):
    """A frozen dataclass and pytree that prints as a short table. Subclass it to make one."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    # The labels of its steps, and a phrase on the size of its data. They are no fields and no part
    # of the pytree. See `labels.py`.
    __slots__ = ("_extent", "_labels")

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def __getstate__(self) -> dict[str, object]:
        aside = {name: getattr(self, name, None) for name in Record.__slots__}
        return super().__getstate__() | aside

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__({k: v for k, v in state.items() if k not in Record.__slots__})
        for name in Record.__slots__:
            object.__setattr__(self, name, state.get(name))

    def _replace(self, **changes: PyTree) -> Self:
        return dataclasses.replace(self, **changes)

    def _rows(self) -> list[tuple[str, ...]]:
        """The rows of the printed table."""
        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]
        values = {name: getattr(self, name) for name in names}
        return [(name, self._cell(name, v)) for name, v in values.items() if v is not None]

    def _cell(self, name: str, value: PyTree) -> str:
        """How the field `name` is printed."""
        return brief(value)

    def _notes(self) -> list[str]:
        """The sentences that are printed below the table."""
        extent = getattr(self, "_extent", None)
        return [f"The data have {extent}."] if extent else []

    def __repr__(self) -> str:
        rows = self._rows()
        columns = range(max(map(len, rows), default=0))
        widths = [max(len(row[c]) for row in rows if c < len(row)) for c in columns]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n  ".join([type(self).__name__, *lines, *self._notes()])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left">{}</td>'.format
        rows = ("".join(cell(html.escape(text)) for text in row) for row in self._rows())
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<table><caption>{type(self).__name__}</caption>{body}</table>{notes}"


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Settings(_Pickled):
    """A frozen dataclass, compared by value, that passes through `jit` as a constant."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        cls._register()

    @classmethod
    def _register(cls) -> None:
        jax.tree_util.register_static(cls)

    def _replace(self, **changes: PyTree) -> Self:
        """A copy with other values. It skips the checks, and may set private fields."""
        other = object.__new__(type(self))
        vars(other).update({f.name: getattr(self, f.name) for f in dataclasses.fields(self)})
        vars(other).update(changes)
        return other

    @functools.cached_property
    def _identity(self) -> Hashable:
        fields = (field for field in dataclasses.fields(self) if field.compare)
        return type(self), *(hashable(getattr(self, field.name)) for field in fields)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and self._identity == other._identity

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name[0] != "_" and field.repr and value is not None:
                shown.append(f"{field.name}={getattr(value, '__name__', None) or brief(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


def hashable(value: object) -> Hashable:
    """A hashable stand-in for `value`: by content where possible, otherwise by identity."""
    if isinstance(value, jax.Array | np.ndarray) and not is_traced(value):
        return value.dtype.name, value.shape, np.asarray(value).tobytes()
    if isinstance(value, tuple | list):
        return type(value), *map(hashable, value)
    if isinstance(value, dict):
        return hashable(list(value.items()))
    if isinstance(value, functools.partial):
        return hashable((value.func, value.args, value.keywords))
    try:
        hash(value)
    except TypeError:
        return "object", id(value)
    return value


def brief(value: object) -> str:
    """A short value in full; of anything longer, the types and shapes."""
    if isinstance(value, Record):
        return type(value).__name__
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {brief(part)}" for name, part in value.items()) + "}"
    if isinstance(value, Settings):
        return repr(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if value.size > _MOST_PRINTED or is_traced(value):
            return describe(value)
        text = np.array2string(np.asarray(value), formatter={"float_kind": "{:.7g}".format})
        return " ".join(text.split())
    if isinstance(value, tuple | list):
        return "(" + ", ".join(map(brief, value)) + ")"
    leaves = jax.tree.leaves(value)
    if leaves and leaves[0] is not value:
        return type(value).__name__
    return str(value)


def columns(name: str, tree: PyTree, leading_axes: int = 1) -> dict[str, np.ndarray]:
    """One named column for each element of `tree`, such as "mean.velocity[1]"."""
    table = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        label = ".".join(
            filter(None, [name, jax.tree_util.keystr(path, simple=True, separator=".")])
        )
        leaf = np.asarray(leaf)
        for position in np.ndindex(leaf.shape[leading_axes:]):
            suffix = f"[{','.join(map(str, position))}]" if position else ""
            table[label + suffix] = leaf[(..., *position)]
    return table


def quantile_columns(name: str, quantiles: PyTree, levels: Data) -> dict[str, np.ndarray]:
    """Columns that are named for their level, such as "quantile_0.05.velocity"."""
    table: dict[str, np.ndarray] = {}
    if np.ndim(levels) == 1:
        for at, level in enumerate(np.asarray(levels)):
            row = jax.tree.map(
                functools.partial(np.take, indices=at, axis=1), jax.device_get(quantiles)
            )
            table |= columns(f"{name}_{level!s}", row)
    return table


def dataframe(table: Mapping[str, Data], index: Data = None) -> DataFrame:
    """A pandas DataFrame of equally long columns."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_dataframe needs pandas. Run `pip install pandas`.") from error
    if any(np.ndim(column) != 1 for column in table.values()):
        raise ValueError("to_dataframe takes one result. Index a batch of results first.")
    return pandas.DataFrame(table, index=index)
