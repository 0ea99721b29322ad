"""The Kalman filter with draws in its state, for programs that expect particles."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from smcjax._core.trees import default_float
from smcjax._core.types import Key, PyTree
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import (
    Method,
    StepInfo,
    sample_states,
    state_moments,
    state_quantiles,
    take_step,
)
from smcjax.filters.kalman._filter import Kalman, KalmanState


class SampledState(ParticleState):
    """Independent draws from a `KalmanState`, whose exact summaries it reports."""

    _exact: KalmanState = None  # type: ignore[assignment]

    def _moments(self, model: Model) -> tuple[PyTree, PyTree]:
        return state_moments(self._exact, model)

    def _quantiles(self, model: Model, levels: Float[Array, " Q"]) -> PyTree:
        return state_quantiles(self._exact, model, levels)

    def _sample(self, key: Key, num_samples: int) -> PyTree:
        return sample_states(self._exact, key, num_samples)


class SampledKalman(Method):
    """`Kalman`, with `num_particles` fresh draws after each step."""

    num_particles: int

    def _advance(
        self, noise: Key, step: StepModel, state: SampledState | None
    ) -> tuple[SampledState, StepInfo]:
        before = None if state is None else state._exact._replace(y=state.y)
        exact, info = take_step(Kalman(), None, step, before)
        count = self.num_particles
        draws = sample_states(jax.lax.stop_gradient(exact), noise, count)
        log_weights = jnp.full(count, -math.log(count), default_float())
        after = SampledState(exact.t, exact.y, draws, log_weights, None, exact._replace(y=None))
        return after, info._replace(ess=jnp.full_like(info.ess, count))
