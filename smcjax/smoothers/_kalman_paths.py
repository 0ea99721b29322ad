"""The simulation smoother of Durbin and Koopman (2002).

The error made in smoothing a simulated series has the law of a path's departure from the smoothed
mean. Here all means are measured from the simulated state, which may itself grow without bound.
The simulated noises then enter as the offsets of the forms, and every observation is zero.
"""

from typing import Any

import jax
import jax.numpy as jnp

from smcjax import _random
from smcjax._linalg import matmul, matvec, restrict
from smcjax._trees import index
from smcjax.filters._kalman_algebra import Gaussian, predict, predict_jointly, root, update
from smcjax.filters._kalman_form import (
    Linear,
    flatten,
    initial_form,
    observation_form,
    reads_previous,
    transition_form,
)
from smcjax.smoothers._base import Problem


def given_later(
    belief: Gaussian, move: Linear, later: jax.Array, sensor: Linear | None, y: Any, observed: Any
) -> Gaussian:
    """`belief` given the next state, and the next `y` if a joint `sensor` reads both states."""
    size = len(later)
    belief, _ = update(belief, move, later, jnp.ones(size, bool))
    if sensor is None:
        return belief
    offset = sensor.offset + matmul(sensor.matrix[:, :size], later)
    sensor = sensor._replace(matrix=sensor.matrix[:, size:], offset=offset)
    return update(belief, sensor, y, observed)[0]


def _draw(key: jax.Array, noise: jax.Array, count: int) -> jax.Array:
    """Centred draws (count, n), for a `noise` as in `Linear`."""
    draws = _random.normal(key, (count, len(noise)), noise.dtype)
    if noise.ndim == 2:
        return matmul(draws, root(noise).T)
    return draws * jnp.where(noise == 0, 0, jnp.sqrt(jnp.where(noise == 0, 1, noise)))[None]


def _draw_observed(key: jax.Array, sensor: Linear, observed: jax.Array, count: int) -> jax.Array:
    noise = sensor.noise
    noise = restrict(noise, observed) if noise.ndim == 2 else jnp.where(observed, noise, 1)
    return _draw(key, noise, count)


def _observed(stage: Any, info: Any) -> jax.Array:
    """The elements that the filter used: none at a step where it failed."""
    return flatten(stage.frame.observed) & jnp.isfinite(info.log_likelihood_increment)


class _Step:
    """The simulated step from t to t + 1. Its methods handle one path and its two `noises`."""

    def __init__(self, problem: Problem, states: Any, t: jax.Array, count: int) -> None:
        state, stage = index(states, t), problem.stage(t + 1)
        self.covariance, self.joint = state.covariance, reads_previous(stage, state.mean)
        self.move = transition_form(stage, state.mean)
        self.sensor = observation_form(stage, state.mean, joint=self.joint)
        self.observed = _observed(stage, problem.method._advance(None, stage, state)[1])
        self.y = jnp.zeros_like(self.sensor.offset)
        keys = _random.split(_random.fold_in(problem.key, t + 1))
        self.noises = (
            _draw(keys[0], self.move.noise, count),
            _draw_observed(keys[1], self.sensor, self.observed, count),
        )

    def _forms(self, noises: Any) -> tuple[Linear, Linear]:
        return self.move._replace(offset=noises[0]), self.sensor._replace(offset=noises[1])

    def advance(self, mean: jax.Array, noises: Any) -> tuple[jax.Array, jax.Array]:
        """The filter's next mean, and the observation's log-density."""
        move, sensor = self._forms(noises)
        ahead = (predict_jointly if self.joint else predict)(Gaussian(mean, self.covariance), move)
        after, log_density = update(ahead, sensor, self.y, self.observed)
        return after.mean[: len(mean)], log_density

    def retreat(self, mean: jax.Array, noises: Any, later: Any, cancels: jax.Array) -> Any:
        """The smoothed mean and the slope of log p(y_>t), from the filter's mean and the next."""
        (after, slope), (move, sensor) = later, self._forms(noises)
        _, pull_back = jax.vjp(lambda mean: self.advance(mean, noises), mean)
        (slope,) = pull_back((slope, jnp.ones((), mean.dtype)))
        belief = Gaussian(mean, self.covariance)
        joint = sensor if self.joint else None
        given = given_later(belief, move, after, joint, self.y, self.observed)
        return jnp.where(cancels, given.mean, mean + matvec(self.covariance, slope)), slope


def _first_errors(problem: Problem, count: int) -> jax.Array:
    stage, keys = problem.stage(0), _random.split(_random.fold_in(problem.key, 0))
    like, covariance = initial_form(stage)
    sensor = observation_form(stage, like)
    observed = _observed(stage, problem.method._start(None, stage)[1])

    def observe(mean: jax.Array, noise: jax.Array) -> jax.Array:
        form, y = sensor._replace(offset=noise), jnp.zeros_like(noise)
        return update(Gaussian(mean, covariance), form, y, observed)[0].mean

    noises = _draw_observed(keys[1], sensor, observed, count)
    return jax.vmap(observe)(_draw(keys[0], covariance, count), noises)


def departures(problem: Problem, states: Any, cancels: jax.Array, count: int) -> jax.Array:
    """Draws (T, count, d) of a path less the smoothed mean, given the filter's stacked `states`.

    `cancels` (T - 1,) marks the steps that take the form of Rauch, Tung and Striebel.
    """
    times = jnp.arange(len(cancels), dtype=jnp.int32)

    def advance(means: jax.Array, t: jax.Array) -> Any:
        step = _Step(problem, states, t, count)
        return jax.vmap(step.advance)(means, step.noises)[0], means

    # The noises are drawn again from the same keys, which saves storing them.
    def retreat(later: Any, row: Any) -> Any:
        t, means, cancels = row
        step = _Step(problem, states, t, count)
        found = jax.vmap(step.retreat, (0, 0, 0, None))(means, step.noises, later, cancels)
        return found, found[0]

    last, filtered = jax.lax.scan(advance, _first_errors(problem, count), times)
    end = last, jnp.zeros_like(last)
    _, errors = jax.lax.scan(retreat, end, (times, filtered, cancels), reverse=True)
    return jnp.concatenate([errors, last[None]])
