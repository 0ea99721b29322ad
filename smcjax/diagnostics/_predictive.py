"""Checks of a model against the data it predicts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.checks import whole_number
from smcjax._core.jit import jit
from smcjax._core.labels import table_index
from smcjax._core.records import columns, dataframe
from smcjax._core.trees import PyTree, default_float, is_float, is_traced
from smcjax._core.types import (
    Data,
    DataFrame,
    Elements,
    Flag,
    Integer,
    Key,
    Observation,
    Params,
    Scalar,
    State,
)
from smcjax._core.warnings import warn
from smcjax._model.data import Series, from_series, split_missing
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._numerics import prng
from smcjax._numerics.derivatives import guard
from smcjax._plan.defaults import Need
from smcjax._tasks.arguments import prepare
from smcjax._tasks.simulate import FAILED_DRAW, draw_state
from smcjax.dist._base import (
    Distribution,
    Elementwise,
    element_cdf,
    has_cdf,
    has_sampler,
    is_failed_draw,
)
from smcjax.dist._compose import Independent
from smcjax.dist._normal import MultivariateNormal, Normal
from smcjax.filters._collapse import Collapse
from smcjax.filters._method import FilterState, Method, StepInfo, sample_states
from smcjax.filters._scan import report, scan_filter
from smcjax.filters._status import WithStatus

_NO_GRADIENT = (
    "predictive_checks has no gradient. The log-scores are filter's log_likelihood_increments, "
    "which have one."
)


class PredictiveChecks(WithStatus):
    """How well each observation was predicted from those before it.

    Attributes:
        pit: The probability integral transform P(Y_t ≤ y_t | y_<t) of each element, shaped like
            `ys`. Under the true model each element's series is independent and uniform. NaN where
            an element is missing, or its distribution can be neither integrated nor drawn from.
        log_scores: log p(y_t | y_<t), (T,). NaN at a step that is wholly missing.
        mean_log_score: Their mean over the observed steps. Higher is better.
        status: The `Status` of the first step that failed, or `Status.OK`.
        failed_at: That step, or -1.
    """

    pit: PyTree
    log_scores: Float[Array, " T"]
    mean_log_score: Scalar
    status: Integer
    failed_at: Integer

    def p_value(self) -> PyTree:
        """Kolmogorov and Smirnov's test that `pit` is uniform, shaped like one observation.

        It is too lenient if the parameters were fitted to the same data.
        """
        time_axis = np.ndim(self.status)
        return jax.tree.map(
            lambda pit: np.apply_along_axis(_uniformity, time_axis, np.asarray(pit, float)),
            self.pit,
        )

    def to_dataframe(self, index: Data = None) -> DataFrame:
        """A pandas DataFrame with a row for each step, labelled by `index` or else as the data."""
        return dataframe(
            columns("pit", self.pit) | columns("log_score", self.log_scores),
            table_index(self, index),
        )


def _uniformity(values: np.ndarray) -> float:
    values = np.sort(values[~np.isnan(values)])
    if not (count := len(values)):
        return math.nan
    distance = np.abs(values - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    # Kolmogorov's limit, with Stephens's (1970) correction for small samples.
    scaled = max(distance * (count**0.5 + 0.12 + 0.11 / count**0.5), 0.1)
    terms = np.arange(1, 101)
    return float(np.clip(-2 * ((-1.0) ** terms * np.exp(-2 * (terms * scaled) ** 2)).sum(), 0, 1))


def predictive_checks(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
    num_samples: int = 1024,
) -> PredictiveChecks:
    """Computes probability integral transforms and log-scores of the one-step predictions.

    The transform of a count is drawn uniformly between P(Y < y) and P(Y ≤ y), which makes it
    uniform too (Smith, 1985). The arguments are those of `filter`, with any method, and:

    Args:
        num_samples: How many predicted states each transform is averaged over.

    Returns:
        A `PredictiveChecks`.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> checks = smc.diagnostics.predictive_checks(key, model, params, ys, smc.Kalman())
        >>> checks.pit.shape, bool(checks.p_value() > 0.05)
        ((100,), True)
    """
    model, series, method = prepare(
        "predictive_checks", Need.FILTERING, key, model, params, ys, method, inputs, mask
    )
    num_samples = whole_number("num_samples", num_samples)
    result, collapse = _checks(key, model, params, series, method, num_samples=num_samples)
    report(result, model, params, series, collapse=collapse)
    if not is_traced(result) and not result.status:
        _warn_of_failed_draws(result.pit, split_missing(series)[1])
    return from_series(result, series)


def _warn_of_failed_draws(pit: PyTree, observed: PyTree) -> None:
    for values, seen in zip(*map(jax.tree.leaves, (pit, observed)), strict=True):
        # A distribution that cannot be drawn from has no transform at any step.
        if (lost := np.isnan(values) & seen).any() and np.isfinite(values).any():
            warn(f"The transform is NaN at step {np.argwhere(lost)[0, 0]}. {FAILED_DRAW}")
            return


def _bracket(key: Key, observation: Distribution, y: Observation) -> tuple[PyTree, PyTree]:
    """P(Y < y) and P(Y ≤ y) of each element, or the unbiased 0 or 1 that one draw gives."""
    if isinstance(observation, Independent):
        parts = enumerate(observation.each(y))
        pairs = [_bracket(prng.fold_in(key, n), part, own) for n, (part, own) in parts]
        below, upto = (observation.structure.unflatten(side) for side in zip(*pairs, strict=True))
        return below, upto
    if isinstance(observation, MultivariateNormal):
        observation = Normal(observation.loc, jnp.sqrt(jnp.diagonal(observation.cov)))
    if not has_sampler(observation):
        return (jax.tree.map(lambda leaf: jnp.full(leaf.shape, jnp.nan), y),) * 2
    drawn = observation.sample(key)
    if isinstance(observation, Elementwise) and has_cdf(observation):
        y = y if is_float(y) else y.astype(jnp.int32)
        upto = element_cdf(observation, y)
        return upto if is_float(drawn) else element_cdf(observation, y - 1), upto
    sides = jax.tree.map(jnp.less, drawn, y), jax.tree.map(jnp.less_equal, drawn, y)
    return jax.tree.map(lambda a: jnp.where(is_failed_draw(observation, drawn), jnp.nan, a), sides)


@jit
def _checks(
    key: Key,
    model: Model,
    params: Params,
    series: Series,
    method: Method,
    *,
    num_samples: int,
) -> tuple[PredictiveChecks, Collapse]:
    own_key = prng.stream(key, prng.Stream.PREDICTIVE_CHECK)

    def record(
        _: None, step: StepModel, previous: FilterState | None, state: FilterState, info: StepInfo
    ) -> tuple[None, tuple[PyTree, Flag]]:
        data = step.data
        start_key, state_key, draw_key, jitter_key = prng.split(prng.fold_in(own_key, data.t), 4)

        def predict(state_key: Key, draw_key: Key, x_prev: State) -> tuple[PyTree, PyTree]:
            x, failed = draw_state(state_key, step, x_prev)
            sides = _bracket(draw_key, step.observation(x, x_prev), data.y)
            return jax.tree.map(lambda side: jnp.where(failed, jnp.nan, side), sides)

        starts = None if previous is None else sample_states(previous, start_key, num_samples)
        keys = [prng.particle_keys(part, num_samples) for part in (state_key, draw_key)]
        brackets = jax.vmap(predict)(keys[0], keys[1], starts)
        below, upto = jax.tree.map(lambda leaf: leaf.astype(default_float()).mean(0), brackets)
        structure: Any = jax.tree.structure(data.y)
        jitter_keys = structure.unflatten(list(prng.split(jitter_key, structure.num_leaves)))

        def transform(key: Key, low: Elements, high: Elements, seen: Elements) -> Elements:
            value = low + prng.uniform(key, low.shape) * (high - low)
            return jnp.where(seen, jnp.clip(value, 0, 1), jnp.nan)

        seen = jnp.stack([flags.any() for flags in jax.tree.leaves(data.observed)]).any()
        return None, (jax.tree.map(transform, jitter_keys, below, upto, data.observed), seen)

    scanned = scan_filter(key, model, params, series, method, record)
    pit, seen = scanned.outputs
    scores = jnp.where(seen, scanned.increments, jnp.nan)
    mean = jnp.where(seen, scores, 0).sum() / seen.sum(dtype=scores.dtype)
    result = PredictiveChecks(pit, scores, mean, scanned.status, scanned.failed_at)
    return guard(result, (pit, mean), _NO_GRADIENT), scanned.collapse
