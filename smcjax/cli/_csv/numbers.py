"""What a cell holds: a number under one of two decimal marks, a missing value, a date or a unit."""

import math
import re

MARKS = {".": "point", ",": "comma"}
_MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "—", "?", "\\n", "missing", "nil", "none", "null"}
    | {"na", "n/a", "n.a.", "<na>", "nan", "-nan", "#n/a", "#n/a n/a", "#na", "#nv"}
)
_TYPOGRAPHY = str.maketrans("−–－．，’\u00a0\u202f\u2009", "---.,'   ")
_DATE = re.compile(
    r"\d{4}(-\d\d|[-/ ]?[QMW]\d)|\d+[-/.]\d+[-/.]\d|\d+:\d\d|\d+[- ]\w{3,9}[- ]\d\d"
    r"|(?i:(\w+,? )?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
    r"[- ](\w{1,4},? )?\d{4})"
)

# Unicode's currency signs, as in US$ too, and the common codes and abbreviations.
_CURRENCY = (
    r"[A-Z]{0,3}[$¢-¥֏؋৳฿៛\u20a0-\u20c0﷼＄￠￡￥￦]|kr\.?|Fr\.|Rs\.?|Rp|zł|Kč|Ft|руб\.?|円|元|원"
    r"|USD|EUR|GBP|JPY|CNY|CHF|CAD|AUD|NZD|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|BRL|MXN|ZAR"
)
# $000 is no amount, but the heading of a column in thousands.
_AMOUNT = re.compile(rf"([-+]?) ?({_CURRENCY}) ?(?!000$)(.*\d\.?)|(.*\d) ?({_CURRENCY})")
_SPOILT = re.compile(
    r"[-+]?(inf|infinity|∞)|#[a-z/0]+[!?]|#{3,}|\(\d+[.,]\d+\)|[\d.,]+[-*%]"
    r"|([<>~≈≤≥]=?|about|approx\.?|ca\.?) ?-?[\d.,]+"
)
_UNIT_WORD = re.compile(
    r"[kMGTcdhmµμun]?(m|g|s|l|L|t|W|Wh|J|V|A|Pa|Hz|N|K|B|mol|bar)|[CFh]|dB|pp[mb]|ha|ft|in|lbs?|oz"
    r"|(?i:deg(rees?)?[CF]?|celsius|min|sec|hr|yr|bbl|cfs|mph|psi|rpm|pct|bps?|mn|bn|no|per|of|log"
    r"|(second|minute|hour|day|week|month|year|unit|count|number|case|person|point|percent|dollar"
    r"|euro|pound|thousand|million|billion|tonne|ton|barrel|metre|meter|litre|liter|gram)s?"
    r"|people|index|ratio|cubic|square|unitless|dimensionless|utc|[ymdhs]{2,})"
)


def _grammar(mark: str, grouped: str) -> re.Pattern[str]:
    return re.compile(rf"[-+]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?")


# Digits are grouped in threes, or as in India: 12,34,567.
_GRAMMARS = {
    ".": _grammar(".", r"[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3}"),
    ",": _grammar(",", r"[1-9]\d{0,2}([. ']\d{3})+"),
}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def _plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_TYPOGRAPHY)


def _split_amount(cell: str) -> tuple[str, str]:
    if not cell.strip("0123456789.,-") or not (found := _AMOUNT.fullmatch(cell)):
        return cell, ""
    return (found[1] + found[3], found[2]) if found[2] else (found[4], found[5])


def currency_of(cell: str) -> str:
    """The currency sign before or after a number, which `parse` passes over. Else ""."""
    return _split_amount(_plain(cell))[1]


def is_missing(cell: str) -> bool:
    return _plain(cell).casefold() in _MISSING


def parse(cell: str, mark: str) -> float | None:
    """The value of `cell` with `mark` as its decimal mark: NaN if missing, None if unreadable."""
    cell = _plain(cell)
    number = _split_amount(cell)[0]
    if _GRAMMARS[mark].fullmatch(number):
        value = float(number.translate(_TO_PYTHON[mark]))
        return value if math.isfinite(value) else None
    return math.nan if cell.casefold() in _MISSING else None


def marks_of(cell: str) -> list[str]:
    """The decimal marks under which `cell` can be read."""
    return [mark for mark in MARKS if parse(cell, mark) is not None]


def is_number(cell: str) -> bool:
    return not is_missing(cell) and bool(marks_of(cell))


def is_date(cell: str) -> bool:
    return bool(_DATE.match(cell)) and not is_number(cell)


def is_spoilt(cell: str) -> bool:
    """Whether `cell` is a value gone wrong, such as inf, #DIV/0!, <0.1 or (3.2), and so no name."""
    return bool(_SPOILT.fullmatch(cell.casefold()))


def is_unit(cell: str) -> bool:
    """Whether `cell` reads as a unit, such as m3/s, [kg], % or 1000 USD, or as yyyy-mm-dd."""
    if is_missing(cell) or is_date(cell) or (is_number(cell) and not currency_of(cell)):
        return False
    if re.fullmatch(r"[(\[]([^\d.,+-].*|-|10.*[^\d.,].*)[)\]]", cell):
        return not is_number(cell[1:-1])
    # A leading number other than a power of ten makes it a measurement: 12 kg.
    rest = re.sub(r"^(10(\^|\*\*)-?\d+|1,?000[,0]*|1(?=/))|'?000s?$", "", cell)
    signs = re.sub(rf"{_CURRENCY}|[%‰°]", " unit ", rest)
    words = re.findall(r"[^\W\d_⁰¹²³⁴⁵⁶⁷⁸⁹]+", signs)
    has_value = re.search(r"(^|[\s<>~=#(])[-+.]?\d", signs)
    return bool(words) and not has_value and all(map(_UNIT_WORD.fullmatch, words))


def complaint(cell: str) -> str:
    """Why `cell` is not a number, and what to do."""
    if re.fullmatch(r"[-+]?(inf|infinity|∞|[\d.,]+e\+?\d{3,})", cell.casefold()):
        return "is infinite. Correct it, or write NA for a missing value."
    if cell.startswith("#"):
        return "is a spreadsheet error. Correct it, or write NA for a missing value."
    bare = re.sub(rf"{_CURRENCY}|\s", "", cell)
    if bare == "-":
        return "may be a spreadsheet's way to show zero. Write 0, or NA for a missing value."
    if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", bare):
        return "may be a negative number. Write it with a minus sign in front."
    if is_number(bare.strip("%")):
        return "carries a unit. Save the column as plain numbers."
    return "is not a number. Correct it, or write NA for a missing value."
