"""Where the table lies in a CSV file: its separator, its header and its rows."""

import csv
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from smcjax.cli._csv_numbers import is_date, is_missing, is_number

# The comma is last because it also occurs in the numbers of files that use the others.
_SEPARATORS = "\t;|,"
ONE_COLUMN = "\0"  # a separator that decoded text never holds
_TOP = 200  # rows that are searched for the header
_TOTAL = re.compile(r"(grand |sub)?totals?|totale|sum|summe|somme|gesamt|mean|average")


class Row(NamedTuple):
    """The trimmed cells of a row, and the line it starts on. An empty line has no cells."""

    number: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells, not counting empty ones at the end."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)


class Layout(NamedTuple):
    """A table's header and all the rows below it, blank ones included."""

    separator: str
    header: Row
    rows: list[Row]


def normalize(name: str) -> str:
    """A column's name without what people vary: case, spacing and the form of accents."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def find_table(text: str, names: Sequence[str]) -> Layout:
    """The table whose header holds `names`, or else the likeliest table."""
    if not text.strip():
        raise ValueError("the file is empty.")
    lines = [line + "\n" for line in text.removesuffix("\n").split("\n")]
    separators = _SEPARATORS
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        separators, lines[0] = declared[1], "\n"
    tops = {s: _split(lines[: 2 * _TOP], s, check=False) for s in separators + ONE_COLUMN}
    for wanted in ([*map(normalize, names)], []):
        for separator, top in tops.items():
            at = _named_header(top, wanted) if wanted else _likely_header(top)
            if at is not None and _splits_table(top, at, separator):
                rows = _split(lines, separator)
                return Layout(separator, rows[at], rows[at + 1 :])
    rows = _split(lines, ONE_COLUMN)
    first = next((row for row in rows if row.extent), rows[0])
    if first.extent and not any(s in text for s in separators) and _is_data(first):
        return Layout(ONE_COLUMN, Row(0, ["y"]), rows[rows.index(first) :])
    raise ValueError(
        f"found no header with numbers below it; row {first.number} is "
        f"{lines[first.number - 1].strip()[:60]!r}. The columns need a row of names, and commas, "
        "semicolons or tabs between them."
    )


def _split(lines: list[str], separator: str, check: bool = True) -> list[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, start = [], 0
    try:
        for cells in reader:
            if check and reader.line_num > start + 1:
                # A stray quote would swallow the rows below it without a sign.
                span = lines[start : reader.line_num]
                list(csv.reader(span, delimiter=separator, skipinitialspace=True, strict=True))
            is_empty = len(cells) <= 1 and not lines[start].strip()
            rows.append(Row(start + 1, [] if is_empty else [cell.strip() for cell in cells]))
            start = reader.line_num
    except csv.Error:
        if check:
            raise ValueError(f'row {start + 1} opens a quote (") that is not closed.') from None
    return rows


def _is_data(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return any(is_number(cell) or is_date(cell) for cell in filled) or all(map(is_missing, filled))


def _usual_extent(rows: list[Row]) -> int:
    extents = Counter(row.extent for row in rows if any(map(is_number, row.cells)))
    return max(extents, key=lambda extent: (extents[extent], extent), default=0)


def _named_header(rows: list[Row], wanted: list[str]) -> int | None:
    """The last row that holds the names before any data: a title may hold them too."""
    found, width = None, _usual_extent(rows)
    for at, row in enumerate(rows[:_TOP]):
        if set(wanted) <= set(map(normalize, row.cells)):
            found = at
        elif found is not None and rows[found].extent >= width and row.extent and _is_data(row):
            break
    return found


def _likely_header(rows: list[Row]) -> int | None:
    """The first row of text that is as wide as the data and has data directly below."""
    width = _usual_extent(rows)
    filled = [at for at, row in enumerate(rows[:_TOP]) if row.extent]
    for at, below in itertools.pairwise(filled):
        if rows[at].extent >= width > 0 and _is_data(rows[below]) and not _is_data(rows[at]):
            return at
        if rows[at].extent >= width and all(is_number(c) or is_date(c) for c in rows[at].cells):
            break  # The data have begun, and text further down is no header.
    return None


def _splits_table(rows: list[Row], at: int, separator: str) -> bool:
    """Whether `separator` divides both the header and most of the rows below."""
    below = [row for row in rows[at + 1 :] if row.extent]
    if separator == ONE_COLUMN:
        # A title can pass for the header of one column, if a real header follows it.
        return not below or not re.search(r"[^\W\d_].*[\t;,]|[\t;]", below[0].cells[0])
    return len(rows[at].cells) > 1 and 2 * sum(len(row.cells) > 1 for row in below) >= len(below)


def check_widths(layout: Layout) -> None:
    """Refuse a row whose cells may have slipped into other columns."""
    header, rows = layout.header, [row for row in layout.rows if row.extent]
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        if len(row.cells) < header.extent:
            mend = "Complete it, or delete it if it is not data."
        elif row.extent > len(header.cells) or len(row.cells) > max(usual, len(header.cells)):
            mend = f"Put quotes around a number or text that holds {layout.separator!r}."
        else:
            continue
        raise ValueError(
            f"row {row.number} has {len(row.cells)} cell(s) and the header in row {header.number} "
            f"has {len(header.cells)}. {mend}"
        )


def check_ends(rows: list[Row], chosen: Sequence[int]) -> None:
    """Refuse units, totals or a footnote, which would pass for the first or last observation."""
    rows = [row for row in rows if row.extent]
    if len(rows) < 3:
        return
    if set("".join(rows[0].cells)) == {"-"} and all(row.cells != rows[0].cells for row in rows[1:]):
        raise ValueError(
            f"row {rows[0].number} has only dashes, which may be units or a missing observation. "
            "Delete the row, or write NA in it."
        )
    ends = [(rows[0], rows[1:-1], "units"), (rows[-1], rows[1:-1], "totals or a note")]
    for row, others, kind in ends:
        has_values = any(is_number(row.cells[column]) for column in chosen)
        for column, cell in enumerate(row.cells):
            if column in chosen or is_missing(cell) or is_number(cell) or is_date(cell):
                continue
            rest = ["".join(other.cells[column : column + 1]) for other in others[:_TOP]]
            is_total = kind != "units" and _TOTAL.fullmatch(cell.casefold().rstrip(":"))
            is_odd = not has_values and all(is_number(text) or is_date(text) for text in rest)
            if is_odd or (is_total and cell not in rest):
                raise ValueError(
                    f"row {row.number} has {cell!r}, so it seems to hold {kind} and not an "
                    "observation. Delete the row, or correct that cell."
                )
