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

from smcjax import _random
from smcjax._linalg import matmul
from smcjax._trees import PyTree, index, select
from smcjax.filters._kalman_algebra import Gaussian, root, update
from smcjax.filters._kalman_form import flatten, observation_form, reads_previous, transition_form
from smcjax.smoothers import _paths
from smcjax.smoothers._exact import ExactPass

# The least share of a filtered variance that may be left after a subtraction.
_LEAST_SHARE = 0.02


def _sandwich(outer: jax.Array, inner: jax.Array) -> jax.Array:
    product = matmul(matmul(outer, inner), outer.T)
    return (product + product.T) / 2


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
        before = jnp.diagonal(state.covariance)
        # What is subtracted may itself be a small difference of large terms.
        terms = jnp.diagonal(_sandwich(jnp.abs(state.covariance), jnp.abs(curvature)))
        cancels = (jnp.diagonal(covariance) < _LEAST_SHARE * terms) & (before > 0)
        mean, covariance = select(cancels.any(), added, subtracted)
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
        size, like = len(later), state.mean

        def condition(later: jax.Array) -> tuple[jax.Array, Gaussian]:
            belief = Gaussian(flatten(like), state.covariance)
            belief, _ = update(belief, transition_form(stage, like), later, jnp.ones(size, bool))
            if reads_previous(stage, like):
                form, frame = observation_form(stage, like, joint=True), stage.frame
                offset = form.offset + matmul(form.matrix[:, :size], later)
                form = form._replace(matrix=form.matrix[:, size:], offset=offset)
                belief, _ = update(belief, form, flatten(frame.y), flatten(frame.observed))
            return belief.mean, belief

        gain, belief = jax.jacfwd(condition, has_aux=True)(later)
        return belief, gain

    def paths(self, num_paths: int, smoothed: Any) -> PyTree:
        def noise(key: jax.Array, covariance: jax.Array) -> jax.Array:
            draws = _random.normal(key, (num_paths, len(covariance)), covariance.dtype)
            # Where the variances are mere rounding, the correlations may be anything.
            scales = jnp.sqrt(jnp.maximum(jnp.diagonal(jax.lax.stop_gradient(covariance)), 0))
            most = 1.001 * jnp.outer(scales, scales)
            return matmul(draws, root(jnp.clip(covariance, -most, most)).T)

        # Departures from the mean are drawn, since they are not rounded at the mean's scale.
        def step(key: jax.Array, t: jax.Array, later: jax.Array) -> Any:
            ahead = index(smoothed, t + 1)
            given, gain = self._given(t, flatten(ahead.mean))
            # What a noiseless direction loses to rounding is restored from the known marginals.
            rest = smoothed.covariance[t] - _sandwich(gain, ahead.covariance)
            variances = jnp.diagonal(smoothed.covariance[t])
            normal = variances > jnp.finfo(rest.dtype).tiny ** 0.5
            lost = (normal & (jnp.diagonal(rest - given.covariance) > 1e-3 * variances)).any()
            return matmul(later, gain.T) + noise(key, select(lost, rest, given.covariance)), {}

        def begin(key: jax.Array) -> jax.Array:
            return noise(key, smoothed.covariance[-1])

        def place(mean: PyTree, departures: jax.Array) -> PyTree:
            flat, unravel = ravel_pytree(mean)
            return jax.vmap(unravel)(flat[None] + departures)

        rows = _paths.walk_back(self.problem, begin, step, lambda found: {"departures": found})
        return jax.vmap(place)(smoothed.mean, rows["departures"])
