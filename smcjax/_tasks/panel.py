"""A task on each series of a panel, and the result that holds them all."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.jit import jit
from smcjax._core.labels import labelled, labels_of, recent
from smcjax._core.records import Record, dataframe, static_field
from smcjax._core.trees import PyTree, index, is_traced
from smcjax._core.types import DataFrame, Key, Params, Scalar
from smcjax._core.warnings import warn
from smcjax._likelihood.members import Members
from smcjax._model.data import Series
from smcjax._model.model import Model
from smcjax._model.panel import (
    extent_of,
    labels_by_series,
    lengths_of,
    named_series,
    position_of,
)
from smcjax._numerics.weights import accurate_sum
from smcjax.filters._collapse import Collapse, collapse_advice
from smcjax.filters._method import Method

_WITHOUT_TIME = ("log_likelihood", "status", "failed_at", "state", "quantile_levels")
_ZERO_PAST_THE_END = ("log_likelihood_increments", "ess", "resampled")


class PanelResult(Record):
    """What `filter`, `smooth` or `predict` found for S series, of at most T steps.

    Attributes:
        log_likelihood: That of the whole panel: the sum over its series.
        stacked: The task's result for one series, with a leading axis (S,) on every field. Past
            the end of a series its increments are 0, and its means, variances and quantiles repeat
            the last.
        lengths: The number of steps in each series, or in its forecast.
        names: Those of the series, if they were given any.
    """

    log_likelihood: Scalar
    stacked: Any
    lengths: tuple[int, ...] = static_field()
    names: tuple[Hashable, ...] | None = static_field(default=None)

    @property
    def mean(self) -> PyTree:
        """That of the state, with the leading axes (S, T)."""
        return self.stacked.mean

    @property
    def variance(self) -> PyTree:
        """That of each element of the state, likewise."""
        return self.stacked.variance

    def series(self, number: int | Hashable) -> Any:
        """The result for one series, cut to its length. An integer is a position, not a name."""
        number = position_of(self.names, len(self.lengths), number)
        one = index(self.stacked, number)
        one = one._replace(**index(_timed(one), slice(self.lengths[number])))
        labels = None if (every := labels_of(self)) is None else every.values[number]
        if hasattr(one, "state"):
            one = one._replace(state=labelled(one.state, recent(labels)))
        return labelled(one, labels)

    def to_dataframe(self) -> DataFrame:
        """A pandas DataFrame with a row for each series. `series(i)` has one for each step.

        A forecast's has a row for each series and step ahead.
        """
        if _is_forecast(self.stacked):
            tables = [self.series(k).to_dataframe() for k in range(len(self.lengths))]
            import pandas

            return pandas.concat(tables, keys=self.names or range(len(tables)), names=["series"])
        names = "log_likelihood", "status", "failed_at"
        table = {name: np.asarray(getattr(self.stacked, name)) for name in names}
        return dataframe({"length": self.lengths, **table}, self.names)


def _timed(result: Record) -> dict[str, PyTree]:
    # The paths of a forecast keep their weights from step to step.
    others = _WITHOUT_TIME + ("log_weights",) * _is_forecast(result)
    return {name: part for name, part in vars(result).items() if name not in others}


def _is_forecast(result: Record) -> bool:
    return hasattr(result, "observations")


@jit
def on_each_series(
    task: Callable[..., tuple[Record | None, PyTree]],
    key: Key,
    model: Model,
    params: Params,
    members: Members,
    method: Method,
    *rest: PyTree,
    **options: object,
) -> tuple[Scalar, Any, Any]:
    """Stacks the two results of `task(key, model, params, series, method, ...)` on each series.

    The first has a row for each step, or is None. The second has none, and holds the
    `log_likelihood`, whose sum is returned before both.
    """
    longest = int(lengths_of(members.panel).max())

    def of_series(key: Key, params: Params, series: Series, *rest: PyTree) -> PyTree:
        result, summary = task(key, model, params, series, method, *rest, **options)

        def padded(name: str, part: PyTree) -> PyTree:
            mode, extra = (
                "constant" if name in _ZERO_PAST_THE_END else "edge",
                longest - len(series),
            )
            return jax.tree.map(
                lambda a: jnp.pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1), mode), part
            )

        if result is not None and len(series) < longest:
            result = result._replace(
                **{name: padded(name, a) for name, a in _timed(result).items()}
            )
        return result, summary

    stacked, summary = members.in_order(members.run(of_series, key, model, params, method, *rest))
    total = accurate_sum(summary.log_likelihood)
    return jnp.where(total == -jnp.inf, -jnp.inf, total), stacked, summary


def panel_result(members: Members, total: Scalar, stacked: Record) -> PanelResult:
    panel = members.panel
    result = PanelResult(total, stacked, panel.lengths, members.names)
    return labelled(result, labels_by_series(panel), extent_of(panel))


def report_series(
    members: Members, params: Params, summary: Any, explain: Callable[[Any, Params, Series], None]
) -> None:
    """Outside a JAX transformation, names the series that failed or collapsed.

    `explain(summary, params, series)` then warns of the first that failed.
    """
    if is_traced((summary, params, members)):
        return
    summary = jax.device_get(summary)
    collapse: Collapse = summary.collapse
    if (failed := np.flatnonzero(summary.status)).size:
        warn(f"The run failed on {named_series(members.names, failed)}. The first one follows.")
        explain(index(summary, failed[0]), *members.member(params, int(failed[0])))
    elif (lost := np.flatnonzero(collapse.happened)).size:
        warn(f"In {named_series(members.names, lost)}: {collapse_advice(index(collapse, lost[0]))}")
