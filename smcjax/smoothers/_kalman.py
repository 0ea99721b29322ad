"""The Kalman smoother, in square-root form.

The filter writes x_t as its mean plus its factor times a standard normal vector e_t. One more pass
finds how e_t depends on e_(t+1), and the recursion of Rauch, Tung and Striebel (1965) is run on
those. Its gain is then part of a rotation, so it inverts nothing and cannot magnify rounding,
whether the start is diffuse or the noise singular.

The excess of a `Gaussian` lies outside e_t. Its share, which is zero but has derivatives, is added
in the form of Bryson and Frazier, as modified by Bierman (1973).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from smcjax._core.trees import PyTree, flatten, index, prepend
from smcjax._core.types import Index, Integer, Matrix, Particles, Scalar, Vector
from smcjax._numerics import prng
from smcjax._numerics.linalg import matmul, matvec, product, symmetric
from smcjax.filters._method import take_step
from smcjax.filters.kalman._algebra import (
    Gaussian,
    beside,
    predict_jointly,
    triangulate,
)
from smcjax.filters.kalman._filter import KalmanState, as_state, belief_of, observe
from smcjax.filters.kalman._form import reads_previous, transition_form
from smcjax.smoothers._exact import Belief, ExactPass
from smcjax.smoothers._problem import Problem


class _Link(NamedTuple):
    """Given the data to t + 1, e_t is `mean + gain @ e_(t+1) + rest @ noise`, but for the excess.

    `excess` is that of e_t's covariance, and `cross` that of its covariance with x_(t+1).
    """

    mean: Vector
    gain: Matrix
    rest: Float[Array, "D width"]
    excess: Matrix
    cross: Matrix


class _Later(NamedTuple):
    """The smoothed moments of e_t, and the derivatives of log p(y_>t) in the filter's mean."""

    mean: Vector
    covariance: Matrix
    slope: Vector
    curvature: Matrix


def _sandwich(outer: Matrix, inner: Matrix) -> Matrix:
    return symmetric(product(product(outer, inner), outer.T))


def _moments(
    mean: Vector, gain: Matrix, cross: Matrix, later: _Later, factor: Matrix
) -> tuple[Vector, Matrix]:
    """A vector's smoothed mean, and what it takes from x = `factor @ e` into its covariance.

    Its covariance with x is `gain @ factor.T + cross`.
    """
    mixed = product(product(cross, product(later.curvature, factor)), gain.T)
    of_excess = mixed + mixed.T + _sandwich(cross, later.curvature)
    mean = mean + matvec(gain, later.mean) + matvec(cross, later.slope)
    return mean, _sandwich(gain, later.covariance) + of_excess


class KalmanPass(ExactPass):
    """A belief also holds a `_Later`."""

    def __init__(self, problem: Problem, states: KalmanState) -> None:
        super().__init__(problem, states)
        # The factors must be the very ones that the links were found with: where a covariance is
        # singular, another rounding can give another factor.
        first = belief_of(index(states, 0))
        times = jnp.arange(1, len(problem.series), dtype=jnp.int32)
        _, (filtered, links) = jax.lax.scan(jax.checkpoint(self._link), first, times)
        self.filtered = prepend(first, filtered)
        # One link more, which is never used, lets a series of one step be indexed.
        self.links = jax.tree.map(
            lambda a: jnp.concatenate([a, jnp.zeros((1, *a.shape[1:]), a.dtype)]), links
        )

    def _link(self, before: Gaussian, t: Integer) -> tuple[Gaussian, tuple[Gaussian, _Link]]:
        """The filter's step to t, with e_(t-1) carried along."""
        step, like, size = self.problem.step(t), index(self.states.mean, 0), len(before.mean)
        identity = jnp.eye(size, dtype=before.mean.dtype)
        both = beside(before, Gaussian(jnp.zeros_like(before.mean), identity, 0 * identity))
        both = both._replace(factor=jnp.concatenate([before.factor, identity]))
        ahead = predict_jointly(both, transition_form(step, like))
        seen = observe(step, like, ahead, joint=reads_previous(step, like)).belief
        (mean, factor, excess), rest = triangulate(seen, size)
        x, e = slice(size), slice(2 * size, None)
        after = Gaussian(mean[x], factor[x], excess[x, x])
        return after, (after, _Link(mean[e], factor[e], rest[e], excess[e, e], excess[e, x]))

    def begin(self, t: Index) -> Belief:
        mean, factor, _ = index(self.filtered, t)
        zero, identity = jnp.zeros_like(mean), jnp.eye(len(mean), dtype=mean.dtype)
        return self._belief(t, _Later(zero, identity, zero, jnp.zeros_like(factor)))

    def retreat(self, t: Index, later: Belief) -> Belief:
        link, after, factor = index(self.links, t), later[1], self.filtered.factor[t + 1]
        mean, covariance = _moments(link.mean, link.gain, link.cross, after, factor)
        covariance += product(link.rest, link.rest.T) + link.excess
        return self._belief(t, _Later(mean, covariance, *self._adjoint(t, after)))

    def _belief(self, t: Index, later: _Later) -> tuple[KalmanState, _Later]:
        state, (mean, factor, excess) = index(self.states, t), index(self.filtered, t)
        mean, covariance = _moments(mean, factor, excess, later, factor)
        unravel = ravel_pytree(state.mean)[1]
        return KalmanState(state.t, state.y, unravel(mean), covariance + excess), later

    def _adjoint(self, t: Index, later: _Later) -> tuple[Vector, Matrix]:
        """The chain rule through the filter's own step, which is affine in its mean."""
        state, belief = index(self.states, t), index(self.filtered, t)
        step = self.problem.step(t + 1)

        def advance(mean: Vector) -> tuple[Scalar, Vector]:
            moved = as_state(state.t, state.y, state.mean, belief._replace(mean=mean))
            after, info = take_step(self.problem.method, None, step, moved)
            return info.log_likelihood_increment, flatten(after.mean)

        def first_order(mean: Vector) -> tuple[tuple[Vector, Vector], Vector]:
            score, after = jax.grad(advance, has_aux=True)(mean)
            return (score, after), score

        (hessian, carried), score = jax.jacfwd(first_order, has_aux=True)(belief.mean)
        slope = score + matvec(carried.T, later.slope)
        curvature = hessian + _sandwich(carried.T, later.curvature)
        # These only multiply zeros, so an overflow must not reach the values.
        return jnp.where(jnp.isfinite(slope), slope, 0), jnp.where(
            jnp.isfinite(curvature), curvature, 0
        )

    def paths(self, num_paths: int, smoothed: KalmanState) -> PyTree:
        last, steps = self.problem.last_step, len(self.problem.series)

        def draw(t: Index, width: int) -> Float[Array, "M width"]:
            key = prng.fold_in(self.problem.key, t)
            return prng.normal(key, (num_paths, width), self.filtered.mean.dtype)

        def place(t: Index, departures: Float[Array, "M D"]) -> PyTree:
            mean, unravel = ravel_pytree(index(smoothed.mean, t))
            return jax.vmap(unravel)(
                mean[None] + matmul(departures, self.filtered.factor[jnp.minimum(t, last)].T)
            )

        def retreat(
            later: Float[Array, "M D"], t: Integer
        ) -> tuple[Float[Array, "M D"], Particles]:
            link = index(self.links, t)
            own = matmul(draw(t, link.rest.shape[1]), link.rest.T)
            departures = jnp.where(t < last, matmul(later, link.gain.T) + own, later)
            return departures, place(t, departures)

        end = draw(last + 1, self.filtered.mean.shape[1])
        return jax.lax.scan(retreat, end, jnp.arange(steps, dtype=jnp.int32), reverse=True)[1]
