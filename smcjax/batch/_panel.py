"""`filter` on a panel, with a choice of devices."""

from collections.abc import Sequence

import jax

from smcjax._core.trees import PyTree
from smcjax._core.types import Data, Key, Params
from smcjax._model.model import Model
from smcjax._model.panel import Panel
from smcjax._plan.defaults import Need
from smcjax._tasks.arguments import prepare_panel
from smcjax._tasks.filter import as_levels, filter_members
from smcjax._tasks.panel import PanelResult
from smcjax.filters._method import Method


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
    """`filter` on `Panel(ys, inputs, mask, per_series)`, with a choice of devices and memory.

    Series i gets what `filter` gives it alone with the key `jax.random.fold_in(key, i)`.

    Args:
        key: A JAX key.
        model: The model of every series.
        params: Its parameters.
        ys: A `Panel`, or what it takes as its series.
        method: How to filter each series. By default as for `filter`.
        per_series: As for `Panel`.
        inputs: Likewise.
        mask: Likewise.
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
    call = key, model, params, as_panel(ys, inputs, mask, per_series), method
    prepared = prepare_panel("filter_panel", Need.MIXTURE, *call, devices=devices, memory=memory)
    return filter_members(key, params, *prepared, as_levels(quantiles))


def as_panel(ys: Data, inputs: Data, mask: Data, per_series: PyTree) -> Panel:
    """The `Panel` that a call's arguments describe."""
    if not isinstance(ys, Panel):
        return Panel(ys, inputs, mask, per_series)
    if any(given is not None for given in (inputs, mask, per_series)):
        raise TypeError("A Panel holds its own inputs, mask and per_series. Give them to Panel.")
    return ys
