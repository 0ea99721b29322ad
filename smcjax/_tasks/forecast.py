"""The task `forecast`."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from smcjax._core.checks import check_key, whole_number
from smcjax._core.jit import jit
from smcjax._core.labels import Labels, following, from_index, labelled, labels_of, table_index
from smcjax._core.memory import check_fits, size_of
from smcjax._core.records import Record, columns, dataframe, quantile_columns
from smcjax._core.trees import PyTree, default_float, index, is_float, is_traced
from smcjax._core.types import (
    Data,
    DataFrame,
    Integer,
    Key,
    Observation,
    Params,
    Particles,
    State,
)
from smcjax._core.warnings import warn
from smcjax._likelihood.varying import Varying
from smcjax._model.data import StepData, as_inputs, check_same_observation, time_index
from smcjax._model.model import Model, check_model, plain_model, plain_state
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._numerics.dependence import reads
from smcjax._numerics.derivatives import guard
from smcjax._numerics.weights import weighted_moments, weighted_quantiles
from smcjax._tasks.filter import as_levels
from smcjax._tasks.simulate import FAILED_DRAW, Drawn, as_nan, draw_state, draw_step
from smcjax.dist._base import has_sampler
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import (
    FilterState,
    cloud_size,
    sample_states,
    state_moments,
    state_quantiles,
)

_CALL = "forecast(key, model, params, state, horizon)"
# By default a forecast's mean is right to at least 1/64 of a standard deviation.
LEAST_SAMPLES = 4096
_NO_GRADIENT = (
    "forecast has no gradient: its draws start from resampled states. To differentiate predicted "
    "means, call smcjax.filter with state= on observations that are all NaN."
)


class ForecastResult(Record):
    """What `predict` or `forecast` drew. Row h is h + 1 steps ahead. M is the number of draws.

    The fields about observations are None if the model's observation cannot be drawn from.

    Attributes:
        states: Paths of the state, with leading axes (horizon, M).
        observations: The observations along them, likewise.
        log_weights: The paths' normalised log-weights, (M,). They are equal.
        mean: The mean of the state, with the leading axis (horizon,).
        variance: The variance of each element of the state, likewise.
        observation_mean: The mean of the observation, likewise.
        observation_variance: The variance of each of its elements, likewise.
        quantiles: On request, those of the state, with leading axes (horizon, Q).
        observation_quantiles: With them, those of the observation.
        quantile_levels: Their levels, (Q,).
        steps: The time of each row, as `ctx.t` counts it, (horizon,).
    """

    states: PyTree
    observations: PyTree
    log_weights: Float[Array, " M"]
    mean: PyTree
    variance: PyTree
    observation_mean: PyTree = None
    observation_variance: PyTree = None
    quantiles: PyTree = None
    observation_quantiles: PyTree = None
    quantile_levels: Float[Array, " Q"] | None = None
    steps: Int[Array, " horizon"] | None = None

    def to_dataframe(self, index: Data = None) -> DataFrame:
        """A pandas DataFrame with a row for each step ahead.

        The rows are labelled by `index`, or else by the dates after the data's, if they had any.
        """
        if np.ndim(self.log_weights) != 1:
            raise ValueError("to_dataframe takes one result. Index a batch of results first.")
        table: dict[str, Data] = {}
        for prefix in ("", "observation_"):
            for name in ("mean", "variance", "quantiles"):
                table |= columns(prefix + name, getattr(self, prefix + name))
        for name in ("quantile", "observation_quantile"):
            table |= quantile_columns(name, getattr(self, name + "s"), self.quantile_levels)
        return dataframe(table | columns("step", self.steps), table_index(self, index))


def forecast(
    key: Key,
    model: Model,
    params: Params,
    state: FilterState,
    horizon: int,
    *,
    inputs: Data = None,
    num_samples: int | None = None,
    quantiles: Sequence[float] | None = None,
) -> ForecastResult:
    """Draws future states and observations, given all that a filter has seen.

    This serves a stream. `predict` goes straight from the data, and allows for estimation error.

    Args:
        key: A JAX key.
        model: The model.
        params: Its parameters.
        state: The `state` of a filter's result, from any method. `ctx.t` counts on from it.
        horizon: How many steps to look ahead.
        inputs: The future covariates, with the leading axis (horizon,).
        num_samples: How many paths to draw. By default one for each particle, and at least 4096.
        quantiles: Levels (Q,) from 0 to 1, at which to report each element.

    Returns:
        A `ForecastResult`. Its summaries are those of the draws, also after an exact method. They
        are NaN, with a warning, in a row where a draw fails, as a count beyond 2e9 does. Under a
        JAX transformation, failed counts and their quantiles are -1.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> state = smc.filter(key, model, params, ys, smc.Kalman()).state
        >>> ahead = smc.forecast(key, model, params, state, 5, num_samples=1000)
        >>> ahead.observations.shape, round(float(ahead.mean[0]), -2)
        ((5, 1000), 800.0)
    """
    check_key(key, _CALL)
    check_model(model, _CALL)
    if not isinstance(state, FilterState):
        raise TypeError(
            f"state must be a filter's state, but it is a {type(state).__name__}. Pass "
            f"`filter(...).state`. The order is {_CALL}."
        )
    if jnp.ndim(state.t):
        raise ValueError("state holds a batch of states. Index it, or use jax.vmap.")
    horizon = whole_number("horizon", horizon)
    if num_samples is None:
        num_samples = max(LEAST_SAMPLES, cloud_size(state))
    sizes = {"horizon": horizon, "num_samples": whole_number("num_samples", num_samples)}
    length = None if is_traced(state) else int(state.t) + 1
    labels = future_labels(labels_of(state), length, inputs, horizon)
    inputs = as_inputs(inputs, horizon)
    found = from_state(key, model, params, state, inputs, as_levels(quantiles), **sizes)
    return labelled(with_failures(*found), labels)


def with_failures(result: ForecastResult, failed: tuple[Array, Array]) -> ForecastResult:
    """Unless it is traced, `result` with NaN for the draws that `failed`, and a warning."""
    if is_traced(result):
        return result
    # In a panel, the series come before the rows.
    rows = np.shape(failed[0])[:-1]
    means = jax.tree.leaves((result.mean, result.observation_mean))
    finite = np.all([np.isfinite(leaf).reshape(*rows, -1).all(-1) for leaf in means], axis=0)
    if finite.all():
        return result
    warn(
        f"The forecast is NaN or infinite at row {finite.argmin() % rows[-1]}, as after a filter "
        f"that failed. {FAILED_DRAW}"
    )
    return result._replace(
        states=as_nan(failed[0], result.states),
        observations=as_nan(failed[1], result.observations),
        quantiles=as_nan(failed[0].any(-1), result.quantiles),
        observation_quantiles=as_nan(failed[1].any(-1), result.observation_quantiles),
    )


def future_labels(
    past: Labels | None, length: int | None, inputs: PyTree, horizon: int
) -> Labels | None:
    """The labels of `inputs`, unless they only count its rows; or else those after the `past`."""
    given = time_index(inputs)
    if given is not None and not (given.dtype.kind == "i" and list(given) == list(range(horizon))):
        return from_index(given)
    ahead = following(past, horizon)
    # Labels that only count the steps say nothing that `steps` does not.
    counts = ahead is not None and ahead.kind == "plain" and ahead.values.dtype.kind == "i"
    return None if ahead is None or (counts and ahead.values[0] == length) else ahead


@jit
def from_state(
    key: Key,
    model: Model,
    params: Params,
    state: FilterState,
    inputs: PyTree,
    levels: Float[Array, " Q"] | None,
    *,
    horizon: int,
    num_samples: int,
) -> tuple[ForecastResult, tuple[Array, Array]]:
    """The result, and which of its states and of its observations have failed."""
    key = prng.stream(key, prng.Stream.FORECAST)
    log_weights = jnp.full(num_samples, -math.log(num_samples), default_float())
    start = ParticleState(
        state.t, state.y, plain_states(key, model, state, num_samples), log_weights
    )
    call = prng.split(key)[1], model, Varying(params), None, start, inputs, levels, horizon
    result, failed = paths_after(*call)
    return guard(
        result, (params, state, result.mean, result.observation_mean), _NO_GRADIENT
    ), failed


def plain_states(key: Key, model: Model, state: FilterState, count: int) -> Particles:
    """Equally weighted draws from `state`, as the model that is simulated has them."""
    start_key, key = prng.split(key)
    keys = prng.particle_keys(prng.fold_in(key, np.uint32(2**32 - 1)), count)
    return jax.vmap(functools.partial(plain_state, model))(
        keys, sample_states(state, start_key, count)
    )


def paths_after(
    key: Key,
    model: Model,
    params: Varying,
    owners: Data,
    start: ParticleState,
    inputs: PyTree,
    levels: Float[Array, " Q"] | None,
    horizon: int,
) -> tuple[ForecastResult, tuple[Array, Array]]:
    """A path from each particle of `start`, with the row of `params` that `owners` (M,) names."""
    times = start.t + 1 + jnp.arange(horizon, dtype=jnp.int32)
    steps = prng.fold_in(key, times), times, inputs
    xs, log_weights, num_samples = start.particles, start.log_weights, cloud_size(start)
    model = plain_model(model)

    def draw(
        key: Key, t: Integer, inputs: PyTree, owner: Integer, x_prev: State, y_prev: Observation
    ) -> Drawn:
        step = StepModel(model, params.row(owner), StepData(t, None, None, inputs, y_prev))
        if not has_sampler(step.observation(x_prev, x_prev)):
            x, failed = _draw_unobserved(key, step, x_prev)
            return Drawn(x, None, failed, failed)
        drawn = draw_step(key, step, x_prev)
        check_same_observation(y_prev, drawn.y)
        return drawn

    def advance(
        previous: tuple[Particles, PyTree, Array], row: tuple[Key, Integer, PyTree]
    ) -> tuple[PyTree, PyTree]:
        key, t, inputs = row
        keys = prng.particle_keys(key, num_samples)
        xs, ys, *failed = jax.vmap(draw, (0, None, None, 0, 0, 0))(
            keys, t, inputs, owners, *previous[:2]
        )
        lost = previous[2] | failed[0]
        unseen, cloud = lost | failed[1], ParticleState(t, None, xs, log_weights)
        rows = {"states": xs, "observations": ys}
        rows["mean"], rows["variance"] = _spoilt(lost, state_moments(cloud, model))
        rows["observation_mean"], rows["observation_variance"] = _spoilt(
            unseen, weighted_moments(log_weights, ys)
        )
        if levels is not None:
            rows["quantiles"] = _spoilt(lost, state_quantiles(cloud, model, levels))
            rows["observation_quantiles"] = _spoilt(
                unseen, weighted_quantiles(log_weights, ys, levels)
            )
        y_prev = previous[1] if ys is None else _promote(ys, previous[1])
        return (xs, y_prev, lost), (rows, (lost, unseen))

    ys = jax.tree.map(lambda y: jnp.broadcast_to(y, (num_samples, *y.shape)), start.y)
    lost = jnp.zeros(num_samples, bool)
    after, _ = jax.eval_shape(advance, (xs, ys, lost), index(steps, 0))
    check_fits(
        horizon * size_of(after),
        f"Forecasting {horizon} steps with {num_samples} draws",
        "Lower num_samples.",
    )
    _, (rows, failed) = jax.lax.scan(advance, (xs, _promote(ys, after[1]), lost), steps)
    result = ForecastResult(log_weights=log_weights, quantile_levels=levels, steps=times, **rows)
    return result, failed


def _spoilt(failed: Array, summaries: PyTree) -> PyTree:
    """NaN in place of `summaries` if any draw has `failed`, or -1 where they are counts."""
    return jax.tree.map(
        lambda a: jnp.where(failed.any(), jnp.nan if is_float(a) else -1, a).astype(a.dtype),
        summaries,
    )


def _draw_unobserved(key: Key, step: StepModel, x_prev: State) -> PyTree:
    def draw(y_prev: Observation) -> PyTree:
        return draw_state(key, step._replace(data=step.data._replace(y_prev=y_prev)), x_prev)

    if reads(draw, step.data.y_prev):
        raise TypeError(
            "The model's transition reads ctx.y_prev, but its observation is a dist.LogDensity, "
            "which cannot be drawn from. To forecast, use a distribution that can."
        )
    return draw(step.data.y_prev)


def _promote(ys: PyTree, others: PyTree) -> PyTree:
    """Counts may have been given as floats, and real numbers as integers."""
    return jax.tree.map(lambda a, b: a.astype(jnp.promote_types(a.dtype, b.dtype)), ys, others)
