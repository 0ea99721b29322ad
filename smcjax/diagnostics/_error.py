"""Standard errors of a particle filter's results, from one run."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from smcjax._core.checks import whole_number
from smcjax._core.jit import jit
from smcjax._core.labels import table_index
from smcjax._core.memory import check_fits
from smcjax._core.records import columns, dataframe, static_field
from smcjax._core.trees import PyTree, default_float, index, is_traced, zeros_like
from smcjax._core.types import Data, DataFrame, Integer, Key, Params, Scalar
from smcjax._core.warnings import warn
from smcjax._model.data import Series, from_series
from smcjax._model.model import Model, cloud_moments
from smcjax._model.step import StepModel
from smcjax._numerics.derivatives import guard
from smcjax._numerics.weights import normalize, weighted_mean
from smcjax._plan.defaults import Need
from smcjax._tasks.arguments import prepare
from smcjax.diagnostics import _families
from smcjax.filters._cloud import ParticleState, cloud_of
from smcjax.filters._method import Method, StepInfo, state_moments
from smcjax.filters._scan import report, scan_filter
from smcjax.filters._status import WithStatus
from smcjax.filters.particle._filter import ParticleFilter, rules_of
from smcjax.filters.particle._step import look_ahead
from smcjax.gradients._base import replaces_resampling

_NO_GRADIENT = "monte_carlo_error has no gradient. Differentiate smcjax.filter or log_likelihood."
# With fewer effective families than this, a variance among them is close to zero by construction.
_FEWEST_FAMILIES = 2
# The bytes that are kept for each particle of each generation.
_PARENT_AND_GAIN = 8


class MonteCarloError(WithStatus):
    """How far one run of a filter may be from the exact filter. Zero for an exact method.

    Attributes:
        mean: The standard error of the filter's mean, shaped like the state with a leading (T,).
        log_likelihood: The standard error of its log-likelihood.
        mean_estimate: That mean, as `filter` gives it for the same key.
        log_likelihood_estimate: That log-likelihood.
        status: The `Status` of the first step that failed, or `Status.OK`.
        failed_at: That step, or -1.
        families: The effective number of families behind each step's errors, (T,). An error
            from K families is itself uncertain by about 1 / √(2K) of its size.
        num_particles: That of the filter.
    """

    mean: PyTree
    log_likelihood: Scalar
    mean_estimate: PyTree
    log_likelihood_estimate: Scalar
    status: Integer
    failed_at: Integer
    families: Float[Array, " T"] | None = None
    num_particles: int | None = static_field(default=None)

    def particles_needed(self, *, mean: PyTree = None, log_likelihood: float | None = None) -> int:
        """The number of particles that gives these standard errors, which fall as 1 / √N.

        Args:
            mean: The error wanted at the worst step: a number, or a pytree like one state.
            log_likelihood: The error wanted of the log-likelihood.
        """
        if self.num_particles is None:
            raise ValueError("An exact method has no Monte Carlo error, and needs no particles.")
        pairs = [] if log_likelihood is None else [(self.log_likelihood, log_likelihood)]
        if mean is not None:
            errors = jax.tree.leaves(self.mean)
            structure: Any = jax.tree.structure(self.mean)
            alike = np.isscalar(mean) or hasattr(mean, "shape")
            targets = [mean] * len(errors) if alike else structure.flatten_up_to(mean)
            pairs += zip(errors, targets, strict=True)
        if not pairs or not all((np.asarray(wanted) > 0).all() for _, wanted in pairs):
            raise ValueError("Give a positive standard error as mean=, log_likelihood= or both.")
        ratio = np.max([np.max(np.asarray(error, float) / wanted) for error, wanted in pairs])
        if np.any(self.status) or not np.isfinite(ratio):
            raise ValueError("The filter failed, so its errors say nothing. Fix that first.")
        return max(1, math.ceil(self.num_particles * ratio**2))

    def to_dataframe(self, index: Data = None) -> DataFrame:
        """A pandas DataFrame with a row for each step, labelled by `index` or else as the data."""
        table = columns("mean", self.mean_estimate) | columns("standard_error", self.mean)
        return dataframe(table | columns("families", self.families), table_index(self, index))


def monte_carlo_error(
    key: Key,
    model: Model,
    params: Params,
    ys: Data,
    method: Method | None = None,
    *,
    inputs: Data = None,
    mask: Data = None,
    max_lag: int = 40,
) -> MonteCarloError:
    """Estimates the standard errors of `filter`'s mean and log-likelihood from a single run.

    It groups the particles by a recent ancestor, at an adaptive lag (Mastrototaro and Olsson,
    2023), and so stays stable on long series. It holds for any resampler and threshold. The error
    of a part of the state that the filter never forgets, such as a constant, is understated.

    The arguments are those of `filter`, and:

    Args:
        max_lag: The most resamplings to look back. Time and memory grow in proportion. Raise it
            if the filter resamples more often than this within the model's memory.

    Returns:
        A `MonteCarloError`.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> method = smc.ParticleFilter(1000)
        >>> error = smc.diagnostics.monte_carlo_error(key, model, params, ys, method)
        >>> error.mean.shape, bool(0.1 < error.log_likelihood < 1)
        ((100,), True)
    """
    model, series, method = prepare(
        "monte_carlo_error", Need.MOMENTS, key, model, params, ys, method, inputs, mask
    )
    is_random = hasattr(method, "num_particles") and not method.capabilities.exact
    if is_random and not isinstance(method, ParticleFilter):
        raise TypeError(
            f"monte_carlo_error cannot serve {type(method).__name__}. Use a ParticleFilter, or "
            "take the spread of jax.vmap(filter) over keys."
        )
    if replaces_resampling(getattr(method, "gradient", None)):
        raise ValueError(
            "monte_carlo_error needs ordinary resampling, which this gradient= replaces. Leave it "
            "out, or take the spread of jax.vmap(filter) over keys."
        )
    if getattr(method, "quasi_random", False):
        raise ValueError(
            "monte_carlo_error needs independent draws, and would overstate the error of "
            "quasi-random ones. Take the spread of several runs, as batch.replicate does."
        )
    result = _error(key, model, params, series, method, max_lag=whole_number("max_lag", max_lag))
    report(result, model, params, series)
    if result.families is not None and not is_traced(result) and not result.status:
        few = np.flatnonzero(np.asarray(result.families) < _FEWEST_FAMILIES)
        if few.size:
            warn(
                f"At {few.size} steps, the first being {few[0]}, nearly all weight lies on one "
                "family of particles, so the errors there are understated. Use more particles or "
                "a proposal, or take the spread of several runs."
            )
    return from_series(result, series)


@jit
def _error(
    key: Key, model: Model, params: Params, series: Series, method: Method, *, max_lag: int
) -> MonteCarloError:
    cloud = method if isinstance(method, ParticleFilter) else None

    def record(
        carry: PyTree,
        step: StepModel,
        previous: ParticleState | None,
        state: ParticleState,
        info: StepInfo,
    ) -> tuple[PyTree, PyTree]:
        mean = state_moments(state, model)[0]
        if cloud is None:
            return None, (mean, zeros_like(mean), None)
        points = cloud_moments(model, state.particles)[0]
        points = jax.tree.map(lambda leaf: leaf.astype(default_float()), points)
        rows = jax.vmap(lambda x: ravel_pytree(x)[0])(points)
        weights = jnp.exp(state.log_weights)
        centred = rows - weighted_mean(state.log_weights, rows)[None]
        errors = weights[:, None] * jnp.where(weights[:, None] == 0, 0, centred)
        if previous is None:
            tree, lags = _families.plant(len(rows), max_lag), jnp.zeros(rows.shape[1], jnp.int32)
        else:
            tree, lags = carry
            tree = _families.close(tree, _chances(cloud, step, previous), info.resampled)
            tree = _families.branch(tree, info.ancestors, info.resampled)  # type: ignore[arg-type]
            lags = jnp.minimum(lags + info.resampled.astype(jnp.int32), max_lag)
        variances, found, families = _families.mean_variance(tree, errors, weights, lags)
        # An element that is the same in all particles says nothing about the lag.
        varies = variances > (jnp.finfo(rows.dtype).eps * jnp.abs(rows - centred)[0]) ** 2
        lags = jnp.where(varies & info.resampled, found, lags)
        families = jnp.minimum(jnp.where(varies, families, jnp.inf).min(), info.ess)
        unravel = ravel_pytree(index(points, 0))[1]
        return (tree, lags), (mean, unravel(jnp.sqrt(variances)), families)

    if cloud is not None:
        size = rules_of(cloud).size
        what = f"Looking back {max_lag} generations of {size} particles"
        check_fits(_PARENT_AND_GAIN * (max_lag + 1) * size, what, "Lower max_lag.")
    scanned = scan_filter(key, model, params, series, method, record)
    mean, errors, families = scanned.outputs
    variance = jnp.zeros_like(scanned.log_likelihood)
    if cloud is not None:
        tree = _families.close(scanned.carry[0], jnp.exp(scanned.state.log_weights))
        variance = _families.log_likelihood_variance(tree)
    result = MonteCarloError(
        errors,
        jnp.where(scanned.status == 0, jnp.sqrt(variance), jnp.nan),
        mean,
        scanned.log_likelihood,
        scanned.status,
        scanned.failed_at,
        families,
        getattr(method, "num_particles", None),
    )
    return guard(result, (mean, scanned.log_likelihood), _NO_GRADIENT)


def _chances(
    method: ParticleFilter, step: StepModel, previous: ParticleState
) -> Float[Array, " N"]:
    """The weights by which the step resampled, if it did."""
    cloud = cloud_of(previous)
    _, tilts = look_ahead(rules_of(method), step._replace(cloud=cloud), cloud)
    if tilts is None:
        return jnp.exp(previous.log_weights)
    tilted, log_scale, _ = normalize(previous.log_weights + tilts)
    return jnp.exp(jnp.where(jnp.isfinite(log_scale), tilted, previous.log_weights))
