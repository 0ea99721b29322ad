"""Smoothing that averages over draws of the parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from smcjax._core.trees import PyTree, take
from smcjax._core.types import Key, Params, Scalar
from smcjax._likelihood.uncertain import Draws, at_draws
from smcjax._model.data import Series
from smcjax._model.model import Model
from smcjax._numerics import prng
from smcjax._numerics.weights import weighted_mean, weighted_moments, weighted_quantiles
from smcjax.filters._method import Method
from smcjax.resampling._schemes import resample, systematic
from smcjax.smoothers._base import SmoothResult

# The paths that are drawn in all, unless the smoother names a number.
POOLED_PATHS = 2048


def averaged(
    run: Callable[[Key, Params], tuple[SmoothResult, PyTree]],
    key: Key,
    model: Model,
    draws: Draws,
    series: Series,
    method: Method,
    levels: Float[Array, " Q"] | None,
    num_paths: int,
) -> tuple[SmoothResult, PyTree, Scalar]:
    """The mixture of `run`'s results, its report at a usual draw, and the share of draws lost."""
    each = -(-num_paths // draws.params.num_rows)

    def at_draw(key: Key, params: Params) -> tuple[PyTree, Scalar]:
        result, passed = run(key, params)
        drawn = jax.tree.leaves(result.paths)[0].shape[1]
        # Neighbouring paths are relatives, so the few are taken from all over.
        places = jax.random.permutation(prng.stream(key, prng.Stream.PILOT), max(drawn, each))
        result = result._replace(
            paths=jax.tree.map(lambda a: a[:, places[:each] % drawn], result.paths)
        )
        return (result, passed), jnp.where(passed.own_fault, jnp.nan, result.log_likelihood)

    found = at_draws(at_draw, key, model, draws, series, method)
    (parts, _), log_weights = found.parts, found.log_weights
    result, passed = take(found.parts, found.usual)
    owners = resample(systematic, prng.stream(key, prng.Stream.SMOOTH), log_weights, num_paths)
    paths = jax.tree.map(
        lambda a: a[owners, :, jnp.arange(num_paths) % each].swapaxes(0, 1), parts.paths
    )
    mean, between = weighted_moments(log_weights, parts.mean)
    rows = {"mean": mean, "paths": paths, "log_likelihood": found.log_likelihood}
    rows["variance"] = jax.tree.map(jnp.add, between, weighted_mean(log_weights, parts.variance))
    rows["acceptance_rate"] = weighted_mean(log_weights, parts.acceptance_rate)
    if parts.ess is not None:
        rows["ess"] = found.kept.sum() / weighted_mean(log_weights, 1 / parts.ess)
    if levels is not None:
        equal = jnp.full(num_paths, -jnp.log(num_paths), log_weights.dtype)
        rows["quantiles"] = jax.lax.map(lambda xs: weighted_quantiles(equal, xs, levels), paths)
    return result._replace(quantile_levels=levels, **rows), passed, 1 - found.kept.mean()
