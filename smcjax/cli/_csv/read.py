"""Numeric columns from a CSV file as people save it. What is ambiguous is refused or noted."""

import contextlib
import dataclasses
import itertools
import sys
import unicodedata
from collections.abc import Sequence

import numpy as np

from smcjax._core.checks import listed
from smcjax._storage.atomic import PathLike
from smcjax.cli._csv.layout import TIME_NAMES, RawTable, Row, check_widths, find_table, plain_name
from smcjax.cli._csv.margins import check_ends, trim
from smcjax.cli._csv.numbers import (
    MARKS,
    complaint,
    currency_of,
    is_date,
    is_missing,
    is_number,
    marks_of,
    parse,
)
from smcjax.cli._csv.text import decode_text, read_bytes
from smcjax.cli._csv.times import order_notes

# With these, "$1,234" between commas is over a thousand.
_POINT_CURRENCIES = ("$", "US$", "£", "¥", "₹")
_SENTINELS = (-99.99, -999, -999.9, -9999, -99999)


@dataclasses.dataclass(frozen=True)
class Table:
    """The chosen columns of a file.

    Attributes:
        names: The columns' names as the file spells them.
        values: float64, shaped (rows, columns), with NaN where a value is missing.
        label_name: The name of the time column, if there is one.
        labels: Its text, row by row.
        notes: Doubts about the file, each with its row, which the user must be shown.
        owners: In a panel, the name of each row's series.
    """

    names: tuple[str, ...]
    values: np.ndarray
    label_name: str | None
    labels: tuple[str, ...] | None
    notes: tuple[str, ...]
    owners: tuple[str, ...] | None = None


def read_table(
    path: PathLike,
    columns: Sequence[str] = (),
    *,
    label: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    series: str | None = None,
) -> Table:
    """Read numeric columns. Messages call the options --column, --encoding and --decimal.

    Args:
        path: The file, or "-" for standard input.
        columns: Names, in any case and spacing. By default the one numeric column besides time.
        label: The column to keep as text. By default one that evidently holds times, if any.
        encoding: That of a file without a byte-order mark, if it is not UTF-8.
        decimal: "." or ",". By default it is worked out from the numbers.
        series: The column that names the series of a panel, whose rows may come in any order.

    Raises:
        ValueError: The file is unreadable or ambiguous. The message has the row and the cause.
    """
    if decimal not in (None, *MARKS):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}.")
    source = "standard input" if path == "-" else path
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            text, guessed = decode_text(read_bytes(file), encoding)
        table = _read(text, guessed, columns, label, decimal, series)
    except OSError as error:
        raise ValueError(f"Cannot read {source}: {error.strerror}.") from error
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    return dataclasses.replace(table, notes=tuple(f"{source}: {note}" for note in table.notes))


def _read(
    text: str,
    guessed: bool,
    columns: Sequence[str],
    label: str | None,
    decimal: str | None,
    series: str | None,
) -> Table:
    layout, notes = find_table(unicodedata.normalize("NFC", text), columns)
    header = layout.header
    if not any(row.extent for row in layout.rows):
        raise ValueError(f"there are no data below the header in row {header.number}.")
    chosen = [_position(header, name, guessed) for name in columns]
    layout, skipped = trim(layout)
    notes += skipped
    check_widths(layout)
    owner = None if series is None else _position(header, series, guessed)
    time = (
        _time_column(layout, [*chosen, owner])
        if label is None
        else _position(header, label, guessed)
    )
    if owner is not None and owner in (*chosen, time):
        raise ValueError(f"the column {series!r} names the series, so it can serve nothing else.")
    chosen = chosen or [_only_numeric_column(layout, [time, owner], notes)]
    notes += check_ends(layout, chosen)
    rows, blanks = _observations(layout, chosen, owner if time is None else time)
    notes += blanks
    values = np.column_stack([_numbers(layout, rows, c, decimal, notes) for c in chosen])
    names = tuple(header.cells[column] for column in chosen)
    label_name, labels = None, None
    if time is not None:
        label_name, labels = header.cells[time], tuple(row.cell(time) for row in rows)
        notes += order_notes([row.number for row in rows], labels) * (owner is None)
    owners = None if owner is None else tuple(row.cell(owner) for row in rows)
    for row, column in itertools.product(rows, () if owner is None else (owner, time)):
        if column is not None and not row.cell(column):
            raise ValueError(f"row {row.number} has no {header.cells[column]!r}. Fill it in.")
    shown = itertools.chain(
        ((header.number, name) for name in (*names, label_name or "")),
        zip((row.number for row in rows), labels or (), strict=False),
    )
    if guessed and (doubt := next((pair for pair in shown if not pair[1].isascii()), None)):
        notes.append(
            f"the file is not UTF-8, and row {doubt[0]} was read in the encoding Windows-1252 as "
            f"{doubt[1]!r}. If that is wrong, pass --encoding."
        )
    return Table(names, values, label_name, labels, tuple(notes), owners)


def _filled(layout: RawTable, column: int) -> list[str]:
    """A column's cells in the rows that are not blank."""
    return [row.cell(column) for row in layout.rows if any(row.cells)]


def _position(header: Row, name: str, guessed: bool) -> int:
    exact = [i for i, cell in enumerate(header.cells) if cell == name]
    found = exact or [i for i, c in enumerate(header.cells) if plain_name(c) == plain_name(name)]
    if len(found) == 1:
        return found[0]
    if found:
        places = " and ".join(str(i + 1) for i in found[:2])
        raise ValueError(
            f"in row {header.number}, columns {places} are named {name!r}. Rename one."
        )
    if header.number == 0:
        raise ValueError(f"there is no header, and so no column {name!r}. Leave out --column.")
    known = listed(filter(None, header.cells), near=name)
    hint = " The file is not UTF-8: if the names look wrong, pass --encoding." if guessed else ""
    raise ValueError(f"there is no column {name!r}. Row {header.number} has {known}.{hint}")


def _time_column(layout: RawTable, chosen: list[int | None]) -> int | None:
    """A column of dates, or one with a name for time, or pandas's nameless index."""
    if layout.header.extent < 2:
        return None
    free = [column for column in range(layout.header.extent) if column not in chosen]
    dated = [c for c in free if any(map(is_date, _filled(layout, c)[:2]))]
    named = [c for c in free if plain_name(layout.header.cells[c]) in TIME_NAMES]
    nameless = [c for c in free[:1] if not layout.header.cells[c] and all(_filled(layout, c))]
    return next(iter(dated + named + nameless), None)


def _only_numeric_column(layout: RawTable, taken: list[int | None], notes: list[str]) -> int:
    names = layout.header.cells
    free = [column for column in range(layout.header.extent) if column not in taken]
    numeric = [c for c in free if names[c] and any(map(is_number, _filled(layout, c)))] or free
    if len(numeric) == 1:
        if plain_name(names[numeric[0]]) in TIME_NAMES:
            notes.append(f"the column {names[numeric[0]]!r} was read as observations, not times.")
        return numeric[0]
    plain = [c for c in numeric if not any(map(currency_of, _filled(layout, c)))]
    if len(plain) == 1:
        notes.append(
            f"the column {names[plain[0]]!r} was read, as the only one of plain numbers. To read "
            "amounts of money, name their column with --column."
        )
        return plain[0]
    if not numeric:
        raise ValueError(
            f"no column is left for the observations. Row {layout.header.number} has only "
            f"{listed(names)}, which name the rows. Add a column of numbers."
        )
    known = listed(names[column] for column in numeric)
    raise ValueError(
        f"choose the observations with --column. Row {layout.header.number} has {known}."
    )


def _observations(
    layout: RawTable, chosen: list[int], time: int | None
) -> tuple[list[Row], list[str]]:
    """The rows that are time steps. A blank one is a step if a gap in the data would look so."""
    rows = list(layout.rows)
    if layout.header.extent == 1:
        while not (rows[-1].extent or rows[-1].cells == ("",)):  # pandas writes a gap as ""
            rows.pop()
        doubtful = [row for row in rows if not row.cells]
        pairs = itertools.pairwise(rows)
        if len(doubtful) > 2 and all(bool(a.cells) != bool(b.cells) for a, b in pairs):
            raise ValueError(
                f"every other row is blank, from row {doubtful[0].number}. Delete the blank rows, "
                "or write NA in them if they are missing values."
            )
    elif time is not None or _has_row_names(layout, chosen):
        return [row for row in rows if any(row.cells)], []
    else:
        rows = [row for row in rows if row.cells]
        while not rows[-1].extent:
            rows.pop()
        doubtful = [row for row in rows if not row.extent]
    notes = []
    if doubtful:
        more = f" (and {len(doubtful) - 1} more)" if len(doubtful) > 1 else ""
        notes.append(
            f"row {doubtful[0].number}{more} is blank, and was read as a missing observation. "
            "Write NA in it to confirm that, or else delete it."
        )
    if after := [row for row in layout.rows if row.number > rows[-1].number and row.cells]:
        notes.append(
            f"the empty cells from row {after[0].number} on were ignored. Write NA in them if they "
            "are missing observations."
        )
    return rows, notes


def _has_row_names(layout: RawTable, chosen: list[int]) -> bool:
    """Whether some column has text or a count in every row, so that no observation is blank."""
    for column in set(range(layout.header.extent)) - set(chosen):
        cells = _filled(layout, column)
        if not any(is_missing(cell) or is_number(cell) for cell in cells):
            return True
        if all(map(str.isdecimal, cells)) and set(np.diff([*map(float, cells)])) == {1}:
            return True
    return False


def _numbers(
    layout: RawTable, rows: list[Row], column: int, decimal: str | None, notes: list[str]
) -> np.ndarray:
    cells = [row.cell(column) for row in rows]
    name = layout.header.cells[column]

    def place(at: int) -> str:
        return f"row {rows[at].number}, column {name!r}: {cells[at]!r}"

    whole = {m: v for m in decimal or MARKS if (v := _parsed(cells, m)) is not None}
    if not whole:
        for at, cell in enumerate(cells):
            if not marks_of(cell):
                raise ValueError(f"{place(at)} {complaint(cell)}")
        readings = {mark: [parse(cell, mark) for cell in cells] for mark in decimal or MARKS}
        usual = min(readings, key=lambda mark: readings[mark].count(None))
        raise ValueError(
            f"{place(readings[usual].index(None))} does not have the decimal {MARKS[usual]} of "
            f"{'--decimal' if decimal else 'other rows'}. Use one decimal mark in the column."
        )
    values, *others = whole.values()
    if np.isnan(values).all():
        raise ValueError(f"column {name!r} has no numbers below row {layout.header.number}.")
    present = np.flatnonzero(~np.isnan(values))
    first = present[0]
    currency = currency_of(cells[first])
    for at in map(int, present):
        if currency_of(cells[at]) != currency:
            raise ValueError(
                f"{place(at)} and {cells[first]!r} in row {rows[first].number} are not in the same "
                "currency. Give every number of the column the same sign, or none."
            )
    if currency:
        notes.append(f"the sign {currency!r} on every number of column {name!r} was left out.")
    if others and len(differing := np.flatnonzero(np.abs(values - others[0]) > 0)):
        at = differing[0]
        mark = _evident_mark(layout, cells, currency)
        if mark is None:
            raise ValueError(
                f"{place(at)} is {whole['.'][at]:g} with a decimal point and {whole[','][at]:g} "
                "with a decimal comma. Say which with --decimal . or --decimal ,"
            )
        values = whole[mark]
    if len(suspects := np.flatnonzero(np.isin(values, _SENTINELS))):
        notes.append(f"{place(suspects[0])} was read as a number. If it means missing, write NA.")
    return values


def _parsed(cells: list[str], mark: str) -> np.ndarray | None:
    """The values of `cells`, or None as soon as one cannot be read with `mark`."""
    values = np.empty(len(cells))
    for at, cell in enumerate(cells):
        if (value := parse(cell, mark)) is None:
            return None
        values[at] = value
    return values


def _evident_mark(layout: RawTable, cells: list[str], currency: str) -> str | None:
    """The decimal mark of a column such as 1.234, 2.500, from the rest of the file."""
    readable = (marks_of(cell) for row in layout.rows for cell in row.cells)
    seen = {marks[0] for marks in readable if len(marks) == 1}
    if seen:
        return seen.pop() if len(seen) == 1 else None
    if layout.separator == "," and currency in _POINT_CURRENCIES:
        return "."
    # Semicolons are the sign of a country that writes decimal commas, so they leave a doubt.
    return "." if layout.separator != ";" and not any("," in cell for cell in cells) else None
