"""The times that follow those of a series, without pandas."""

import numpy as np

_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
# Every month has at least so many days.
_SHORTEST_MONTH = 28


def times_after(values: np.ndarray, horizon: int) -> np.ndarray:
    """The next `horizon` numbers or datetime64 values, by the calendar or else the typical step."""
    ahead = np.arange(1, horizon + 1)
    if values.dtype.kind != "M":
        return values[-1] + (np.median(np.diff(values)) if len(values) > 1 else 1) * ahead
    step = np.sort(np.diff(values))[(len(values) - 1) // 2]
    days, months = values.astype("datetime64[D]"), values.astype("datetime64[M]")
    clock = values[-1] - days[-1]
    if step == _DAY and len(values) > 5 and np.is_busday(days).all():
        return np.busday_offset(days[-1], ahead) + clock
    if step >= _SHORTEST_MONTH * _DAY and np.diff(months).all():
        future = months[-1] + np.diff(months).min() * ahead
        if ((days + _DAY).astype("datetime64[M]") > months).all():
            return (future + _MONTH).astype("datetime64[D]") - _DAY + clock
        places = days - months.astype("datetime64[D]")
        if (places == places[0]).all() and places[0] < _SHORTEST_MONTH * _DAY:
            return future.astype("datetime64[D]") + places[0] + clock
    return values[-1] + step * ahead
