"""The linear-Gaussian model that stands for the real one near a reference path."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from smcjax._core.trees import PyTree, default_float, index, leading_size, prepend, select
from smcjax._core.types import State
from smcjax._model.step import StepModel
from smcjax._numerics import linalg
from smcjax._numerics.derivatives import any_in_batch, attach
from smcjax._numerics.linalg import product
from smcjax.filters.twisted._dynamics import Dynamics

# Up to this many coordinates, every curvature is averaged. Beyond, only the last one is.
_CHEAP_CURVATURE = 4
# Steps are worked on in batches that hold about this many numbers.
_BATCH_NUMBERS = 2**22
# An eigenvalue of a matrix with a unit diagonal is negative only if it is below minus this.
_ROUNDING = 1e-4
# Rounding bends a straight log g either way, as at a return of zero. So convexity is ignored if its
# sum over the series, in the reference's variances, is below this.
_NEGLIGIBLE = 1e-3


class Reference(NamedTuple):
    """A Gaussian approximation to the smoother, with the leading axis (T,) on every leaf.

    Attributes:
        path: Its mean, as states.
        noise: The noise that leads along that path, (T, k).
        spread: A root of each point's covariance, (T, D, D).
    """

    path: PyTree
    noise: Float[Array, "T k"]
    spread: Float[Array, "T D D"]


class Expansion(NamedTuple):
    """A step near the reference. δ is the offset of a point from it, and η that of the noise.

    The step is δ = `slope` δ' + `loading` η + `defect`, for the offset δ' (d,) of the last state.
    The observation's log-density is `gradient` · δ - δ · `curvature` δ / 2, up to a constant.
    """

    slope: Float[Array, "T D d"]
    loading: Float[Array, "T D k"]
    defect: Float[Array, "T D"]
    gradient: Float[Array, "T D"]
    curvature: Float[Array, "T D D"]


def cubature(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (M, size) and weights (M,) for an expectation under the standard normal."""
    if size == 1:
        points, weights = np.polynomial.hermite_e.hermegauss(5)
        points = points[:, None]
    else:
        # The rows of a Hadamard matrix and their negatives are exact up to the third degree.
        rows = np.arange(1 << (size - 1).bit_length())
        signs = 1.0 - 2 * (np.bitwise_count(rows[:, None] & rows[None, :size]) % 2)
        points = np.concatenate([signs, -signs])
        weights = np.ones(len(points))
    return points.astype(default_float()), (weights / weights.sum()).astype(default_float())


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree, numbers: int) -> PyTree:
    """`function` of each row, stacked. `numbers` is about how many it works on for one."""
    length = leading_size(rows)
    if (most := max(_BATCH_NUMBERS // numbers, 1)) >= length:
        return jax.vmap(function)(rows)
    # Equal batches, since a remainder would be compiled apart.
    batches = math.ceil(length / most)
    size = math.ceil(length / batches)
    padded = index(rows, np.minimum(np.arange(batches * size), length - 1))
    mapped = jax.lax.map(jax.checkpoint(function, prevent_cse=False), padded, batch_size=size)
    return index(mapped, slice(length))


def over_steps(
    function: Callable[..., PyTree], steps: StepModel, path: State, *rows: PyTree, numbers: int = 1
) -> PyTree:
    """`function(step, x_prev, x, *row)` at every step of `path`, stacked."""

    def at(both: tuple[State, PyTree]) -> PyTree:
        x_prev, (data, *row) = both
        return function(steps._replace(data=data), x_prev, *row)

    each = steps.data, path, *rows
    later = index(path, slice(-1)), index(each, slice(1, None))
    return prepend(at((None, index(each, 0))), map_rows(at, later, numbers))


def points_of(dynamics: Dynamics, path: State) -> Float[Array, "T D"]:
    """The point of every step of `path`."""
    own = jax.vmap(dynamics.coordinates)(path)
    return jnp.concatenate([own, jnp.pad(own[:-1], ((1, 0), (0, 0)))], 1) if dynamics.joint else own


def over_observations(
    function: Callable[..., PyTree],
    dynamics: Dynamics,
    steps: StepModel,
    reference: Reference,
    *rows: PyTree,
    numbers: int = 1,
) -> PyTree:
    """`function(log_g, spread, *row)` at every step, stacked. `log_g` takes an offset δ (D,)."""

    def at(row: tuple[PyTree, ...]) -> PyTree:
        data, centre, x, x_prev, *rest = row
        step = steps._replace(data=data)
        return function(
            lambda offset: dynamics.log_observation(step, centre + offset, x, x_prev), *rest
        )

    path = reference.path
    before = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, 0), path) if dynamics.joint else None
    each = steps.data, points_of(dynamics, path), path, before, reference.spread, *rows
    return map_rows(at, each, numbers)


def _average(function: Callable[[jax.Array], jax.Array], spread: jax.Array) -> jax.Array:
    """The mean of `function` of an offset, whose covariance has the root `spread`."""
    points, weights = cubature(len(spread))
    values = jax.vmap(function)(product(jnp.asarray(points), spread.T))
    flat = product(jnp.asarray(weights)[None], values.reshape(len(values), -1))
    return flat.reshape(values.shape[1:])


def expected_fits(dynamics: Dynamics, steps: StepModel, reference: Reference) -> Float[Array, " T"]:
    """The mean of each step's log g under the reference."""
    size = reference.spread.shape[1]
    return over_observations(_average, dynamics, steps, reference, numbers=4 * size**2)


def expand(
    dynamics: Dynamics, steps: StepModel, reference: Reference, *, final: bool
) -> tuple[Expansion, Bool[Array, ""]]:
    """The expansion at every step, and whether its curvatures were finite and concave as they came.

    The observation's derivatives are averaged over the reference's marginals. Those at its mean
    alone give several times the variance.
    """
    size = reference.spread.shape[1]

    def of_observation(log_g: Callable[[jax.Array], jax.Array], spread: jax.Array) -> PyTree:
        if size <= _CHEAP_CURVATURE:
            hessian = _average(jax.hessian(log_g), spread)
        else:
            hessian = jax.hessian(log_g)(jnp.zeros_like(spread[0]))
            if final:
                hessian = attach(_average(jax.hessian(log_g), spread), hessian)
        return _average(jax.grad(log_g), spread), -hessian

    numbers = size * (size + dynamics.noise_size)
    moves = over_steps(dynamics.linearized, steps, reference.path, reference.noise, numbers=numbers)
    numbers = 4 * size ** (3 if final else 2)
    fits = over_observations(of_observation, dynamics, steps, reference, numbers=numbers)
    finite = [jnp.isfinite(part).reshape(len(part), -1).all(1) for part in (*moves, *fits)]
    # A step that cannot be expanded is left untwisted.
    *parts, curvature = (
        select(ok, part, jnp.zeros_like(part))
        for ok, part in zip(finite, (*moves, *fits), strict=True)
    )
    negative = _negative_part(stop_gradient(curvature))
    convexity = -(jnp.diagonal(negative, axis1=1, axis2=2) * (reference.spread**2).sum(2)).sum()
    sound = jnp.stack(finite).all() & (convexity < _NEGLIGIBLE)
    # Far out in a heavy tail, the size of the curvature is that of reweighted least squares. So the
    # search then steps to the data, where with none it would have nothing to stop it.
    return Expansion._make([*parts, curvature - negative * (1 if final else 2)]), sound


def _negative_part(matrices: Float[Array, "T D D"]) -> Float[Array, "T D D"]:
    """What must be taken from each symmetric matrix to leave it positive semi-definite."""
    size = matrices.shape[1]
    if size == 1:
        return jnp.minimum(matrices, 0)
    diagonal = jnp.abs(jnp.diagonal(matrices, axis1=1, axis2=2))
    scales = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    scales = scales[:, :, None] * scales[:, None, :]

    def by_eigenvalues() -> jax.Array:
        values, vectors = jnp.linalg.eigh(matrices / scales)
        values = jnp.where(values < -_ROUNDING, values, 0)
        return scales * linalg.matmul(vectors * values[:, None, :], vectors.swapaxes(1, 2))

    ridge = _ROUNDING * jnp.eye(size, dtype=matrices.dtype)[None]
    indefinite = jnp.isnan(jnp.linalg.cholesky(matrices / scales + ridge)).any()
    return jax.lax.cond(any_in_batch(indefinite), by_eigenvalues, lambda: jnp.zeros_like(matrices))
