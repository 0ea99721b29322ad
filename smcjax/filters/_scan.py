"""The one scan over time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from smcjax._core.memory import check_kept_states, size_of
from smcjax._core.platform import is_cpu
from smcjax._core.trees import (
    PyTree,
    evaluated,
    index,
    is_float,
    is_traced,
    prepend,
    select,
    zeros_like,
)
from smcjax._core.types import Key, Params
from smcjax._core.warnings import warn
from smcjax._model.data import PaddedData, Series, StepData, stack_steps
from smcjax._model.effects import RandomEffects, filtered_model
from smcjax._model.model import Model
from smcjax._model.step import StepModel, any_step
from smcjax._numerics.control import if_needed
from smcjax._numerics.derivatives import any_in_batch
from smcjax._numerics.weights import accurate_sum
from smcjax.filters._collapse import Collapse, collapse_advice, find_collapse
from smcjax.filters._method import (
    Method,
    Scanned,
    StepInfo,
    blank_of,
    check_on_line,
    cloud_size,
    num_shards,
    scan_with,
    singular_flag,
    take_step,
)
from smcjax.filters._quadrature import integrated
from smcjax.filters._status import first_failure, warn_of_failure

# (carry, step, previous state, state, info) -> (carry, this step's output)
Recorder: TypeAlias = Callable[[Any, StepModel, Any, Any, StepInfo], tuple[Any, PyTree]]


def _record_nothing(*_: Any) -> tuple[None, None]:
    return None, None


def scan_filter(
    key: Key,
    model: Model,
    params: Params,
    series: Series,
    method: Method,
    record: Recorder = _record_nothing,
    state: Any = None,
    carry: Any = None,
    *,
    paths_only: bool = False,
) -> Scanned:
    """Runs `method` over `series`, from the start or after `state`, and stacks what `record` gives.

    At the start, `record` is called with None as the previous state. It takes the states for
    filtering distributions, unless `paths_only`. For derivatives that can be trusted, call this
    through `run_method`. If nothing is recorded, random effects are integrated outside the filter.
    """
    if isinstance(model, RandomEffects) and record is _record_nothing and state is None:
        return integrated(key, model, params, series, functools.partial(scan_filter, method=method))
    if record is not _record_nothing and not paths_only:
        check_on_line(method)
    steps = StepModel(model, params, stack_steps(series, state))

    def loop(method: Method, noise: PyTree) -> Scanned:
        return scan_steps(method, steps, noise, record, state, carry)

    return scan_with(method, key, steps, loop)


def scan_steps(
    method: Method,
    steps: StepModel,
    noise: PyTree,
    record: Recorder = _record_nothing,
    state: Any = None,
    carry: Any = None,
) -> Scanned:
    """The loop itself. `steps.data` and `noise` have a row for each step."""
    stacked, rows = steps.data, (noise, steps.data)

    def advance(before: Any, row: Any) -> tuple[Any, Any]:
        (previous, carry), (noise, data) = before, row
        step = steps._replace(data=data)
        state, info = _step_or_rest(method, noise, step, previous)
        check_kept_states(size_of(state) // num_shards(method), len(stacked.t))
        carry, output = record(carry, step, previous, state, info)
        seen = info.log_likelihood_increment, info.status, info.ess
        return (state, carry), (*seen, output, singular_flag(info))

    # Under reverse-mode autodiff only the states are stored, and each step is redone.
    body = advance if _is_forward(stacked) else jax.checkpoint(advance, prevent_cse=False)
    if state is not None:
        state = state._replace(y=index(stacked.y_prev, 0))
    elif (
        _is_forward(stacked)
        and (blank := blank_of(method))
        and (found := any_step(steps._replace(data=index(stacked, 0))))
    ):
        # The first step is then one of the loop's, and is not compiled apart.
        steps, state = found[0], blank(*found)
    if state is None:
        start, (*first, singular) = advance((None, carry), index(rows, 0))
        (state, carry), (*rest, later) = jax.lax.scan(body, start, index(rows, slice(1, None)))
        increments, statuses, ess, outputs = prepend(first, rest)
    else:
        (state, carry), (*every, later) = jax.lax.scan(body, (state, carry), rows)
        (increments, statuses, ess, outputs), singular = every, None
    flags = [flag.any() for flag in (singular, later) if flag is not None]
    total = accurate_sum(increments)
    # An impossible series has no gradient, and must not spoil those of others in a batch.
    total = jnp.where(total == -jnp.inf, -jnp.inf, total)
    return Scanned(
        total,
        increments,
        *first_failure(statuses, stacked.t),
        state,
        carry,
        outputs,
        jnp.stack(flags).any() if flags else None,
        find_collapse(jax.lax.stop_gradient(ess), stacked.t, cloud_size(state)),
    )


def _is_forward(data: StepData) -> bool:
    return isinstance(data, PaddedData) and data.forward_only


def _step_or_rest(
    method: Method, noise: PyTree, step: StepModel, state: Any
) -> tuple[Any, StepInfo]:
    """One step. On padding the state stays as it is, and the info is all zero."""
    if state is None or not isinstance(data := step.data, PaddedData):
        return take_step(method, noise, step, state)
    traced, shapes = jax.make_jaxpr(
        lambda: take_step(method, noise, step, state), return_shape=True
    )()

    def rest() -> tuple[Any, StepInfo]:
        info = zeros_like(shapes[1])
        own = None if info.ancestors is None else jnp.arange(len(info.ancestors), dtype=jnp.int32)
        return state, info._replace(ancestors=own)

    def stepped(operands: list[Any] = traced.consts) -> tuple[Any, StepInfo]:
        leaves = evaluated(traced.jaxpr, operands)
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def stepped_or_resting() -> tuple[Any, StepInfo]:
        # This keeps a NaN past the end out of the gradient. A `cond` on each series' own flag
        # would too, but batched inside a derivative rule it cannot be transposed.
        operands = [
            jnp.where(data.real, value, jax.lax.stop_gradient(value)) if is_float(value) else value
            for value in traced.consts
        ]
        return select(data.real, stepped(operands), rest())

    if data.forward_only:
        return if_needed(data.real, lambda: select(data.real | is_cpu(), stepped(), rest()), rest)
    return if_needed(any_in_batch(data.real), stepped_or_resting, rest)


class Summary(NamedTuple):
    """What `report` needs to know of a pass."""

    log_likelihood: jax.Array
    status: jax.Array
    failed_at: jax.Array
    collapse: Collapse


def summary_of(found: Any, collapse: Collapse) -> Summary:
    return Summary(found.log_likelihood, found.status, found.failed_at, collapse)


def report(
    result: Any,
    model: Model,
    params: PyTree,
    series: Series,
    after: Any = None,
    collapse: Collapse | None = None,
) -> None:
    """Outside a JAX transformation, warns of a failure in `result`, or of a `collapse`."""
    if is_traced((result, params, series)):
        return
    if int(result.status):
        stacked = stack_steps(jax.tree.map(jnp.asarray, series), after)
        data = index(stacked, int(result.failed_at) - int(stacked.t[0]))
        if after is None:
            model, params = filtered_model(model, params, series)
        warn_of_failure(result.status, model, params, data)
    elif collapse is not None and collapse.happened:
        warn(collapse_advice(collapse))
