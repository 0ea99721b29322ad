"""Panels: many series of unequal length under one model."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.checks import listed
from smcjax._core.jit import jit
from smcjax._core.labels import Labels, labelled, labels_of, recent
from smcjax._core.records import Record, dataframe, static_field
from smcjax._core.trees import PyTree, index, is_traced
from smcjax._core.types import Data, DataFrame, Index, Key, Params, Scalar
from smcjax._core.warnings import warn
from smcjax._likelihood.padding import Panel, as_panel
from smcjax._likelihood.spread import Layout, layout_of, spread
from smcjax._likelihood.varying import Varying, with_names
from smcjax._model.data import Series, extent, shared_labels
from smcjax._model.model import Model
from smcjax._numerics import prng
from smcjax._numerics.weights import accurate_sum
from smcjax._plan.defaults import Need, method_for
from smcjax._tasks.arguments import check_call
from smcjax._tasks.filter import FilterResult, _filter, as_levels
from smcjax.filters._collapse import collapse_advice, find_collapse
from smcjax.filters._method import Method
from smcjax.filters._scan import report

_WITHOUT_TIME = ("log_likelihood", "status", "failed_at", "state", "quantile_levels")


class PanelResult(Record):
    """What `filter_panel` found for S series, the longest of which has T steps.

    Attributes:
        log_likelihood: That of the whole panel: the sum over its series.
        stacked: A `FilterResult` with a leading axis (S,) on every field. Past the end of a series
            its increments are 0, and its means, variances and quantiles repeat the last.
        lengths: The number of steps in each series.
    """

    log_likelihood: Scalar
    stacked: FilterResult
    lengths: tuple[int, ...] = static_field()

    def series(self, number: int) -> FilterResult:
        """The result for one series, cut to its own length."""
        if not -len(self.lengths) <= number < len(self.lengths):
            raise IndexError(f"There is no series {number} in a panel of {len(self.lengths)}.")
        one = index(self.stacked, number)
        timed = {name: part for name, part in vars(one).items() if name not in _WITHOUT_TIME}
        one = one._replace(**index(timed, slice(self.lengths[number])))
        labels = None if (every := labels_of(self)) is None else every.values[number]
        return labelled(one._replace(state=labelled(one.state, recent(labels))), labels)

    def to_dataframe(self) -> DataFrame:
        """A pandas DataFrame with a row for each series. `series(i)` has one for each step."""
        names = "log_likelihood", "status", "failed_at"
        table = {name: np.asarray(getattr(self.stacked, name)) for name in names}
        return dataframe({"length": self.lengths, **table})


def filter_panel(
    key: Key,
    model: Model,
    params: Params,
    ys: Sequence[Data],
    method: Method | None = None,
    *,
    per_series: PyTree = None,
    inputs: Sequence[Data] | None = None,
    mask: Sequence[Data] | None = None,
    quantiles: Sequence[float] | None = None,
    devices: Sequence[jax.Device] | None = None,
    memory: float | str | None = None,
) -> PanelResult:
    """Filters S independent series of any lengths. The results are differentiable.

    Series i gets what `filter` gives it alone with the key `jax.random.fold_in(key, i)`.

    Args:
        key: A JAX key.
        model: The model of every series.
        params: Its parameters.
        ys: A list of series, each as for `filter`; or an array (S, T, ...).
        method: How to filter each series. By default as for `filter`.
        per_series: The names of the parameters that have a row for each series, or a pytree prefix
            of `params` with True for them. The model sees one row. All others are shared.
        inputs: A list with the inputs of each series.
        mask: A list with the mask of each series, or None for a series without one.
        quantiles: Levels (Q,) from 0 to 1, at which to report each element of the state.
        devices: Those to spread the series over. By default all, in all processes.
        memory: What the series in progress may take on a device, as for `replicate`.

    Returns:
        A `PanelResult`.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> out = smc.batch.filter_panel(key, model, params, [ys[:28], ys[28:]], smc.Kalman())
        >>> out.lengths, out.series(0).mean.shape
        ((28, 72), (28,))
    """
    check_call("filter_panel", key, model, method)
    panel = as_panel(ys, inputs, mask)
    lengths = tuple(np.asarray(panel.lengths).tolist())
    varying = with_names(per_series, params, len(lengths))
    method = method_for(Need.FILTERING, method, model, varying.row(0), index(panel.series, 0))
    layout = layout_of(devices, memory)
    total, stacked = _filter_panel(key, model, varying, panel, method, as_levels(quantiles), layout)
    if not is_traced(stacked) and (failed := np.flatnonzero(np.asarray(stacked.status))).size:
        numbers = listed(failed.tolist())
        warn(f"The filter failed on the series numbered [{numbers}]. The first one follows.")
        first = int(failed[0])
        report(index(stacked, first), model, varying.row(first), index(panel.series, first))
    result = PanelResult(total, stacked, lengths)
    if not is_traced(stacked) and not failed.size:
        _warn_of_collapse(result)
    labels = [shared_labels(ys=each) for each in ys] if isinstance(ys, list | tuple) else []
    every = Labels(tuple(labels), "panel") if any(labels) else None
    return labelled(result, every, extent(panel.series, lengths))


def _warn_of_collapse(result: PanelResult) -> None:
    size = np.shape(getattr(result.stacked.state, "log_weights", ()))[-1]
    ess = np.asarray(result.stacked.ess)
    found = [
        find_collapse(row[:end], np.arange(end), size)
        for row, end in zip(ess, result.lengths, strict=True)
    ]
    if numbers := [number for number, collapse in enumerate(found) if collapse.happened]:
        warn(f"In the series numbered [{listed(numbers)}]: {collapse_advice(found[numbers[0]])}")


@jit
def _filter_panel(
    key: Key,
    model: Model,
    varying: Varying,
    panel: Panel,
    method: Method,
    levels: Float[Array, " Q"] | None,
    layout: Layout,
) -> tuple[Scalar, FilterResult]:
    def arguments(
        number: Index, varying: Varying, panel: Panel
    ) -> tuple[Key, Model, Params, Series, Method]:
        own_key = prng.fold_in(key, number)
        return own_key, model, varying.row(number), panel.padded(number), method

    def run(*which: PyTree) -> FilterResult:
        return _filter(*arguments(*which), None, levels, summary=None, store_particles=False)

    stacked = spread(run, len(panel.lengths), layout, arguments(0, varying, panel), varying, panel)
    return accurate_sum(stacked.log_likelihood), stacked
