"""The columns of a CSV file as a task's observations and inputs, and its labels for the output."""

import argparse
import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from smcjax._core.trees import PyTree, default_float
from smcjax._core.types import Data
from smcjax._model.panel import Panel
from smcjax._model.rounding import share_lost_in_rounding
from smcjax.cli._csv.read import Table, read_table
from smcjax.cli._csv.times import as_times, labels_after


@dataclasses.dataclass(frozen=True)
class Dataset:
    """What the flags select from a file.

    Attributes:
        ys: (T,) for one column, (T, K) for several, a dict for named parts, or None for none.
        inputs: Likewise.
        table: The columns as they were read, the observations first.
        num_observed: How many of them are observations.
        parts: The part that each column of `ys` belongs to, and each of `inputs`, if they have any.
    """

    ys: Data
    inputs: PyTree
    table: Table
    num_observed: int
    parts: tuple[list[str], list[str]]

    def __len__(self) -> int:
        return len(self.table.values)


def read_data(args: argparse.Namespace, columns: Sequence[str] | None, path: str) -> Dataset:
    """Reads a file as the flags say. With `columns` None, it reads only the inputs."""
    if args.input and columns is not None and not columns:
        raise ValueError("With --input, name the observations too, with --column.")
    y_parts, y_names = _split("--column", columns or [])
    input_parts, input_names = _split("--input", args.input)
    options = {
        "label": args.label,
        "encoding": args.encoding,
        "decimal": args.decimal,
        "series": args.series,
    }
    table = read_table(path, [*y_names, *input_names], **options)
    if repeated := [name for name in table.names if table.names.count(name) > 1]:
        raise ValueError(f"The column {repeated[0]!r} is chosen twice. Name it once.")
    count = len(table.names) - len(input_names)
    for step, column in np.argwhere(np.isnan(table.values[:, count:])):
        raise ValueError(
            f"The input {table.names[count + column]!r} is missing at {name_step(table, step)}. "
            "Only observations may be missing: fill it in."
        )
    table = dataclasses.replace(table, notes=(*table.notes, *_check_precision(table)))
    ys, inputs = np.split(table.values, [count], axis=1)
    return Dataset(
        _shaped(ys, y_parts), _shaped(inputs, input_parts), table, count, (y_parts, input_parts)
    )


def as_panel(data: Dataset, per_series: list[str]) -> Panel:
    """The panel in a long file. Names that are all whole numbers are sorted as numbers."""
    table, owners = data.table, np.array(data.table.owners)
    is_plain = all(name.isdecimal() and name == str(int(name)) for name in set(owners))
    frame: dict[object, Data] = dict(enumerate(table.values.T))
    frame["series"], time = np.array(list(map(int, owners))) if is_plain else owners, None
    if table.labels is not None:
        frame[time := "time" if table.label_name in ("", "series") else table.label_name] = (
            as_times(table.labels)
        )
        if frame[time] is None:
            raise ValueError(
                f"The times in the column {table.label_name!r}, such as {table.labels[0]!r}, have "
                "no plain order. Write them as numbers, or as dates like 2020-12-31."
            )
    first = np.arange(len(table.names))[None]
    ys, inputs = (
        jax.tree.map(lambda leaf: leaf[0].tolist(), _shaped(own, parts))
        for own, parts in zip(np.split(first, [data.num_observed], axis=1), data.parts, strict=True)
    )
    return Panel.from_frame(
        frame, series="series", time=time, ys=ys, inputs=inputs, per_series=per_series
    )


def _split(flag: str, entries: Sequence[str]) -> tuple[list[str], list[str]]:
    """The parts and the columns of entries `PART=NAME`. Plain names have no parts."""
    named = [entry.split("=", 1) for entry in entries if "=" in entry]
    named = [pair for pair in named if pair[0].isidentifier()]
    if named and len(named) < len(entries):
        raise ValueError(f"Give every {flag} as PART=NAME, or none.")
    return [part for part, _ in named], [name for _, name in named] or list(entries)


def _shaped(values: np.ndarray, parts: Sequence[str] = ()) -> PyTree:
    if parts:
        return {part: _shaped(values[:, np.array(parts) == part]) for part in parts}
    return None if not values.size else values[:, 0] if values.shape[1] == 1 else values


def _check_precision(table: Table) -> list[str]:
    """Refuses numbers that overflow, and notes those whose changes are lost to rounding."""
    limits, notes = np.finfo(default_float()), []
    for name, column in zip(table.names, table.values.T, strict=True):
        seen = column[~np.isnan(column)]
        largest = np.abs(seen).max()
        if limits.bits == 32 and largest > float(limits.max):
            raise ValueError(f"The column {name!r} holds {largest:g}. Rescale it or use --float64.")
        if share_lost_in_rounding(column):
            notes.append(
                f"The changes in the column {name!r} are too small beside its size for single "
                "precision. Pass --float64, or subtract a constant."
            )
    return notes


def name_step(table: Table, step: int) -> str:
    """A step, with its label if the file has one."""
    label = f" ({table.label_name or 'label'} {table.labels[step]})" if table.labels else ""
    return f"step {step}{label}"


def future_table(past: Dataset, future: Dataset | None, horizon: int) -> Table:
    """A table whose labels are the `future`'s, or else those that follow the `past`'s."""
    if future is not None and future.table.labels is not None:
        return future.table
    ahead = labels_after(past.table.labels, horizon) if past.table.labels else None
    return dataclasses.replace(past.table, labels=tuple(ahead) if ahead else None)


def with_labels(table: Table | None, columns: dict[str, Data], first: int = 0) -> dict[str, Data]:
    """`columns` behind the file's labels, or else behind the step `t`, counted from `first`."""
    if table is None or table.labels is None:
        name, labels = "t", first + np.arange(len(next(iter(columns.values()))))
        return {"step" if name in columns else name: labels} | columns
    name = table.label_name or "index"
    return {"label" if name in columns else name: table.labels} | columns
