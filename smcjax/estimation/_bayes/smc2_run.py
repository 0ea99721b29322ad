"""The state of `smc2`, and its steps while the weights stay even."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from smcjax._core.jit import jit
from smcjax._core.trees import select
from smcjax._core.types import Flag, Integer, Key, LogWeights, PyTree, Scalar
from smcjax._model.model import Model
from smcjax._numerics.weights import normalize, weighted_mean, weighted_moments
from smcjax.estimation._bayes.filters import Filters, Fleet
from smcjax.filters._method import state_moments


# Checkpoints hold the names of these two classes.
class _Rows(NamedTuple):
    """What is kept of each step."""

    mean: PyTree
    variance: PyTree
    draws_mean: PyTree
    draws_variance: PyTree
    ess: Scalar
    increment: Scalar
    rate: Scalar
    num_particles: Integer
    saw_nan: Flag


class _Run(NamedTuple):
    """All that decides the rest of a run. `log_weights` lack `filters.last`, that of step `t`."""

    t: Integer
    filters: Filters
    log_weights: LogWeights
    rows: _Rows
    num_particles: Integer
    # The moves' last covariances and log-scale, and the least share of the draws that they moved.
    covs: Float[Array, "2 P P"]
    log_scale: Scalar
    moved: Scalar


def with_particles(fleet: Fleet, count: int) -> Fleet:
    method = fleet.target.method
    if method is None or getattr(method, "num_particles", count) == count:
        return fleet
    return fleet._replace(target=fleet.target._replace(method=method._replace(num_particles=count)))


def possible(log_likelihoods: Any) -> Any:
    """NaN counts as impossible. It takes arrays of NumPy and of JAX."""
    xp = log_likelihoods.__array_namespace__()
    return xp.where(log_likelihoods < np.inf, log_likelihoods, -np.inf)


def is_uneven(run: _Run, threshold: float) -> bool:
    log_weights = np.asarray(run.log_weights + possible(run.filters.last), float)
    if log_weights.max() == -np.inf:
        return False
    weights = np.exp(log_weights - log_weights.max())
    return bool(weights.sum() ** 2 < threshold * len(weights) * (weights @ weights))


def _row(fleet: Fleet, run: _Run, rate: Any, gain: Any) -> tuple[LogWeights, _Rows]:
    """The weights that take in step `t`, and its row. After moves, `gain` is its increment."""
    target, last = fleet.target, run.filters.last
    assert isinstance(target.model, Model)
    added = jnp.where(jnp.isnan(rate), possible(last), 0)
    log_weights, increment, ess = normalize(run.log_weights + added)
    # An observation that no draw explains is skipped.
    log_weights = jnp.where(increment > -jnp.inf, log_weights, run.log_weights)
    is_nan = jnp.isnan(last) & (run.log_weights > -jnp.inf)
    increment = jnp.where((increment == -jnp.inf) & is_nan.any(), jnp.nan, increment)
    means, variances = jax.vmap(lambda state: state_moments(state, target.model))(run.filters.state)  # type: ignore[arg-type]
    mean, between = weighted_moments(log_weights, means)
    variance = jax.tree.map(jnp.add, between, weighted_mean(log_weights, variances))
    draws = weighted_moments(
        log_weights, jax.vmap(target.prior.transform.from_free)(run.filters.free)
    )
    rate = jnp.asarray(rate, ess.dtype)
    return log_weights, _Rows(
        mean, variance, *draws, ess, gain + increment, rate, run.num_particles, is_nan.any()
    )


@jit
def begin(fleet: Fleet, filters: Filters, covs: Any) -> _Run:
    size, length = len(filters.free), len(fleet.target.series or ())
    count = jnp.int32(getattr(fleet.target.method, "num_particles", 0))
    equal, zero = jnp.full_like(filters.last, -math.log(size)), jnp.zeros((), filters.last.dtype)
    run = _Run(jnp.int32(0), filters, equal, None, count, covs, zero, zero + 1)  # type: ignore[arg-type]
    like = jax.eval_shape(lambda: _row(fleet, run, zero, zero)[1])
    return run._replace(rows=jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), like))


@jit
def stream(
    fleet: Fleet, key: Key, run: _Run, threshold: float, stop: int, rate: float, gain: float
) -> _Run:
    """Takes in step `t`, and those after it until `stop` or until one makes the weights uneven."""
    first, length, size = run.t, len(run.rows.ess), len(run.log_weights)

    def goes_on(run: _Run) -> Flag:
        ess = normalize(run.log_weights + possible(run.filters.last))[2]
        return (run.t == first) | ((run.t < stop) & ~((ess > 0) & (ess < threshold * size)))

    def advance(run: _Run) -> _Run:
        moves = select(run.t == first, (rate, gain), (jnp.nan, 0.0))
        log_weights, row = _row(fleet, run, *moves)
        row = row._replace(saw_nan=row.saw_nan | run.rows.saw_nan[run.t])
        rows = jax.tree.map(lambda table, new: table.at[run.t].set(new), run.rows, row)
        # The step after the last is thrown away.
        filters = fleet.step(key, jnp.minimum(run.t + 1, length - 1), run.filters.free, run.filters)
        return run._replace(t=run.t + 1, filters=filters, log_weights=log_weights, rows=rows)

    return jax.lax.while_loop(goes_on, advance, run)
