"""The Kalman smoother.

Its two classic forms fail in opposite cases. That of Rauch, Tung and Striebel (1965) magnifies
rounding where part of the state has no noise. That of Bryson and Frazier, as modified by Bierman
(1973), cancels where later data shrink a variance a great deal, as after a diffuse prior. Each step
takes the second unless it cancels.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from smcjax._linalg import matmul
from smcjax._trees import PyTree, index, select
from smcjax.filters._kalman_algebra import Gaussian
from smcjax.filters._kalman_form import flatten, observation_form, reads_previous, transition_form
from smcjax.smoothers._exact import ExactPass
from smcjax.smoothers._kalman_paths import departures, given_later

# The least share of a filtered variance that may be left after a subtraction.
_LEAST_SHARE = 0.02


def _sandwich(outer: jax.Array, inner: jax.Array) -> jax.Array:
    product = matmul(matmul(outer, inner), outer.T)
    return (product + product.T) / 2


def _cancels(covariance: jax.Array, curvature: jax.Array) -> jax.Array:
    """Whether the form of Bryson and Frazier would leave too little of a filtered variance."""
    left = jnp.diagonal(covariance + _sandwich(covariance, curvature))
    # What is subtracted may itself be a small difference of large terms.
    terms = jnp.diagonal(_sandwich(jnp.abs(covariance), jnp.abs(curvature)))
    return ((left < _LEAST_SHARE * terms) & (jnp.diagonal(covariance) > 0)).any()


class KalmanPass(ExactPass):
    """A belief also holds the slope and the curvature of log p(y_>t) in the filter's mean."""

    def begin(self, t: Any) -> tuple[Any, PyTree]:
        state = index(self.states, t)
        return state, (jnp.zeros_like(state.covariance[0]), jnp.zeros_like(state.covariance))

    def retreat(self, t: Any, later: Any) -> tuple[Any, PyTree]:
        state, (after, adjoint) = index(self.states, t), later
        mean, unravel = ravel_pytree(state.mean)
        slope, curvature = self._adjoint(t, *adjoint)
        covariance = state.covariance + _sandwich(state.covariance, curvature)
        subtracted = mean + matmul(state.covariance, slope), covariance
        given, gain = self._given(t, flatten(after.mean))
        added = given.mean, given.covariance + _sandwich(gain, after.covariance)
        mean, covariance = select(_cancels(state.covariance, curvature), added, subtracted)
        return state._replace(mean=unravel(mean), covariance=covariance), (slope, curvature)

    def _adjoint(self, t: Any, slope: jax.Array, curvature: jax.Array) -> Any:
        """The chain rule through the filter's own step, which is affine in its mean."""
        state, stage = index(self.states, t), self.problem.stage(t + 1)
        mean, unravel = ravel_pytree(state.mean)

        def advance(mean: jax.Array) -> tuple[jax.Array, jax.Array]:
            moved = state._replace(mean=unravel(mean))
            after, info = self.problem.method._advance(None, stage, moved)
            return info.log_likelihood_increment, flatten(after.mean)

        def first_order(mean: jax.Array) -> Any:
            score, after = jax.grad(advance, has_aux=True)(mean)
            return (score, after), score

        (hessian, carried), score = jax.jacfwd(first_order, has_aux=True)(mean)
        return score + matmul(slope, carried), hessian + _sandwich(carried.T, curvature)

    def _given(self, t: Any, later: jax.Array) -> tuple[Gaussian, jax.Array]:
        """The law of x_t given the data and x_(t+1) = `later`, and its mean's slope in `later`."""
        state, stage = index(self.states, t), self.problem.stage(t + 1)
        like, y, observed = state.mean, flatten(stage.frame.y), flatten(stage.frame.observed)
        before, move = Gaussian(flatten(like), state.covariance), transition_form(stage, like)
        sensor = observation_form(stage, like, joint=True) if reads_previous(stage, like) else None

        def condition(later: jax.Array) -> tuple[jax.Array, Gaussian]:
            belief = given_later(before, move, later, sensor, y, observed)
            return belief.mean, belief

        gain, belief = jax.jacfwd(condition, has_aux=True)(later)
        return belief, gain

    def paths(self, num_paths: int, smoothed: Any) -> PyTree:
        def choose(adjoint: Any, t: jax.Array) -> Any:
            slope, curvature = self._adjoint(t, *adjoint)
            return (slope, curvature), _cancels(index(self.states, t).covariance, curvature)

        def place(mean: PyTree, rows: jax.Array) -> PyTree:
            flat, unravel = ravel_pytree(mean)
            return jax.vmap(unravel)(flat[None] + rows)

        times = jnp.arange(len(self.problem.series) - 1, dtype=jnp.int32)
        _, cancels = jax.lax.scan(choose, self.begin(-1)[1], times, reverse=True)
        rows = departures(self.problem, self.states, cancels, num_paths)
        return jax.vmap(place)(smoothed.mean, rows)
