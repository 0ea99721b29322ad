"""The Kalman filter."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from smcjax import _linalg, _random
from smcjax._model.model import Model
from smcjax._model.stage import Stage
from smcjax._trees import PyTree, has_nan, select
from smcjax.filters._kalman_algebra import Gaussian, predict, predict_jointly, root, update
from smcjax.filters._kalman_form import (
    Linear,
    flatten,
    initial_form,
    observation_form,
    reads_previous,
    transition_form,
)
from smcjax.filters._method import FilterState, Method, StepInfo, exact_info
from smcjax.filters._status import Status


class KalmanState(FilterState):
    """The filtering distribution of a linear-Gaussian model.

    Attributes:
        t: The index of the last observation seen.
        y: That observation, with zeros for its missing elements.
        mean: The mean, shaped like a state.
        covariance: The covariance (d, d) of all the state's elements, in the order of
            `jax.flatten_util.ravel_pytree`.
    """

    mean: PyTree
    covariance: jax.Array

    def _moments(self, model: Model) -> tuple[PyTree, PyTree]:
        variances = jnp.diagonal(self.covariance)
        return self.mean, ravel_pytree(self.mean)[1](jnp.where(variances < 0, 0, variances))

    def _quantiles(self, model: Model, levels: jax.Array) -> PyTree:
        def at(score: jax.Array) -> PyTree:
            return jax.tree.map(
                lambda mean, var: mean + jnp.where(var == 0, 0, score * jnp.sqrt(var)),
                *self._moments(model),
            )

        return jax.vmap(at)(jax.scipy.special.ndtri(levels))

    def _sample(self, key: jax.Array, num_samples: int) -> PyTree:
        mean, unravel = ravel_pytree(self.mean)
        noise = _random.normal(_random.fold_in(key, 0), (num_samples, len(mean)), mean.dtype)
        return jax.vmap(unravel)(mean[None] + _linalg.matmul(noise, root(self.covariance).T))


class Kalman(Method):
    """The filter of Kalman (1960): exact for a linear-Gaussian model, and differentiable.

    It reads the matrices off the model. Each function must return a `dist.Normal`,
    `MultivariateNormal` or `Deterministic`, or a dict or tuple of them, whose mean is linear in
    the state (and in `ctx.x_prev`) and whose variance does not depend on it. Both may depend in
    any way on the parameters, `ctx.t`, `ctx.inputs` and `ctx.y_prev`. Covariances may be singular.
    Any other model raises a `TypeError`.

    In float32, a nearly flat prior on an element that is only seen through others, such as a
    trend's slope, can round the noise away. The status is then `Status.IMPRECISE`.

    Its state is a `KalmanState`. The key is not used.
    """

    def _check_state(self, state: Any) -> None:
        super()._check_state(state)
        if not isinstance(state, KalmanState):
            raise ValueError(
                "state does not come from a Kalman filter. Continue with the method that made it."
            )

    def _noise(self, key: jax.Array) -> None:
        return None

    def _start(self, noise: None, stage: Stage) -> tuple[KalmanState, StepInfo]:
        mean, covariance = initial_form(stage)
        return _observe(stage, Gaussian(flatten(mean), covariance), mean, joint=False)

    def _advance(self, noise: None, stage: Stage, state: Any) -> tuple[KalmanState, StepInfo]:
        joint = reads_previous(stage, state.mean)
        before = Gaussian(flatten(state.mean), state.covariance)
        form = transition_form(stage, state.mean)
        ahead = predict_jointly(before, form) if joint else predict(before, form)
        return _observe(stage, ahead, state.mean, joint=joint)


def _observe(
    stage: Stage, ahead: Gaussian, like: PyTree, *, joint: bool
) -> tuple[KalmanState, StepInfo]:
    form, frame = observation_form(stage, like, joint=joint), stage.frame
    after, log_increment = update(ahead, form, flatten(frame.y), flatten(frame.observed))
    log_increment = jnp.where(has_nan(ahead), jnp.nan, log_increment)
    # After a failure the filter goes on as if that observation were missing.
    mean, covariance = select(jnp.isfinite(log_increment), after, ahead)
    flat, unravel = ravel_pytree(like)
    size = len(flat)
    state = KalmanState(frame.t, frame.y, unravel(mean[:size]), covariance[:size, :size])
    info = exact_info(log_increment)
    imprecise = _lost_digits(ahead, after, form) & (info.status == Status.OK.value)
    return state, info._replace(status=jnp.where(imprecise, Status.IMPRECISE.value, info.status))


def _lost_digits(ahead: Gaussian, after: Gaussian, form: Linear) -> jax.Array:
    """Whether a variance fell so far that rounding is over 2% of what is left.

    Joseph's form protects an element with a sensor of its own, and a noiseless sensor may rightly
    leave nothing.
    """
    reads = form.matrix != 0
    protected = (reads & (reads.sum(1, keepdims=True) == 1)).any(0)
    rounding = jnp.finfo(ahead.mean.dtype).eps * jnp.diagonal(ahead.covariance)
    lost = rounding > 0.02 * jnp.abs(jnp.diagonal(after.covariance))
    return (lost & ~protected).any() & (jnp.diagonal(form.covariance) > 0).all()
