"""The dates or other labels of a series' steps, kept as plain arrays so that they can be saved.

A record carries its labels beside its pytree, not in it. As leaves they could not pass through
`jit`; as static data each new date would compile again, and two results could not be stacked.
So JAX never sees them, and what it builds from a labelled record has no labels, never wrong ones.
"""

import contextlib
import datetime
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from smcjax._core.records import Record
from smcjax._core.types import Data

if TYPE_CHECKING:
    import pandas

AnyRecord = TypeVar("AnyRecord", bound=Record)

# A state keeps this many labels: enough to tell a calendar by, and few enough to stay small.
_RECENT = 32
# Float labels, such as months written as 2020.083, are even if their gaps agree to this share.
_EVEN = 0.02


class Labels(Record):
    """A pandas index, without pandas.

    Attributes:
        values: (T,). Times with a zone are in UTC, and periods are their ordinals. For an index
            of several levels, or for a panel's series, the `Labels` of each.
        kind: "plain", "date" (for `datetime.date`), "period", "levels" or "panel".
        name: The index's name.
        zone: Its time zone, as pandas spells it.
        frequency: Its frequency, likewise.
    """

    values: Data
    kind: str = "plain"
    name: str | int | None = None
    zone: str | None = None
    frequency: str | None = None

    def to_index(self) -> "pandas.Index":
        import pandas

        if self.kind == "levels":
            return pandas.MultiIndex.from_arrays([level.to_index() for level in self.values])
        values = self.values.astype(object) if self.kind == "date" else self.values
        if self.kind == "period":
            values = pandas.arrays.PeriodArray(values, dtype=pandas.PeriodDtype(self.frequency))
        index = pandas.Index(values, name=self.name)
        if self.zone is not None:
            index = index.tz_localize("UTC").tz_convert(self.zone)
        if self.frequency is not None and self.kind == "plain":
            with contextlib.suppress(ValueError):  # Joined pieces may have a gap between them.
                index = type(index)(index, freq=self.frequency)
        return index


def labels_of(record: object) -> Labels | None:
    """The labels of a record's steps, if it has any."""
    return getattr(record, "_labels", None)


def extent_of(record: object) -> str | None:
    """The phrase on the size of a result's data, if it has one."""
    return getattr(record, "_extent", None)


def labelled(record: AnyRecord, labels: Labels | None, extent: str | None = None) -> AnyRecord:
    """`record`, with `labels` for its steps, and with the `extent` of its data to print."""
    for name, value in (("_labels", labels), ("_extent", extent)):
        if value is not None:
            record = _copied(record)
            object.__setattr__(record, name, value)
    return record


def _copied(record: AnyRecord) -> AnyRecord:
    # `copy.copy` would compute the fields that `may_come_later`.
    other = object.__new__(type(record))
    vars(other).update(vars(record))
    for name in Record.__slots__:
        object.__setattr__(other, name, getattr(record, name, None))
    return other


def table_index(record: Record, index: Data = None) -> Data:
    """The index of a result's table: `index`, or else its labels, if it has any."""
    if index is not None:
        return index
    labels = labels_of(record)
    with contextlib.suppress(ImportError):  # The table itself says what to install.
        return None if labels is None else labels.to_index()
    return None


def from_index(index: "pandas.Index") -> Labels:
    """The labels of `index`. Any that are no numbers, dates or durations become text."""
    import pandas

    if isinstance(index, pandas.MultiIndex):
        levels = map(index.get_level_values, range(index.nlevels))
        return Labels(tuple(map(from_index, levels)), "levels")
    name = index.name if type(index.name) in (str, int, type(None)) else str(index.name)
    if isinstance(index, pandas.CategoricalIndex) or index.dtype == object:
        index = pandas.Index(list(index), tupleize_cols=False)
    if isinstance(index, pandas.PeriodIndex):
        return Labels(index.asi8, "period", name, frequency=index.freqstr)
    if isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        values = (index if zone is None else index.tz_convert(None)).to_numpy()
        return Labels(values, "plain", name, _zone_name(zone), _frequency_name(index))
    values = np.asarray(index)
    if values.dtype == object and all(type(value) is datetime.date for value in values):
        return Labels(values.astype("datetime64[D]"), "date", name)
    if values.dtype == object:
        values = np.array([str(value) for value in values], str)
    return Labels(values, "plain", name)


def _zone_name(zone: datetime.tzinfo | None) -> str | None:
    if zone is None:
        return None
    # dateutil, zoneinfo and pytz each keep the name in their own way.
    if repr(zone).startswith("tzfile('"):
        return "dateutil/" + repr(zone).split("'")[1].rpartition("zoneinfo/")[2]
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    return "UTC"


def _frequency_name(index: "pandas.Index") -> str | None:
    """None also for a frequency that its name does not tell in full, as one with holidays."""
    from pandas.tseries.frequencies import to_offset

    with contextlib.suppress(ValueError):
        if index.freq is not None and to_offset(index.freqstr) == index.freq:
            return str(index.freqstr)
    return None


def recent(labels: Labels | None, earlier: Labels | None = None) -> Labels | None:
    """What a filter's state keeps of `labels`, which follow the `earlier` ones."""
    if labels is None or labels.kind == "levels":
        return None
    values = labels.values[-_RECENT:].copy()
    if earlier is not None and _form(earlier) == _form(labels):
        values = np.concatenate([earlier.values, values])[-_RECENT:]
    return labels._replace(values=values)


def _form(labels: Labels) -> tuple[object, ...]:
    unit = labels.frequency if labels.kind == "period" else None
    return labels.kind, labels.values.dtype.kind, labels.zone, unit


def following(labels: Labels | None, count: int) -> Labels | None:
    """The `count` labels that come after `labels`, or None if they follow no rule."""
    if labels is None:
        return None
    rule = _following_dates if labels.values.dtype.kind == "M" else _following_numbers
    try:
        return rule(labels, count)
    except (ImportError, OverflowError, ValueError):  # Such as dates past pandas's last one
        return None


def _following_numbers(labels: Labels, count: int) -> Labels | None:
    values = labels.values
    if values.dtype.kind not in "iufm":
        return None
    values = values.astype(np.int64) if values.dtype.kind in "iu" else values
    if len(values) < 2:
        if labels.frequency is None:
            return None
        last = labels.to_index()
        return from_index(last.shift(1).append([last.shift(k) for k in range(2, count + 1)]))
    gaps = np.diff(values)
    is_float = values.dtype.kind == "f"
    step = (values[-1] - values[0]) / len(gaps) if is_float else gaps[0]
    if not (step and (np.allclose(gaps, step, _EVEN, 0) if is_float else (gaps == step).all())):
        return None
    return labels._replace(values=values[-1] + step * np.arange(1, count + 1))


def _following_dates(labels: Labels, count: int) -> Labels | None:
    import pandas

    dates = labels._replace(kind="plain").to_index()
    if not (dates.is_monotonic_increasing and dates.is_unique):
        return None
    step = labels.frequency or _calendar(dates)
    if step is None:
        return None
    ahead = from_index(pandas.date_range(dates[-1], periods=count + 1, freq=step)[1:])
    values = ahead.values.astype("datetime64[D]") if labels.kind == "date" else ahead.values
    return labels._replace(values=values)


def _calendar(dates: "pandas.DatetimeIndex") -> "pandas.DateOffset | str | None":
    """The step of `dates`, as pandas takes it, or None."""
    import pandas

    if len(dates) < 3:
        return None
    months, clock = np.diff(12 * dates.year + dates.month), set(dates.time)
    if len(clock) == len(set(dates.day)) == len(set(months)) == 1 and 1 < dates.day[0] <= 28:
        return pandas.DateOffset(months=int(months[0]))
    if (inferred := pandas.DatetimeIndex(dates, freq="infer").freq) is not None:
        return inferred
    # Trading days: weekdays, less holidays that nothing here can foresee.
    days = np.diff(dates.tz_localize(None).to_numpy().astype("datetime64[D]")).astype(int)
    is_trading = len(clock) == 1 and (dates.day_of_week < 5).all() and np.median(days) == 1
    return "B" if is_trading and len(dates) > 5 else None


def first_difference(one: "pandas.Index", other: "pandas.Index") -> int | None:
    """The first position at which two indexes differ. Equal times agree, in any zones."""
    if one.dtype == other.dtype and one.equals(other):
        return None
    one, other = (
        labels._replace(kind="plain").to_index() if labels.kind == "date" else index
        for index, labels in ((one, from_index(one)), (other, from_index(other)))
    )
    for position, (a, b) in enumerate(zip(one, other, strict=False)):
        if repr(a) != repr(b) and not np.array_equal(a, b):  # The text makes NaT agree with NaT.
            return position
    return None
