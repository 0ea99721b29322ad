"""The times of a file's rows: where they are not consecutive, their order, and the next ones."""

import calendar
import collections
import contextlib
import datetime
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from smcjax._core.calendar import times_after

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_CLOCK = re.compile(r"[T\s,]*(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?.*", re.IGNORECASE)
_PERIOD = re.compile(r"(\d{4})[-/ ]?([QMW])(\d\d?)|([QMW])(\d\d?)[-/ ](\d{4})")
# The orders of year, month and day that people write.
_ORDERS = "ymd", "dmy", "mdy", "ym", "my"
# Times are evenly spaced if at least this share of their steps is of one length.
_EVEN = 0.5
# Gaps in working days are taken for holidays only if there are at least this many.
_FEWEST_HOLIDAYS = 2
# Holidays take out at most this share of the working days.
_HOLIDAY_SHARE = 0.07
# A holiday makes a step of at most this many working days.
_LONGEST_HOLIDAY = 3
# The steps of a calendar differ by at most this much.
_MOST_UNEVEN = np.timedelta64(4, "D")


def order_notes(rows: Sequence[int], labels: Sequence[str]) -> list[str]:
    """A note on the first of the `rows` whose time is out of order or comes after a gap.

    Dates that can be read in two ways get one only if neither reading is in order.
    """
    faults = [_first_odd_date(times) for times in _readings(labels)]
    if not faults and all(map(str.isdecimal, labels)):
        faults = [_first_odd_count(labels)]
    if not faults or None in faults:
        return []
    at = max(fault or 0 for fault in faults)
    return [
        f"row {rows[at + 1]} has the time {labels[at + 1]} after {labels[at]}. Rows are taken as "
        "consecutive steps: put the oldest first, and give a missing time a row with NA."
    ]


def _first(flags: np.ndarray) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def _first_odd_count(labels: Sequence[str]) -> int | None:
    steps = np.diff([float(label) for label in labels])
    # Months and days of the week count up and wrap, and long numbers may be codes.
    counts = len(steps) and (steps > 0).all() and np.median(steps) == 1 and len(labels[0]) < 6
    return _first(steps != 1) if counts or (steps < 0).all() else None


def _readings(labels: Sequence[str]) -> Iterator[list[datetime.datetime]]:
    """The times under each order of the date's parts that suits all the labels."""
    with contextlib.suppress(ValueError, OverflowError):
        times = list(map(datetime.datetime.fromisoformat, labels))
        # A change to summer time is no gap in times that state their zone, nor in local dates.
        if len({time.time() for time in times}) > 1:
            times = [time - (time.utcoffset() or datetime.timedelta()) for time in times]
        yield [time.replace(tzinfo=None) for time in times]
        return
    for order in _ORDERS:
        with contextlib.suppress(ValueError, OverflowError):
            yield [_read(label, order) for label in labels]


def _read(label: str, order: str) -> datetime.datetime:
    """Raises `ValueError` unless `label` is a date with its parts in that order."""
    if period := _PERIOD.fullmatch(label):
        year, kind, number = period.group(1, 2, 3) if period[1] else period.group(6, 4, 5)
        if kind == "W":
            return datetime.datetime.fromisocalendar(int(year), int(number), 1)
        return datetime.datetime(int(year), int(number) * (3 if kind == "Q" else 1), 1)
    clock = _CLOCK.search(label)
    words = re.findall(r"\d+|[^\W\d]{3,}", (label[: clock.start()] if clock else label).casefold())
    parts = dict(zip(order, (w for w in words if w.isdecimal() or w[:3] in _MONTHS), strict=True))
    year, month = parts["y"], parts["m"]
    # Two digits are a year only at the end, and with a day or a month's name before them.
    short = len(year) == 2 and order[-1] == "y" and ("d" in parts or not month.isdecimal())
    if len(year) != 4 and not short:
        raise ValueError(label)
    date = datetime.datetime(
        datetime.datetime.strptime(year, "%y").year if short else int(year),
        int(month) if month.isdecimal() else _MONTHS.index(month[:3]) + 1,
        int(parts.get("d", 1)),
    )
    if not clock:
        return date
    hours = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    return date + datetime.timedelta(0, 3600 * hours + 60 * int(clock[2]) + float(clock[3] or 0))


def _first_odd_date(times: list[datetime.datetime]) -> int | None:
    """The place of the first step that goes back, or that skips what the other steps do not."""
    steps = np.array([(b - a).total_seconds() for a, b in itertools.pairwise(times)])
    if not len(steps) or (steps <= 0).any():
        return _first(steps <= 0)
    days = np.array(times, "datetime64[D]")
    months = np.diff(days.astype("datetime64[M]")).astype(int)
    working_days = np.busday_count(days[:-1], days[1:])
    if months.all() and steps.min() >= datetime.timedelta(days=25).total_seconds():
        # Steps of four weeks may skip no month either.
        steps = steps if len(set(steps)) == 1 else months
    elif working_days.all() and np.is_busday(days).all() and np.median(working_days) == 1:
        short = (working_days > 1) & (working_days <= _LONGEST_HOLIDAY)
        holidays = _FEWEST_HOLIDAYS <= short.sum() <= _HOLIDAY_SHARE * len(steps) + 1
        return _first((working_days > 1) & ~(short & holidays))
    ((usual, count),) = collections.Counter(steps).most_common(1)
    odd = (steps >= 2 * usual) & ~_recurs(times, steps)
    return _first(odd) if count >= _EVEN * len(steps) else None


def _recurs(times: list[datetime.datetime], steps: np.ndarray) -> np.ndarray:
    """The steps that mostly follow their time of day or of the week, as nights and weekends do."""
    found = np.zeros(len(steps), bool)
    clocks = [time.time() for time in times[:-1]]
    weekly = [(time.weekday(), time.time()) for time in times[:-1]]
    for slots in (clocks, weekly):
        totals = collections.Counter(slots)
        alike = collections.Counter(pairs := list(zip(slots, steps, strict=True)))
        found |= [alike[pair] > max(totals[pair[0]] / 2, 1) for pair in pairs]
    fridays = np.array([time.weekday() == calendar.FRIDAY for time in times[:-1]])
    mondays = np.array([time.weekday() == calendar.MONDAY for time in times[1:]])
    closed = all(time.weekday() < calendar.SATURDAY for time in times)
    return found | (
        closed & fridays & mondays & (steps < datetime.timedelta(days=4).total_seconds())
    )


def as_times(labels: Sequence[str]) -> np.ndarray | None:
    """Numbers or dates to sort `labels` by, or None if their order is not plain."""
    for kind in (int, float):
        with contextlib.suppress(ValueError, OverflowError):
            return np.array([kind(label) for label in labels])
    readings = [
        np.array([t.replace(tzinfo=None) for t in each], "datetime64[s]")
        for each in _readings(labels)
    ]
    orders = {each.argsort(kind="stable").tobytes() for each in readings}
    return readings[0] if len(orders) == 1 else None


def labels_after(labels: Sequence[str], horizon: int) -> list[str] | None:
    """The next `horizon` labels, or None unless `labels` are times that rise evenly."""
    with contextlib.suppress(ValueError):
        numbers = np.array([float(label) for label in labels])
        places = max(len(label.partition(".")[2]) for label in labels)
        # Months may be written as rounded parts of a year.
        step, slack = np.ptp(numbers) / max(len(labels) - 1, 1), 10.0**-places * bool(places)
        if len(labels) > 1 and step > slack and (abs(np.diff(numbers) - step) <= slack).all():
            return [f"{numbers[-1] + step * k:.{places}f}" for k in range(1, horizon + 1)]
    readings = [each for each in _readings(labels) if _first_odd_date(each) is None]
    if len(labels) < 2 or not readings:
        return None
    if any(each[-2:] != readings[0][-2:] for each in readings):
        # The first days of months also read as the first days of each January.
        readings = [
            each
            for each in readings
            if np.ptp(np.diff(np.array(each, "datetime64[s]"))) <= _MOST_UNEVEN
        ]
    if len({each[-1] for each in readings}) != 1:
        return None
    if re.search(r":\d\d(\.\d+)?\s*(Z|[-+]\d\d(:?\d\d)?)$", labels[-1]):
        return None  # Its offset may change ahead, and the file does not name the zone.
    times = times_after(np.array(readings[0], "datetime64[s]"), horizon)
    return [_written_like(labels[-1], readings[0], time) for time in times.tolist()]


def _written_like(label: str, past: list[datetime.datetime], time: datetime.datetime) -> str:
    """`time` as a period if `label` is one, and else in ISO 8601, with only the parts it needs."""
    if period := _PERIOD.fullmatch(label):
        year, week, _ = time.isocalendar()
        forms = {"Q": f"{time.year}Q{time.month // 3}", "M": f"{time:%YM%m}"}
        return forms.get(period[2] or period[4], f"{year}-W{week:02}")
    if any(each.time() != datetime.time() for each in past):
        return time.isoformat(" ")
    return f"{time:%Y-%m}" if len(re.findall(r"\d+|[^\W\d]+", label)) == 2 else f"{time:%Y-%m-%d}"
