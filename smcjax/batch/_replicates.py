"""Replicates of a likelihood estimate, at one set of parameters or at many."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from smcjax._core.checks import whole_number
from smcjax._core.cores import num_workers, on_all_cores
from smcjax._core.jit import jit
from smcjax._core.records import dataframe
from smcjax._core.trees import PyTree, index, is_traced
from smcjax._core.types import Data, DataFrame, Integer, Key, Params
from smcjax._core.warnings import warn
from smcjax._likelihood.spread import Layout, layout_of, spread
from smcjax._likelihood.varying import Varying, with_values
from smcjax._model.data import Series, from_series
from smcjax._model.model import Model
from smcjax._numerics import prng
from smcjax._numerics.weights import log_sum_exp
from smcjax._plan.defaults import Need
from smcjax._tasks.arguments import prepare
from smcjax._tasks.filter import _log_likelihood
from smcjax.filters._collapse import Collapse, collapse_advice
from smcjax.filters._method import Method
from smcjax.filters._scan import report
from smcjax.filters._status import WithStatus

# The log-likelihood, status, step of failure and collapse of each run.
_Runs: TypeAlias = tuple[Array, Array, Array, Collapse]


class Replicates(WithStatus):
    """R estimates of a log-likelihood. From `sweep`, every field has a leading axis (K,) too.

    Attributes:
        log_likelihood: The log of their mean on the likelihood scale, where they are unbiased.
        standard_error: Its Monte Carlo error, by the delta method. NaN if R is 1. It is too low
            when the estimates scatter by much more than 1, since one of them then decides the mean.
        log_likelihoods: Each estimate, (R,).
        status: The `Status` of each run, (R,).
        failed_at: The step at which each run failed, or -1, (R,).
    """

    log_likelihood: Float[Array, "*K"]
    standard_error: Float[Array, "*K"]
    log_likelihoods: Float[Array, "*K R"]
    status: Int[Array, "*K R"]
    failed_at: Int[Array, "*K R"]

    def to_dataframe(self) -> DataFrame:
        """A pandas DataFrame with a row for each replicate, or for each point of a sweep."""
        table: dict[str, Data] = {"log_likelihood": self.log_likelihoods}
        if np.ndim(self.log_likelihood):
            table = {"log_likelihood": self.log_likelihood, "standard_error": self.standard_error}
            table["failures"] = np.count_nonzero(self.status, axis=-1)
        else:
            table |= {"status": self.status, "failed_at": self.failed_at}
        return dataframe({name: np.asarray(column) for name, column in table.items()})


def replicate(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    num_replicates: int,
    inputs: Data = None,
    mask: Data = None,
    devices: Sequence[jax.Device] | None = None,
    memory: float | str | None = None,
) -> Replicates:
    """Runs `log_likelihood` many times, and averages on the likelihood scale. It is differentiable.

    Replicate r has the key `jax.random.fold_in(key, r)`, on any number of devices.

    Args:
        key: A JAX key.
        model: The model.
        params: Its parameters.
        ys: The observations, as for `filter`.
        method: How to filter. By default as for `log_likelihood`.
        num_replicates: The number R of runs.
        inputs: Known covariates, as for `filter`.
        mask: False where an observation is missing, as for `filter`.
        devices: Those to spread the runs over. By default all, in all processes.
        memory: What the runs in progress may take on a device, in bytes or as text such as "2GB".
            By default half of what it has. At least one run is always in progress.

    Returns:
        `Replicates`, whole in every process.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> method = smc.ParticleFilter(1000)
        >>> runs = smc.batch.replicate(key, model, params, ys, method, num_replicates=8)
        >>> runs.log_likelihoods.shape, bool(abs(runs.log_likelihood + 641.6) < 1)
        ((8,), True)
    """
    model, series, method = prepare(
        "replicate", Need.LIKELIHOOD, key, model, params, ys, method, inputs, mask
    )
    return _reported(key, model, Varying(params), series, method, num_replicates, devices, memory)


def sweep(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    over: PyTree,
    num_replicates: int = 1,
    inputs: Data = None,
    mask: Data = None,
    devices: Sequence[jax.Device] | None = None,
    memory: float | str | None = None,
) -> Replicates:
    """`replicate` at each of K sets of parameters, all with the same random numbers.

    `over` is a part of `params`, such as `{"phi": [0.8, 0.9]}`, with a leading axis (K,) on each
    entry. Set k takes row k of every entry, and all else from `params`. The other arguments are
    those of `replicate`.

    Returns:
        `Replicates` with a leading axis (K,), differentiable in `params` and in `over`.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> over = {"level_variance": [100.0, 1469.0, 10000.0]}
        >>> runs = smc.batch.sweep(key, model, params, ys, smc.Kalman(), over=over)
        >>> int(runs.log_likelihood.argmax())
        1
    """
    model, series, method = prepare(
        "sweep", Need.LIKELIHOOD, key, model, params, ys, method, inputs, mask
    )
    varying = with_values("over", over, params)
    return _reported(key, model, varying, series, method, num_replicates, devices, memory)


def _reported(
    key: Key,
    model: Model,
    varying: Varying,
    series: Series,
    method: Method,
    num_replicates: int,
    devices: Sequence[jax.Device] | None,
    memory: float | str | None,
) -> Replicates:
    count = whole_number("num_replicates", num_replicates)
    layout = layout_of(devices, memory)
    total, call = varying.num_rows * count, (key, model, varying, series, method)
    workers = min(num_workers(), total)
    each, layout = -(-total // workers), layout._replace(memory=layout.memory / workers)

    def share(worker: int) -> PyTree:
        return jax.block_until_ready(_runs(*call, layout, worker * each, count=count, size=each))

    result, collapses = _gathered(on_all_cores(share, workers), varying, count=count)
    result = from_series(result, series, steps=False)
    if is_traced(result):
        return result
    collapsed = np.asarray(collapses.happened)
    if (status := np.asarray(result.status)).any():
        first = tuple(np.argwhere(status)[0])
        failure = result._replace(status=status[first], failed_at=result.failed_at[first])
        report(failure, model, varying.row(first[0]), series)
    elif collapsed.all():
        # A sweep is expected to visit parameters that fit badly, and one bad run weighs nothing.
        warn(collapse_advice(index(collapses, 0)))
    return result


@jit
def _runs(
    key: Key,
    model: Model,
    varying: Varying,
    series: Series,
    method: Method,
    layout: Layout,
    first: int,
    *,
    count: int,
    size: int,
) -> _Runs:
    """`size` runs from number `first` on, with `count` to a row. Spare ones repeat the last."""

    def run(place: Integer, varying: Varying, series: Series) -> _Runs:
        number = jnp.minimum(first + place, varying.num_rows * count - 1)
        own_key, params = prng.fold_in(key, number % count), varying.row(number // count)
        found = _log_likelihood(own_key, model, params, series, method)
        return found.log_likelihood, found.status, found.failed_at, found.collapse

    return spread(run, size, layout, (key, model, varying.row(0), series, method), varying, series)


@jit
def _gathered(shares: list[_Runs], varying: Varying, *, count: int) -> tuple[Replicates, Collapse]:
    total = varying.num_rows * count
    *runs, collapses = jax.tree.map(lambda *parts: jnp.concatenate(parts)[:total], *shares)
    estimates, status, failed_at = (part.reshape(-1, count) for part in runs)
    mean = log_sum_exp(estimates, 1) - math.log(count)
    ratios = jnp.exp(jax.lax.stop_gradient(estimates - estimates.max(1, keepdims=True)))
    error = ratios.std(1, ddof=1) / (ratios.mean(1) * math.sqrt(count))
    result = Replicates(mean, error, estimates, status, failed_at)
    return result if varying.leaves else index(result, 0), collapses
