"""What a cell holds: a number under one of two decimal marks, a missing value, or a date."""

import math
import re

MARKS = {".": "point", ",": "comma"}
_MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "—", "?", "\\n", "missing", "nil", "none", "null"}
    | {"na", "n/a", "n.a.", "<na>", "nan", "-nan", "#n/a", "#n/a n/a", "#na", "#nv"}
)
_TYPOGRAPHY = str.maketrans("−–－．，’\u00a0\u202f\u2009", "---.,'   ")
_DATE = re.compile(r"\d{4}(-\d\d|[-/ ]?[QMW]\d)|\d+[-/.]\d+[-/.]\d|\d+:\d\d|\d+[- ]\w{3,9}[- ]\d\d")


def _grammar(mark: str, grouped: str) -> re.Pattern[str]:
    return re.compile(rf"[-+]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?")


# Digits are grouped in threes, or as in India: 12,34,567.
_GRAMMARS = {
    ".": _grammar(".", r"[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3}"),
    ",": _grammar(",", r"[1-9]\d{0,2}([. ']\d{3})+"),
}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def is_missing(cell: str) -> bool:
    return cell.translate(_TYPOGRAPHY).casefold() in _MISSING


def parse(cell: str, mark: str) -> float | None:
    """The value of `cell` with `mark` as its decimal mark: NaN if missing, None if unreadable."""
    cell = cell.translate(_TYPOGRAPHY)
    if _GRAMMARS[mark].fullmatch(cell):
        value = float(cell.translate(_TO_PYTHON[mark]))
        return value if math.isfinite(value) else None
    return math.nan if cell.casefold() in _MISSING else None


def marks_of(cell: str) -> list[str]:
    """The decimal marks under which `cell` can be read."""
    return [mark for mark in MARKS if parse(cell, mark) is not None]


def is_number(cell: str) -> bool:
    return not is_missing(cell) and bool(marks_of(cell))


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell)) and not is_number(cell)


def complaint(cell: str) -> str:
    """Why `cell` is not a number, and the mend."""
    if re.fullmatch(r"[-+]?(inf|infinity|∞|[\d.,]+e\+?\d{3,})", cell.casefold()):
        return "is infinite. Correct it, or write NA for a missing value."
    if cell.startswith("#"):
        return "is a spreadsheet error. Correct it, or write NA for a missing value."
    if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell):
        return "may be a negative number. Write it with a minus sign in front."
    if is_number(cell.strip("%$€£¥ ")):
        return "carries a unit. Save the column as plain numbers."
    return "is not a number. Correct it, or write NA for a missing value."
