"""Importance weights, kept as logarithms."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Shaped

from smcjax._core.trees import PyTree
from smcjax._core.types import Elements, LogWeights, Scalar
from smcjax._numerics.linalg import matmul

# A mixture's quantile is sought within this many deviations of its parts.
_REACH = 8
# So many bisections find a mixture's quantile.
_HALVINGS = 32


def normalize(log_weights: LogWeights) -> tuple[LogWeights, Scalar, Scalar]:
    """Log-weights (N,) that sum to one, the log of the old sum, and the effective sample size.

    If all weights are zero the log-sum is -inf and the size is 0. NaN or +inf gives NaN.
    """
    peak, shifted = _shift(log_weights, 0)
    total, squares = _sums(shifted)
    log_total = jnp.log(jnp.where(total == 0, 1, total))
    ess = jnp.where(total == 0, 0, total**2 / squares)
    return shifted - log_total, peak[0] + log_total, jax.lax.stop_gradient(ess)


@jax.custom_jvp
def _sums(log_weights: LogWeights) -> tuple[Scalar, Scalar]:
    """The sum of the weights, and that of their squares."""
    weights = jnp.exp(log_weights)
    return weights.sum(), jax.lax.stop_gradient(weights**2).sum()


@_sums.defjvp
def _sums_jvp(
    primals: tuple[LogWeights], tangents: tuple[LogWeights]
) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Scalar]]:
    # The same derivative as autodiff's, as a matrix product, which is several times faster.
    total, squares = _sums(*primals)
    return (total, squares), (matmul(tangents[0], jnp.exp(primals[0])), jnp.zeros_like(squares))


def log_sum_exp(log_terms: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    """log Σ exp along `axis`, with a zero derivative, not NaN, where every term is -inf."""
    peak, shifted = _shift(log_terms, axis)
    total = jnp.exp(shifted).sum(axis)
    return peak.squeeze(axis) + jnp.log(jnp.where(total == 0, 1, total))


def _shift(log_terms: Float[Array, "..."], axis: int) -> tuple[Array, Array]:
    """The largest term, and the terms less it. XLA's `max` may skip a NaN, but a sum will not."""
    peak = jax.lax.stop_gradient(log_terms).max(axis, keepdims=True)
    # The `where` drops the derivative of a zero weight, which may be NaN.
    return peak, jnp.where(log_terms == -jnp.inf, -jnp.inf, log_terms - peak)


def _along_rows(weights: Float[Array, " N"], leaf: Shaped[Array, "N ..."]) -> Float[Array, "N ..."]:
    return weights.reshape(weights.shape + (1,) * (leaf.ndim - 1))


def weighted_mean(log_weights: LogWeights, values: PyTree) -> PyTree:
    """The mean over the leading axis of every leaf, under normalised log-weights (N,)."""
    weights = jnp.exp(log_weights)

    def mean(leaf: Shaped[Array, "N ..."]) -> Float[Array, "..."]:
        share = _along_rows(weights, leaf)
        # A particle of weight zero may have run off to infinity.
        return (share * jnp.where(share == 0, 0, leaf)).sum(0) / weights.sum()

    return jax.tree.map(mean, values)


def weighted_moments(log_weights: LogWeights, values: PyTree) -> tuple[PyTree, PyTree]:
    """The mean and the variance of each element, over the leading axis of every leaf."""
    mean = weighted_mean(log_weights, values)
    squares = jax.tree.map(lambda leaf, centre: (leaf - centre[None]) ** 2, values, mean)
    return mean, weighted_mean(log_weights, squares)


def weighted_quantiles(
    log_weights: LogWeights, values: PyTree, levels: Float[Array, " Q"]
) -> PyTree:
    """For each element, the least value whose cumulative weight reaches each of `levels` (Q,).

    A leaf of shape (N, ...) gives one of shape (Q, ...).
    """
    weights = jnp.exp(log_weights)

    def of_column(column: Shaped[Array, " N"]) -> Shaped[Array, " Q"]:
        order = jnp.argsort(column)
        cumulative = jax.lax.cummax(jnp.cumsum(jax.lax.stop_gradient(weights)[order]))
        targets = jnp.maximum(levels * cumulative[-1], jnp.finfo(cumulative.dtype).tiny)
        return column[order[jnp.searchsorted(cumulative, targets)]]

    def of_leaf(leaf: Shaped[Array, "N ..."]) -> Shaped[Array, "Q ..."]:
        found = jax.vmap(of_column, 1, 1)(leaf.reshape(len(leaf), -1))
        return found.reshape(len(levels), *leaf.shape[1:])

    return jax.tree.map(of_leaf, values)


def accurate_sum(terms: Float[Array, " T"]) -> Scalar:
    """The sum of `terms` (T,), to the last digit, where a running float32 sum would lose some.

    Each term is split into a multiple of one power of two, whose sums are exact while the terms
    average below 8 in size, and a small rest (after Rump, Ogita and Oishi, 2008).
    """
    grid = 2.0 ** max(len(terms).bit_length() - 21, -4)
    units = jax.lax.stop_gradient(terms) / grid
    coarse = jnp.where(jnp.isfinite(units), jnp.round(units) * grid, 0)
    return coarse.sum() + (terms - coarse).sum()


def mixture_quantiles(
    log_weights: LogWeights,
    means: Float[Array, "N ..."],
    variances: Float[Array, "N ..."],
    levels: Float[Array, " Q"],
) -> Float[Array, "Q ..."]:
    """Quantiles (Q, ...) of mixtures of normals with means and variances (N, ...), by bisection."""
    scales = jnp.sqrt(jnp.maximum(variances, jnp.finfo(log_weights.dtype).tiny))

    def at_level(level: Scalar) -> Elements:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            below = jax.scipy.special.ndtr((middle[None] - means) / scales)
            low = weighted_mean(log_weights, below) < level
            return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

        ends = (means - _REACH * scales).min(0), (means + _REACH * scales).max(0)
        return jax.lax.fori_loop(0, _HALVINGS, halve, ends)[1]

    return jax.lax.stop_gradient(jax.vmap(at_level)(levels))
