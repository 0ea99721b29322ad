"""What `liu_west` and `filter_bank` share: a pass over the series, and its report."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from smcjax._core.jit import jit
from smcjax._core.progress import Progress
from smcjax._core.trees import index, is_traced
from smcjax._core.types import Data, Flag, Integer, Key, LogWeights, PyTree, Scalar
from smcjax._core.warnings import warn
from smcjax._likelihood.arguments import check_data
from smcjax._model.data import Series, from_series
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._numerics.weights import accurate_sum, weighted_moments
from smcjax.estimation._bayes.posterior import NAN_ADVICE, SequentialPosterior, failure_advice
from smcjax.estimation._bayes.prior import Draw, Prior
from smcjax.filters._method import Method, StepInfo, state_moments
from smcjax.filters._scan import scan_filter
from smcjax.filters._status import first_failure

# A longer series is run in pieces of this many steps, between which progress is shown.
_PIECE = 1000


class _DrawsState(Protocol):
    """The state of a method that holds weighted draws of the parameters."""

    log_weights: LogWeights
    saw_nan: Flag

    def parameter_draws(self, prior: Prior) -> Draw: ...


class _Rows(NamedTuple):
    """What a pass keeps of each step."""

    mean: PyTree
    variance: PyTree
    draws_mean: Draw
    draws_variance: Draw
    ess: Float[Array, " T"]
    increments: Float[Array, " T"]
    statuses: Int[Array, " T"]
    saw_nan: Bool[Array, " T"]


def run_pass(
    task: str,
    key: Key,
    model: Model,
    prior: Prior,
    ys: Data,
    series: Series,
    method: Method,
    progress: bool | None,
) -> SequentialPosterior:
    """Runs a method that takes a `Prior` as its parameters, and reports what went wrong.

    Its state is a `_DrawsState`.
    """
    traced = is_traced((key, prior, series))
    if not traced:
        check_data(model, prior.params(prior.draw(key)), ys, series, skips_failures=True)
    length = len(series) if traced else _PIECE
    state: Any = None
    pieces = []
    with Progress(False if traced else progress, task, len(series), unit="observations") as bar:
        for start in range(0, len(series), length):
            part = index(series, slice(start, start + length))
            state, draws, steps = _piece(key, model, prior, part, method, state)
            pieces.append(jax.block_until_ready(steps))
            bar.update(len(part))
    steps, total, status, failed_at = _join(pieces)
    result = SequentialPosterior(
        samples=prior.stacked(draws),
        log_weights=state.log_weights,
        mean=steps.mean,
        variance=steps.variance,
        params_mean=prior.stacked(steps.draws_mean),
        params_variance=prior.stacked_spread(steps.draws_variance),
        ess=steps.ess,
        log_likelihood=total,
        log_likelihood_increments=steps.increments,
        status=status,
        failed_at=failed_at,
    )
    result = from_series(result, series)
    if is_traced(result):
        return result
    if status:
        warn(f"{task} failed at step {int(failed_at)}: {failure_advice(status)}")
    elif np.any(steps.saw_nan):
        first = int(np.argmax(steps.saw_nan))
        warn(f"In {task}, the model gave NaN for some draws, first at step {first}. {NAN_ADVICE}")
    return result


@jit
def _piece(
    key: Key, model: Model, prior: Prior, series: Series, method: Method, state: _DrawsState | None
) -> tuple[_DrawsState, Draw, _Rows]:
    def record(_: None, step: StepModel, previous: object, state: Any, info: StepInfo) -> PyTree:
        moments = (
            *state_moments(state, model),
            *weighted_moments(state.log_weights, state.parameter_draws(prior)),
        )
        increment = info.log_likelihood_increment
        return None, _Rows._make((*moments, info.ess, increment, info.status, state.saw_nan))

    scanned = scan_filter(key, model, prior, series, method, record, state)
    return scanned.state, scanned.state.parameter_draws(prior), scanned.outputs


@jax.jit
def _join(pieces: list[_Rows]) -> tuple[_Rows, Scalar, Integer, Integer]:
    steps = jax.tree.map(lambda *parts: jnp.concatenate(parts), *pieces)
    times = jnp.arange(len(steps.statuses), dtype=jnp.int32)
    return steps, accurate_sum(steps.increments), *first_failure(steps.statuses, times)
