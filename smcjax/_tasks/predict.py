"""The task `predict`."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.checks import whole_number
from smcjax._core.jit import jit
from smcjax._core.labels import Labels, labelled, labels_of, recent
from smcjax._core.trees import PyTree, describe, index, is_traced, shapes_of, take
from smcjax._core.types import Data, Integer, Key, Params, Scalar
from smcjax._likelihood.members import BySeries, Members
from smcjax._likelihood.padding import padded
from smcjax._likelihood.uncertain import (
    Draws,
    Uncertain,
    at_draws,
    centre_of,
    draws_of,
    report_lost,
)
from smcjax._model.data import Series, as_inputs, extent
from smcjax._model.effects import RandomEffects
from smcjax._model.model import Model
from smcjax._model.panel import Panel, as_list, extent_of, labels_by_series, rows_of
from smcjax._numerics import prng
from smcjax._numerics.weights import log_sum_exp
from smcjax._plan.defaults import Need, at_each_draw, is_open
from smcjax._plan.twisting import settle
from smcjax._tasks.arguments import prepare, prepare_panel
from smcjax._tasks.filter import as_levels
from smcjax._tasks.forecast import (
    LEAST_SAMPLES,
    ForecastResult,
    from_state,
    future_labels,
    paths_after,
    plain_states,
    with_failures,
)
from smcjax._tasks.mixture import mixed_state
from smcjax._tasks.panel import PanelResult, on_each_series, report_series
from smcjax.filters._cloud import ParticleState
from smcjax.filters._collapse import Collapse
from smcjax.filters._method import FilterState, Method, cloud_size, run_method
from smcjax.filters._quadrature import adapted_nodes, at_nodes, telling_node, with_rule_collapse
from smcjax.filters._scan import Summary, report, scan_filter, summary_of
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import guided
from smcjax.resampling._schemes import resample, systematic

# The paths of each series of a panel, by default.
_PANEL_SAMPLES = 1024


def predict(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    horizon: int,
    inputs: Data = None,
    future_inputs: Data = None,
    quantiles: Sequence[float] | None = None,
    *,
    method: Method | None = None,
    mask: Data = None,
    num_samples: int | None = None,
) -> Any:
    """Draws what follows the data, with the parameters' uncertainty if given a fit or a posterior.

    For those it filters the data at several hundred draws of the parameters, and pools the paths
    that go on from each. A fit's draws are normal, on the scale of its table's intervals. One that
    the data rule out is left out, and an estimate without a standard error is held.

    Args:
        key: A JAX key.
        model: The model.
        params: Its parameters, a `FitResult`, or a `Posterior`.
        ys: The observations so far, with time on the leading axis (T,), or a `Panel`.
        horizon: How many steps to look ahead.
        inputs: The covariates so far, with the leading axis (T,).
        future_inputs: Those to come, with the leading axis (horizon,). For a panel, a list with an
            entry for each series, or a dict by their names.
        quantiles: Levels (Q,) from 0 to 1, at which to report each element.
        method: How to filter. By default as for `smooth`.
        mask: False where an observation is missing. Shaped (T,), or like `ys`.
        num_samples: How many paths to draw. By default at least 4096, and 1024 in a panel.

    Returns:
        A `ForecastResult`, dated as the data are. For a panel, a `batch.PanelResult`, whose
        `series(i)` is one.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> found = smc.fit(key, model, model.start(ys), ys)
        >>> ahead = smc.predict(key, model, found, ys, 10, quantiles=[0.05, 0.95])
        >>> ahead.observation_quantiles.shape, round(float(ahead.observation_mean[0]), -2)
        ((10, 2), 800.0)
    """
    given, params, chosen = params, centre_of("predict", key, params), is_open(method)
    horizon, levels = whole_number("horizon", horizon), as_levels(quantiles)
    if num_samples is not None:
        num_samples = whole_number("num_samples", num_samples)
    elif isinstance(ys, Panel):
        num_samples = _PANEL_SAMPLES
    sizes: dict[str, Any] = {"horizon": horizon, "num_samples": num_samples}
    call = "predict", Need.PATHS, key, model, params, ys, method, inputs, mask
    members = reference = draws = labels = None
    if isinstance(ys, Panel):
        model, members, method = prepare_panel(*call)
        future, labels = _panel_future(members, future_inputs, horizon)
    else:
        model, series, method = prepare(*call)
        future, labels = _future(series, future_inputs, horizon, labels_of(series))
        method, reference = settle(key, model, params, series, method)
    if isinstance(given, Uncertain):
        method, reference = at_each_draw(method) if chosen else method, None
        draws = draws_of(key, given, method, members)
    rest = reference, draws, future, levels
    if members is not None:
        total, _, found = on_each_series(
            _predict, key, model, params, members, method, *rest, **sizes
        )
        report_series(members, params, found.summary, functools.partial(_explain, model))
    else:
        # Forecasts from one origin after another then share a few programs.
        data = series if is_traced(series) else padded(series)
        _, found = _predict(key, model, params, data, method, *rest, **sizes)
        report(found, model, params, series, collapse=found.collapse)
    report_lost(given, found.lost)
    result = with_failures(found.result, found.failed)
    if members is None:
        return labelled(result, labels, extent(series))
    whole = PanelResult(total, result, (horizon,) * len(ys), members.names)
    return labelled(whole, labels, extent_of(ys))


def _explain(model: Model, summary: Summary, params: Params, series: Series) -> None:
    report(summary, model, params, series)


def _future(
    series: Series, given: Data, horizon: int, past: Labels | None, length: int | None = None
) -> tuple[PyTree, Labels | None]:
    """The checked future inputs of a series with the labels `past`, and the labels that follow."""
    if given is None and series.inputs is not None:
        raise ValueError(
            f"The data have inputs, so predict needs future_inputs, with a row for each of the "
            f"{horizon} steps ahead."
        )
    future = as_inputs(given, horizon, name="future_inputs")
    rows = (jax.tree.map(lambda a: np.empty(a.shape[1:]), each) for each in (series.inputs, future))
    if series.inputs is not None and shapes_of(next(rows)) != shapes_of(next(rows)):
        raise ValueError(
            f"future_inputs are {describe(future)}, but inputs are {describe(series.inputs)}. "
            "Their rows must be alike."
        )
    return future, future_labels(recent(past), length or len(series), given, horizon)


def _panel_future(members: Members, given: Data, horizon: int) -> tuple[BySeries, Labels]:
    panel = members.panel
    none = [None] * len(panel)
    each = none if given is None else as_list("future_inputs", given, members.names, len(panel))
    pasts = none if (labels := labels_by_series(panel)) is None else labels.values
    futures, ahead = zip(
        *(
            _future(rows_of(panel), own, horizon, past, length)
            for own, past, length in zip(each, pasts, panel.lengths, strict=True)
        ),
        strict=True,
    )
    stacked = jax.tree.map(lambda *rows: (jnp if is_traced(rows) else np).stack(rows), *futures)
    return BySeries(stacked, tuple(range(len(jax.tree.leaves(stacked))))), Labels(ahead, "panel")


class _Predicted(NamedTuple):
    """A forecast, which of its draws `failed`, and the share of the parameters' that is `lost`."""

    log_likelihood: Scalar
    status: Integer
    failed_at: Integer
    collapse: Collapse
    result: ForecastResult
    failed: tuple[Array, Array]
    lost: Scalar | None = None

    @property
    def summary(self) -> Summary:
        return summary_of(self, self.collapse)


@jit
def _predict(
    key: Key,
    model: Model,
    params: Params,
    series: Series,
    method: Method,
    reference: Reference | None,
    draws: Draws | None,
    future: PyTree,
    levels: Float[Array, " Q"] | None,
    *,
    horizon: int,
    num_samples: int | None,
) -> tuple[None, _Predicted]:
    if draws is None:
        method = guided(method, reference, len(series))
        state, summary = _last_state(key, model, params, series, method)
        count = num_samples or max(LEAST_SAMPLES, cloud_size(state))
        ahead = from_state(
            key, model, params, state, future, levels, horizon=horizon, num_samples=count
        )
        return None, _Predicted(*summary, *ahead)
    count = num_samples or LEAST_SAMPLES
    each = -(-count // draws.params.num_rows)

    def at_draw(key: Key, params: Params) -> tuple[PyTree, Scalar]:
        state, summary = _last_state(key, model, params, series, method)
        xs = plain_states(prng.stream(key, prng.Stream.FORECAST), model, state, each)
        return (xs, (state.t, state.y, summary)), summary.log_likelihood

    found = at_draws(at_draw, key, model, draws, series, method)
    xs, (t, y, summary) = found.parts[0], take(found.parts[1], found.usual)
    owner_key, key = prng.split(prng.stream(key, prng.Stream.FORECAST))
    owners = resample(systematic, owner_key, found.log_weights, count)
    xs = index(xs, (owners, jnp.arange(count) % each))
    start = ParticleState(t, y, xs, jnp.full(count, -np.log(count), found.log_weights.dtype))
    ahead = paths_after(key, model, draws.params, owners, start, future, levels, horizon)
    summary = cast(Summary, summary)._replace(log_likelihood=found.log_likelihood)
    return None, _Predicted(*summary, *ahead, 1 - found.kept.mean())


def _last_state(
    key: Key, model: Model, params: Params, series: Series, method: Method
) -> tuple[FilterState, Summary]:
    """The filtering distribution after the last step, which even a twisted filter has."""

    def run(method: Method, key: Key, params: Params, series: Series) -> PyTree:
        found = scan_filter(key, model, params, series, method)
        return (found.state, summary_of(found, found.collapse)), found.singular

    if not isinstance(model, RandomEffects):
        return run_method(method, run, key, params, series)
    nodes = adapted_nodes(key, model, params, series, functools.partial(scan_filter, method=method))
    given = functools.partial(_last_state, method=method)
    states, summaries = at_nodes(given, nodes, model, params, series)
    log_terms = nodes.weighed(summaries.log_likelihood[:, None])[:, 0]
    summary = take(summaries, telling_node(log_terms))
    collapse = with_rule_collapse(summary.collapse, log_terms)
    state = mixed_state(prng.stream(key, prng.Stream.SMOOTH), model, states, nodes, log_terms)
    return state, summary._replace(log_likelihood=log_sum_exp(log_terms), collapse=collapse)
