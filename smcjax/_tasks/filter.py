"""The tasks `filter` and `log_likelihood`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from smcjax._core.cores import is_untraced
from smcjax._core.jit import jit, one_core_jit
from smcjax._core.labels import labelled, labels_of, recent, table_index
from smcjax._core.memory import check_fits, size_of
from smcjax._core.records import columns, dataframe, quantile_columns
from smcjax._core.trees import PyTree, default_float, is_traced, take
from smcjax._core.types import (
    Data,
    DataFrame,
    Flag,
    Integer,
    Key,
    LogWeights,
    Params,
    Particles,
    Scalar,
)
from smcjax._likelihood.members import Members
from smcjax._model.data import Series, from_series
from smcjax._model.effects import RandomEffects
from smcjax._model.model import Model, check_function
from smcjax._model.panel import Panel
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._numerics.weights import log_sum_exp
from smcjax._plan.defaults import Need
from smcjax._plan.twisting import settle
from smcjax._tasks.arguments import prepare, prepare_panel
from smcjax._tasks.mixture import mixed_rows, mixed_state, part_levels
from smcjax._tasks.panel import PanelResult, on_each_series, panel_result, report_series
from smcjax.filters._cloud import ParticleState
from smcjax.filters._collapse import Collapse, find_collapse
from smcjax.filters._method import (
    FilterState,
    Method,
    StepInfo,
    check_state,
    cloud_size,
    num_shards,
    run_method,
    state_moments,
    state_quantiles,
    tuning_of,
)
from smcjax.filters._quadrature import adapted_nodes, at_nodes, increments_of, telling_node
from smcjax.filters._scan import Scanned, Summary, report, scan_filter, summary_of
from smcjax.filters._status import StepResult
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._filter import guided

# One rule for random effects must serve the posteriors of all steps, so it has this many times the
# points.
_MORE_POINTS = 8


class FilterResult(StepResult):
    """What `filter` found. T is the number of steps, and N that of particles.

    Attributes:
        log_likelihood: log p(y_0, ..., y_(T-1)).
        log_likelihood_increments: log p(y_t | y_<t), (T,).
        mean: E[x_t | y_≤t], shaped like the state with a leading axis (T,).
        variance: The variance of each element of the state, likewise.
        ess: The effective sample size after each step, (T,). Infinite for an exact method.
        resampled: Whether each step began by resampling, (T,).
        status: The `Status` of the first step that failed, or `Status.OK`.
        failed_at: That step, or -1.
        state: The method's state after the last step.
        acceptance_rate: That of a move or a rejection loop, (T,), if there is one.
        quantiles: On request, shaped like the state with leading axes (T, Q).
        summary: On request, what `summary` returned, with a leading axis (T,).
        particles: On request, shaped like the state with leading axes (T, N).
        log_weights: With them, their normalised log-weights, (T, N).
        ancestors: With them, each particle's parent in the step before, (T, N).
        quantile_levels: The levels of `quantiles`, (Q,).
    """

    log_likelihood: Scalar
    log_likelihood_increments: Float[Array, " T"]
    mean: PyTree
    variance: PyTree
    ess: Float[Array, " T"]
    resampled: Bool[Array, " T"]
    status: Integer
    failed_at: Integer
    state: PyTree
    acceptance_rate: Float[Array, " T"] | None = None
    quantiles: PyTree = None
    summary: PyTree = None
    particles: PyTree = None
    log_weights: Float[Array, "T N"] | None = None
    ancestors: Int[Array, "T N"] | None = None
    quantile_levels: Float[Array, " Q"] | None = None

    def to_dataframe(self, index: Data = None) -> DataFrame:
        """A pandas DataFrame with a row for each step, labelled by `index` or else as the data."""
        table = {"log_likelihood_increment": np.asarray(self.log_likelihood_increments)}
        for name in ("mean", "variance", "quantiles", "summary", "ess", "resampled"):
            table |= columns(name, getattr(self, name))
        table |= columns("acceptance_rate", self.acceptance_rate)
        table |= quantile_columns("quantile", self.quantiles, self.quantile_levels)
        return dataframe(table, table_index(self, index))


def start_time(result: object, length: int) -> int:
    """The time of a result's first row, which is not 0 if it continued from a state."""
    last = getattr(getattr(result, "state", None), "t", None)
    return 0 if last is None or np.ndim(last) else max(int(last) + 1 - length, 0)


def log_likelihood(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
) -> Scalar:
    """The scalar log p(y_0, ..., y_(T-1)), or a particle filter's estimate of it.

    With no `method`, it takes `Kalman()` or a `Grid` where they are exact, and else a
    `TwistedFilter` if the model has Gaussian noise or a long series of large counts to guide, or
    `ParticleFilter(1024)`. A warning tells if trial runs find the twist poor.

    The arguments are those of `filter`. `jax.grad` of it is a consistent estimate of the score,
    and `jacfwd`, `jacrev`, `hessian` and `vmap` work too. It is -inf, with a zero gradient, if an
    observation is impossible. For a `Panel` it is the sum over the series.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> round(float(smc.log_likelihood(key, model, params, ys, smc.Kalman())), 1)
        -641.6
    """
    call = "log_likelihood", Need.LIKELIHOOD, key, model, params, ys, method, inputs, mask
    if isinstance(ys, Panel):
        model, members, method = prepare_panel(*call)
        total, _, summary = on_each_series(_summary, key, model, params, members, method)
        report_series(members, params, summary, functools.partial(_explain, model))
        return total
    model, series, method = prepare(*call)
    method, reference = settle(key, model, params, series, method)
    program = _on_one_core if tuning_of(method).one_core and is_untraced() else _log_likelihood
    result = program(key, model, params, series, method, reference)
    report(result, model, params, series, collapse=result.collapse)
    return result.log_likelihood


def _summary(*call: Any) -> tuple[None, Summary]:
    found = _log_likelihood(*call)
    return None, summary_of(found, found.collapse)


def _explain(model: Model, summary: Summary, params: Params, series: Series) -> None:
    report(summary, model, params, series)


def _pass(
    key: Key,
    model: Model,
    params: Params,
    series: Series,
    method: Method,
    reference: Reference | None = None,
) -> Scanned:
    def run(
        method: Method, key: Key, params: Params, series: Series
    ) -> tuple[Scanned, Flag | None]:
        scanned = scan_filter(key, model, params, series, method)
        unused: Any = None
        return scanned._replace(increments=unused, state=None, singular=None), scanned.singular

    return run_method(guided(method, reference, len(series)), run, key, params, series)


_log_likelihood, _on_one_core = jit(_pass), one_core_jit(_pass)


def filter(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
    state: FilterState | None = None,
    quantiles: Sequence[float] | None = None,
    summary: Callable[[Particles, LogWeights], PyTree] | None = None,
    store_particles: bool = False,
) -> Any:
    """Computes p(x_t | y_≤t) and log p(y_t | y_<t) at every step. The results are differentiable.

    Args:
        key: A JAX key.
        model: The model.
        params: Its parameters, any pytree.
        ys: The observations, with time on the leading axis (T,), or a `Panel`. NaN means missing.
        method: How to filter. By default `Kalman()` or a `Grid` where they are exact, unless
            `summary` or `store_particles` asks for particles; and else `ParticleFilter(1024)`.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing. Shaped (T,), or like `ys`.
        state: The `state` of an earlier result, which `ys` then continues.
        quantiles: Levels (Q,) from 0 to 1, at which to report each element of the state.
        summary: `(particles, log_weights)` -> any pytree, called on the cloud after each step.
        store_particles: Whether to keep every cloud, which takes memory in N times T.

    Returns:
        A `FilterResult`. For a panel, a `batch.PanelResult`, whose `series(i)` is one.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> out = smc.filter(key, model, params, ys, smc.Kalman())
        >>> out.mean.shape, round(float(out.mean[-1]))
        ((100,), 798)
    """
    need = Need.MIXTURE if state is None else Need.FILTERING
    need = Need.ANCESTORS if summary or store_particles else need
    if summary is not None:
        check_function("summary", summary, "particles", "log_weights")
    options: dict[str, Any] = {"summary": summary, "store_particles": bool(store_particles)}
    call, levels = (
        ("filter", need, key, model, params, ys, method, inputs, mask),
        as_levels(quantiles),
    )
    if isinstance(ys, Panel):
        if state is not None:
            raise TypeError(
                "state= continues one series, not a Panel. Pass a series(i).state and ys."
            )
        return filter_members(key, params, *prepare_panel(*call), levels, **options)
    model, series, method = prepare(*call, state)
    if state is not None:
        check_state(method, state)
    result = _filter(key, model, params, series, method, state, levels, **options)
    report(result, model, params, series, state, collapse_of(result))
    labels = labels_of(series)
    result = result._replace(state=labelled(result.state, recent(labels, labels_of(state))))
    return from_series(result, series)


def filter_members(
    key: Key,
    params: Params,
    model: Model,
    members: Members,
    method: Method,
    levels: Data,
    **options: Any,
) -> PanelResult:
    """`filter` on a panel that has been prepared."""
    call = key, model, params, members, method, None, levels
    total, stacked, summary = on_each_series(_filter_member, *call, **options)
    report_series(members, params, summary, functools.partial(_explain, model))
    return panel_result(members, total, stacked)


def _filter_member(*call: Any, **options: Any) -> tuple[FilterResult, Summary]:
    found = _filter(*call, **options)
    times = jnp.arange(len(found.ess), dtype=jnp.int32)
    ess = jax.lax.stop_gradient(found.ess)
    return found, summary_of(found, find_collapse(ess, times, cloud_size(found.state)))


def collapse_of(result: FilterResult) -> Collapse | None:
    """What the effective sample sizes of `result` show, unless they are traced."""
    if is_traced(result):
        return None
    ess = np.asarray(result.ess)
    times = np.arange(1 - len(ess), 1) + int(result.state.t)
    return find_collapse(ess, times, cloud_size(result.state))


def as_levels(quantiles: Data) -> Data:
    """Checked quantile levels (Q,), or None."""
    if quantiles is None or is_traced(quantiles):
        return quantiles
    levels = np.asarray(quantiles, default_float())
    if levels.ndim != 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(
            f"quantiles must list levels from 0 to 1, such as [0.05, 0.95], not {quantiles}."
        )
    return levels


@jit
def _filter(
    key: Key,
    model: Model,
    params: Params,
    series: Series,
    method: Method,
    state: FilterState | None,
    levels: Float[Array, " Q"] | None,
    *,
    summary: Callable[[Particles, LogWeights], PyTree] | None = None,
    store_particles: bool = False,
) -> FilterResult:
    if isinstance(model, RandomEffects) and state is None and not (summary or store_particles):
        return _filter_mixture(key, model, params, series, method, levels)

    def run(
        method: Method,
        key: Key,
        params: Params,
        series: Series,
        state: FilterState | None,
        levels: Float[Array, " Q"] | None,
    ) -> tuple[FilterResult, Flag | None]:
        def record(
            _: None, step: StepModel, previous: object, state: PyTree, info: StepInfo
        ) -> tuple[None, PyTree]:
            kept = dict(zip(("mean", "variance"), state_moments(state, model), strict=True))
            kept.update(
                ess=info.ess, resampled=info.resampled, acceptance_rate=info.acceptance_rate
            )
            if levels is not None:
                kept["quantiles"] = state_quantiles(state, model, levels)
            if (summary or store_particles) and not isinstance(state, ParticleState):
                raise TypeError(
                    f"summary= and store_particles= need particles, and {type(method).__name__} "
                    "has none. Use mean, variance and quantiles=, or a ParticleFilter."
                )
            if summary is not None:
                kept["summary"] = summary(state.particles, state.log_weights)
                check_fits(
                    size_of(kept["summary"]) * len(series) / num_shards(method),
                    f"Keeping what summary= returns for {len(series):,} steps",
                    "Have it reduce over the particles, or filter in pieces with state=.",
                )
            if store_particles:
                kept.update(particles=state.particles, log_weights=state.log_weights)
                kept["ancestors"] = info.ancestors
                check_fits(
                    size_of(kept) * len(series) / num_shards(method),
                    f"Storing {len(state.log_weights):,} particles for {len(series):,} steps",
                    "Leave store_particles=True out, and ask for quantiles= or summary= instead.",
                )
            return None, jax.tree.map(jnp.asarray, kept)

        scanned = scan_filter(key, model, params, series, method, record, state)
        result = FilterResult(
            log_likelihood=scanned.log_likelihood,
            log_likelihood_increments=scanned.increments,
            status=scanned.status,
            failed_at=scanned.failed_at,
            state=scanned.state,
            quantile_levels=levels,
            **scanned.outputs,
        )
        return result, scanned.singular

    return run_method(method, run, key, params, series, state, levels)


def _filter_mixture(
    key: Key,
    model: RandomEffects,
    params: Params,
    series: Series,
    method: Method,
    levels: Float[Array, " Q"] | None,
) -> FilterResult:
    def given(key: Key, model: Model, params: Params, series: Series) -> FilterResult:
        return _filter(key, model, params, series, method, None, part_levels(levels))

    scan = functools.partial(scan_filter, method=method)
    nodes = adapted_nodes(key, model, params, series, scan, _MORE_POINTS, widened=True)
    parts = at_nodes(given, nodes, model, params, series)
    log_terms = nodes.weighed(jnp.cumsum(parts.log_likelihood_increments, 1))
    last, state_key = log_terms[:, -1], prng.stream(key, prng.Stream.FORECAST)
    rows = mixed_rows(parts, nodes, log_terms, levels)
    return take(parts._replace(state=None), telling_node(last))._replace(
        log_likelihood=log_sum_exp(last),
        log_likelihood_increments=increments_of(log_terms),
        state=mixed_state(state_key, model, parts.state, nodes, last),
        quantile_levels=levels,
        **rows,
    )
