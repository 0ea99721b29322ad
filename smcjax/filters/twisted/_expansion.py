"""The linear-Gaussian model that stands for the real one near a reference path."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri

from smcjax._core.trees import PyTree, default_float, index, leading_size, prepend, select
from smcjax._core.types import State
from smcjax._model.step import StepModel
from smcjax._numerics import linalg
from smcjax._numerics.derivatives import any_in_batch, attach
from smcjax._numerics.linalg import product
from smcjax.filters.twisted._dynamics import Dynamics

# Up to this many coordinates, every curvature is averaged. Beyond, only the last one is.
_CHEAP_CURVATURE = 4
# A mean over several coordinates takes at least this many pairs of points,
_LEAST_PAIRS = 16
# which are the best of about this many points' worth of sets.
_CANDIDATES = 4096
# Steps are worked on in batches that hold about this many numbers.
_BATCH_NUMBERS = 2**22
# An eigenvalue of a matrix with a unit diagonal is negative only if it is below minus this.
_ROUNDING = 1e-4
# Each of these multiplies a small eigenvalue by 1.5, until its size is 1.
_SIGN_ROUNDS = 40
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


@functools.cache
def _paired_points(size: int) -> np.ndarray:
    """Opposite pairs with a unit covariance, which in every direction look like a normal sample.

    The fewest points that are exact up to the third degree have two values on each axis. Over
    those, the curvature of a Student's t comes out so wrong that a track's log-likelihood does too.
    """
    count, random = max(_LEAST_PAIRS, size), np.random.default_rng(0)
    heights = ndtri((count + 0.5 + np.arange(count)) / (2 * count))

    def candidate() -> np.ndarray:
        columns = random.permuted(np.tile(heights, (size, 1)), axis=1).T
        left, _, right = np.linalg.svd(columns * random.choice([-1, 1], columns.shape), False)
        return left @ right * count**0.5

    def error(points: np.ndarray) -> float:
        """The squared distance of the fourth moments from a normal's, less a constant."""
        return float(((points @ points.T) ** 4).mean() - 6 * ((points**2).sum(1) ** 2).mean())

    best = min((candidate() for _ in range(_CANDIDATES // count + 1)), key=error)
    return np.concatenate([best, -best])


def cubature(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (M, size) and weights (M,) for an expectation under the standard normal."""
    if size == 1:
        points, weights = np.polynomial.hermite_e.hermegauss(5)
        points = points[:, None]
    else:
        weights = np.ones(len(points := _paired_points(size)))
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


def _rough_curvature(log_g: Callable[[jax.Array], jax.Array], spread: jax.Array) -> jax.Array:
    if len(spread) <= _CHEAP_CURVATURE:
        return -_average(jax.hessian(log_g), spread)
    return -jax.hessian(log_g)(jnp.zeros_like(spread[0]))


def expand(
    dynamics: Dynamics, steps: StepModel, reference: Reference, *, final: bool
) -> tuple[Expansion, Bool[Array, ""]]:
    """The expansion at every step, and whether its curvatures were finite and concave as they came.

    The observation's derivatives are averaged over the reference's marginals. Those at its mean
    alone give several times the variance.
    """
    size = reference.spread.shape[1]

    def of_observation(log_g: Callable[[jax.Array], jax.Array], spread: jax.Array) -> PyTree:
        curvature = _rough_curvature(log_g, spread)
        if final and size > _CHEAP_CURVATURE:
            curvature = attach(-_average(jax.hessian(log_g), spread), curvature)
        return _average(jax.grad(log_g), spread), curvature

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


def following(
    means: Float[Array, "T D"],
    dynamics: Dynamics,
    steps: StepModel,
    reference: Reference,
    expansion: Expansion,
) -> Expansion:
    """`expansion`, whose curvatures have the derivatives of those about the moving `means`.

    An intercept raises the curvature at a fixed state, but the state moves to undo that. A proposal
    that narrowed with it would fill the gradient with noise.
    """

    def change(log_g: Callable[[jax.Array], jax.Array], spread: Array, mean: Array) -> Array:
        shift = attach(jnp.zeros_like(mean), mean)
        return _rough_curvature(lambda offset: log_g(offset + shift), spread)

    moving = over_observations(
        change, dynamics, steps, reference, means, numbers=4 * means.shape[1] ** 2
    )
    return expansion._replace(curvature=attach(expansion.curvature, moving))


def _negative_part(matrices: Float[Array, "T D D"]) -> Float[Array, "T D D"]:
    """What must be taken from each symmetric matrix to leave it positive semi-definite."""
    size = matrices.shape[1]
    if size == 1:
        return jnp.minimum(matrices, 0)
    diagonal = jnp.abs(jnp.diagonal(matrices, axis1=1, axis2=2))
    scales = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    scales = scales[:, :, None] * scales[:, None, :]

    identity = jnp.eye(size, dtype=matrices.dtype)[None]
    shifted, times = matrices / scales + _ROUNDING * identity, jax.vmap(product)

    def by_signs() -> jax.Array:
        """Newton and Schulz's iteration. With LAPACK's eigenvalues, threads would take turns."""
        signs = jax.lax.fori_loop(
            0,
            _SIGN_ROUNDS,
            lambda _, s: times(s, 3 * identity - times(s.swapaxes(1, 2), s)) / 2,
            shifted / jnp.linalg.norm(shifted, axis=(1, 2), keepdims=True),
        )
        return scales * jax.vmap(linalg.symmetric)(times((identity - signs) / 2, matrices / scales))

    # A pivot at or below zero leaves NaN or a zero column.
    factors = jax.vmap(linalg.cholesky if size <= linalg.SMALL else jnp.linalg.cholesky)(shifted)
    indefinite = ~(jnp.diagonal(factors, axis1=1, axis2=2) > 0).all(1)
    zeros = jnp.zeros_like(matrices)
    return jax.lax.cond(
        any_in_batch(indefinite.any()), lambda: select(indefinite, by_signs(), zeros), lambda: zeros
    )
