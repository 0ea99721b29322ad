"""States with credible bands, over the data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from smcjax._core.records import columns
from smcjax._core.trees import PyTree
from smcjax._core.types import Data
from smcjax._model.data import as_series
from smcjax._tasks.filter import FilterResult, start_time
from smcjax._tasks.forecast import ForecastResult
from smcjax.estimation._bayes.posterior import SequentialPosterior
from smcjax.plot._panels import (
    Parts,
    Where,
    check_result,
    check_single,
    choose_parts,
    legend,
    panels,
    returned,
)
from smcjax.plot._time import Time, continued, time_axis
from smcjax.smoothers._base import SmoothResult

_KINDS = {
    FilterResult: "filtered",
    SequentialPosterior: "filtered",
    SmoothResult: "smoothed",
    ForecastResult: "forecast",
}
_NORMAL_975 = 1.959964


def states(
    result: FilterResult | SmoothResult | ForecastResult | SequentialPosterior,
    *,
    ys: Data = None,
    index: Data = None,
    parts: Parts = None,
    observations: bool = False,
    transform: Callable[[np.ndarray], ArrayLike] | None = None,
    label: str | None = None,
    color: object = None,
    ax: Where = None,
) -> Any:
    """Draws the mean of each element of the state against time, with a credible band.

    If the result has two or more `quantiles`, a band lies between the outermost pair, another
    between the next pair, and so on. The legend gives their levels. Otherwise the band is the
    normal one of 95%.

    Args:
        result: That of `filter`, `smooth`, `predict`, `forecast`, `liu_west` or `filter_bank`.
        ys: Data to draw as dots, with a row for each step. A forecast is drawn after them. With
            one panel all columns go on it, and with several the k-th goes on the k-th.
        index: The time of each of the result's steps. By default the pandas index of `ys` or
            of the result's own data, which is continued for a forecast; or else the step's number.
        parts: The elements to draw, a panel for each: names such as "velocity" or "signal[0]",
            or positions. By default all.
        observations: Whether to draw a forecast's observations in place of its states.
        transform: A monotone function to put the mean and the bands through, such as `numpy.exp`.
        label: The line's name in the legend, which then does not name the bands.
        color: Its colour. By default the axes' next.
        ax: The axes to draw on, one for each panel. By default those of a new figure.

    Returns:
        The `Axes`, or an array of them for several panels.
    """
    check_result("states", result, tuple(_KINDS), "filter, smooth or forecast")
    ahead = isinstance(result, ForecastResult)
    check_single("states", *((result.log_weights, 1) if ahead else (result.status, 0)))  # type: ignore
    prefix, symbol = ("observation_", "y") if observations else ("", "x")
    if getattr(result, prefix + "mean", None) is None:
        raise ValueError(
            "observations=True needs a forecast, of a model whose observations can be drawn."
        )
    means, variances, quantiles = (
        _elements(symbol, getattr(result, prefix + field, None), axes)
        for field, axes in (("mean", 1), ("variance", 1), ("quantiles", 2))
    )
    names = choose_parts(list(means), parts)
    data = [] if ys is None else list(columns("", as_series(ys, task="plot.states").ys).values())
    if len(data) > len(names) > 1:
        raise ValueError(
            f"ys has {len(data)} columns, for {len(names)} panels. Pass only the columns to draw."
        )
    time, data_time = _times(result, len(means[names[0]]), ys, data, index)

    axes = panels(ax, len(names))
    kind = next(word for kind, word in _KINDS.items() if isinstance(result, kind))
    change, levels = transform or np.asarray, getattr(result, "quantile_levels", None)
    for number, (panel, name) in enumerate(zip(axes, names, strict=True)):
        for column in data if len(axes) == 1 else data[number : number + 1]:
            size = 4 if len(column) < 300 else 2
            panel.plot(data_time.values, column, ".", color="0.45", markersize=size, label="data")
        style = {"color": color, "label": kind if label is None else label, "linewidth": 1.3}
        (line,) = panel.plot(time.values, change(means[name]), zorder=3, **style)
        for low, high, span in _bands(means[name], variances[name], quantiles.get(name), levels):
            shade = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
            shade["label"] = span if label is None else None
            panel.fill_between(time.values, change(low), change(high), **shade)
        if transform is None:
            panel.set_ylabel(name)
    time.describe(axes[-1])
    legend(axes[0])
    return returned(axes)


def _elements(symbol: str, tree: PyTree, leading_axes: int) -> dict[str, np.ndarray]:
    """A column for each element. An array that has no name of its own is called `symbol`."""
    return {
        symbol + name if name[:1] in ("", "[") else name: column.astype(float)
        for name, column in columns("", tree, leading_axes).items()
    }


def _times(
    result: object, length: int, ys: Data, data: list[np.ndarray], index: Data
) -> tuple[Time, Time]:
    """The times of the result's rows, and those of the data."""
    if not isinstance(result, ForecastResult):
        if data and len(data[0]) != length:
            raise ValueError(f"ys has {len(data[0])} rows, but the result has {length} steps.")
        time = time_axis(result, length, ys, index, start_time(result, length))
        return time, time
    first = None if result.steps is None else int(result.steps[0])
    own = time_axis(result, length, index=index, first=first or 0)
    if not data:
        is_placed = index is not None or first is not None
        time = own if is_placed else Time(np.arange(1, length + 1), "steps ahead")
        return time, time
    # Data without labels end where the forecast begins.
    past = time_axis(None, len(data[0]), ys, first=max((first or 0) - len(data[0]), 0))
    own_dates, past_dates = (time.values.dtype.kind == "M" for time in (own, past))
    if index is not None and own_dates != past_dates:
        raise ValueError("index and the index of ys must both hold dates, or both numbers.")
    if index is not None or (own_dates and past_dates):
        return own, past
    return continued(past, length), past


def _bands(
    mean: np.ndarray, variance: np.ndarray, quantiles: np.ndarray | None, levels: Data
) -> list[tuple[np.ndarray, np.ndarray, str | None]]:
    """The edges of each band, and its name if its levels are known."""
    if quantiles is None or quantiles.shape[1] < 2:
        half = _NORMAL_975 * np.sqrt(variance.clip(0))
        return [(mean - half, mean + half, None)]
    # The levels may have been given in any order.
    ordered = np.sort(quantiles, axis=1).T
    shares = [] if levels is None else [f"{100 * level:g}%" for level in np.sort(levels)]
    return [
        (ordered[k], ordered[-1 - k], f"{shares[k]} to {shares[-1 - k]}" if shares else None)
        for k in range(len(ordered) // 2)
    ]
