"""Recursive maximum likelihood: one pass over a stream."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from smcjax._core.progress import Progress
from smcjax._core.records import Record, static_field
from smcjax._core.trees import index
from smcjax._core.types import Data, Key, Params, PyTree, Scalar
from smcjax._core.warnings import warn
from smcjax._fit.objective import Objective
from smcjax._fit.result import FitTrace, is_one_result
from smcjax._likelihood.arguments import check_data, checked_transform, generic_params
from smcjax._likelihood.likelihood import Likelihood
from smcjax._likelihood.natural import (
    estimate_frame,
    estimate_rows,
    estimates,
    on_device,
    stacked_params,
)
from smcjax._model.data import as_series, from_series
from smcjax._model.model import Model
from smcjax._model.transform import ParameterTransform
from smcjax._optimize import quadratic
from smcjax._optimize.evaluation import Matrix, Vector
from smcjax._optimize.loop import ImpossibleStart
from smcjax._optimize.optax_step import Optimizer, check_optimizer
from smcjax._optimize.problem import FEW_COORDINATES
from smcjax._plan.defaults import PLAIN, as_named
from smcjax._plan.planner import through_draws
from smcjax._storage.checkpoint import CheckpointLike, open_journal
from smcjax._tasks.arguments import check_call
from smcjax.estimation._mle.recursive_step import Carry, Seen, learn, online_scoring
from smcjax.filters._method import Method, check_state, with_plain_derivatives
from smcjax.filters._status import _ADVICE, Status

# Steps between two visits to Python, and the most points in a trace.
_CHUNK = 1000
_MOST_POINTS = 500


class RecursiveState(Record):
    """All that `recursive_mle` needs to go on with a stream. Its size does not grow."""

    # The fields of a `Carry`, as a plain tuple. None before the first step.
    _carry: tuple[PyTree, ...] | None
    # Sums over the stream, in float64 and weighted by time, so that the start is forgotten:
    # of the weights, their squares, the iterates and the scores' outer products.
    _weights: Float[np.ndarray, "2"]
    _iterates: Vector
    _information: Matrix
    _log_likelihood: Float[np.ndarray, ""]
    _singular: Bool[np.ndarray, ""]

    @property
    def carry(self) -> Carry | None:
        return None if self._carry is None else Carry(*self._carry)

    @property
    def is_singular(self) -> bool:
        """Whether a draw has had no density, so that derivatives now go through the draws."""
        return bool(self._singular)

    def after(self, carry: Carry, seen: Seen) -> tuple[Self, Float[np.ndarray, "T 2+P"]]:
        """The state after more steps, and for each a row (time, log-likelihood, *free)."""
        times = int(carry.filter.t) - np.arange(len(seen.status))[::-1]
        weights, scores = times + 1.0, seen.score.astype(float)
        usable = np.where(np.isfinite(seen.increment), seen.increment, 0).astype(float)
        totals = self._log_likelihood + np.cumsum(usable)
        state = self._replace(
            _carry=tuple(carry),
            _weights=self._weights + np.array([weights.sum(), weights @ weights]),
            _iterates=self._iterates + weights @ seen.free,
            _information=self._information + scores.T * weights @ scores,
            _log_likelihood=np.asarray(totals[-1]),
        )
        return state, np.column_stack([times, totals, seen.free])

    def estimate(self) -> tuple[Vector, Matrix | None]:
        """The mean of the iterates, and its covariance if every direction has had a score."""
        (total, squares), covariance = self._weights, None
        if not quadratic.null_directions(self._information).size:
            covariance = quadratic.inverse(self._information) * squares / total
        return self._iterates / total, covariance


class RecursiveResult(Record):
    """What `recursive_mle` found, from the whole stream so far. It prints as a table of estimates.

    Attributes:
        params: The estimates: an average of the iterates, with weights that grow with time.
        standard_errors: Shaped like `params`, from the outer products of the scores. They hold for
            a right model and a long stream, and leave out the filter's Monte Carlo error.
        covariance: That of the estimates, (K, K), in the order of `names`.
        log_likelihood: The sum of log p(y_t | y_<t), each under the iterate of its time.
        num_steps: The length of the stream so far.
        trace: Up to 500 of this call's iterates, with their times as `step`, and that sum so far.
        state: Pass it as `state=` to go on with the next observations.
        names: The K elements of `params` that were estimated.
    """

    params: Params
    standard_errors: Params
    covariance: Float[Array, "K K"]
    log_likelihood: Scalar
    num_steps: int
    trace: FitTrace
    state: RecursiveState
    names: tuple[str, ...] = static_field()

    def _rows(self) -> list[tuple[str, ...]]:
        if not is_one_result(self.log_likelihood):
            return super()._rows()
        rows = estimate_rows(self.params, self.standard_errors, self.names)
        return [*rows, ("steps", str(self.num_steps))]

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with the `estimate` and `standard_error` of each parameter."""
        return estimate_frame(self.params, self.standard_errors)


class _Pass(NamedTuple):
    """The progress of one call. `points` has rows (time, log-likelihood, *free)."""

    state: RecursiveState
    done: int
    points: Float[np.ndarray, "S 2+P"]
    # The number of steps that failed, and the time and the status of the first.
    failures: tuple[int, int, int]


def recursive_mle(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
    constraints: PyTree = None,
    fixed: PyTree = None,
    free: PyTree = None,
    optimizer: Optimizer | None = None,
    state: RecursiveState | None = None,
    progress: bool | None = None,
    checkpoint: CheckpointLike = None,
) -> RecursiveResult:
    """Estimates the parameters in one pass, with a step along each observation's score.

    The filter carries its derivatives forward, so memory does not grow with the stream (Le Gland
    and Mevel, 1997; Poyiadjis, Doucet and Singh, 2011). It needs thousands of observations; for
    fewer, use `fit`. A step that fails is skipped, with a `FilterWarning`.

    Args:
        key: A JAX key. The same one may be passed for every part of a stream.
        model: The model.
        params: The start, with at most 64 free numbers. With `state`, only its structure and its
            fixed values matter.
        ys: The observations, with time on the leading axis (T,). NaN means missing.
        method: How to filter. By default `ParticleFilter(1024)`.
        inputs: Known covariates, with the leading axis (T,).
        mask: False where an observation is missing.
        constraints: As for `fit`.
        fixed: As for `fit`.
        free: As for `fit`.
        optimizer: An optax optimiser. By default, Fisher scoring with a gain that falls as 1 / t.
        state: The `state` of an earlier result, whose stream `ys` then continues.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
        checkpoint: A folder or a `batch.Checkpoint`. The same call made again resumes from it.

    Returns:
        A `RecursiveResult`.

    Example:
        >>> import jax
        >>> import smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> call = key, model, model.start(ys)
        >>> first = smc.estimation.recursive_mle(*call, ys[:60], smc.Kalman())
        >>> smc.estimation.recursive_mle(*call, ys[60:], smc.Kalman(), state=first.state).num_steps
        100
    """
    check_call("recursive_mle", key, model, method)
    method, series = as_named(method) or PLAIN, as_series(ys, inputs, mask, "recursive_mle")
    transform = checked_transform(
        "recursive_mle", key, model, params, series, constraints, fixed, free
    )
    check_data(model, generic_params(transform), ys, series, skips_failures=True)
    series = jax.tree.map(np.asarray, series)
    check_optimizer(optimizer)
    _check(transform, method, state)
    settings = {"params": transform, "method": method, "optimizer": optimizer, "state": state}
    identity = Objective(key, Likelihood(model, transform, series)).identity(checkpoint)
    journal = open_journal(checkpoint, "recursive_mle", identity | settings)
    optimizer = optimizer or online_scoring(tuple(transform.bounded.tolist()))

    def advance(run: _Pass) -> _Pass:
        before, singular = run.state.carry, run.state.is_singular
        size = 1 if before is None else _CHUNK
        count = min(size, len(series) - run.done)
        chunk = index(series, np.minimum(run.done + np.arange(size), len(series) - 1))
        plain = with_plain_derivatives(through_draws(method) if singular else method)
        carry, seen = learn(key, model, transform, plain, optimizer, before, chunk, count)
        seen = index(jax.device_get(seen), slice(count))
        if (seen.singular & (seen.status == 0)).any() and not singular:
            return advance(run._replace(state=run.state._replace(_singular=np.asarray(True))))
        if before is None and seen.status[0] in (Status.IMPOSSIBLE, Status.NAN):
            error = ImpossibleStart(float(seen.increment[0]))
            raise Objective(key, Likelihood(model, transform, chunk)).explained(error, method)
        return _absorb(run, carry, seen, len(series))

    run = _Pass(state or _fresh(transform.size), 0, np.zeros((0, 2 + transform.size)), (0, 0, 0))
    if state is None:
        run = advance(run)
    run = journal.restore(run) or run
    with Progress(
        progress, "recursive_mle", len(series), initial=run.done, unit="observations"
    ) as bar:
        while run.done < len(series):
            before, run = run.done, advance(run)
            journal.save(run)
            bar.update(run.done - before)
    journal.save(run, force=True)
    if run.failures[0]:
        count, time, status = run.failures
        warn(
            f"The filter failed at {count} of {len(series)} steps. Those without a finite score "
            f"were skipped. The first was step {time}: {_ADVICE[Status(status)]}"
        )
    return from_series(_result(transform, run), series, steps=False)


def _check(transform: ParameterTransform, method: Method, state: object) -> None:
    if transform.size > FEW_COORDINATES:
        raise ValueError(
            f"recursive_mle carries a derivative for each parameter, and takes at most "
            f"{FEW_COORDINATES}, but there are {transform.size}. Hold some with fixed=, or use fit."
        )
    if state is None:
        return
    if not isinstance(state, RecursiveState):
        raise TypeError(
            f"state must be the `state` of a result of recursive_mle, not a {type(state).__name__}."
        )
    if (carry := state.carry) is None or len(carry.free) != transform.size:
        raise ValueError(
            f"state has {len(state.estimate()[0])} free parameters, and this call has "
            f"{transform.size}. Pass the same params, constraints and fixed as before."
        )
    check_state(method, carry.filter)


def _fresh(size: int) -> RecursiveState:
    sums = np.zeros(2), np.zeros(size), np.zeros((size, size)), np.zeros(())
    return RecursiveState(None, *sums, np.asarray(False))


def _absorb(run: _Pass, carry: Carry, seen: Seen, length: int) -> _Pass:
    """Adds a chunk's steps to a pass over `length` steps."""
    state, rows = run.state.after(carry, seen)
    to_go = length - 1 - run.done - np.arange(len(rows))
    points = np.concatenate([run.points, rows[to_go % -(-length // _MOST_POINTS) == 0]])
    failed, (failures, time, status) = np.flatnonzero(seen.status), run.failures
    if len(failed) and not failures:
        time, status = int(rows[failed[0], 0]), int(seen.status[failed[0]])
    return _Pass(state, run.done + len(rows), points, (failures + len(failed), time, status))


def _result(transform: ParameterTransform, run: _Pass) -> RecursiveResult:
    times, totals, points = run.points[:, 0], run.points[:, 1], run.points[:, 2:]
    steps = jax.device_put(times.astype(np.int32))
    return RecursiveResult(
        **estimates(transform, *run.state.estimate())._asdict(),
        log_likelihood=on_device(totals[-1]),
        num_steps=int(times[-1]) + 1,
        trace=FitTrace(steps, on_device(totals), stacked_params(transform, points)),
        state=run.state,
    )
