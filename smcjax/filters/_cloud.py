"""The state of a method that holds weighted points."""

import jax
from jax import Array
from jaxtyping import Float

from smcjax._core.trees import PyTree, take
from smcjax._core.types import Key, LogWeights, Particles
from smcjax._model.model import Cloud, Model, cloud_moments
from smcjax._numerics import prng
from smcjax._numerics.weights import (
    mixture_quantiles,
    weighted_mean,
    weighted_moments,
    weighted_quantiles,
)
from smcjax.filters._method import FilterState
from smcjax.resampling._schemes import resample, systematic


class ParticleState(FilterState):
    """The filtering distribution as weighted points: particles, or the points of a grid.

    Attributes:
        t: The index of the last observation seen.
        y: That observation, with zeros for its missing elements.
        particles: States, with a leading axis (N,) on every leaf.
        log_weights: Normalised log-weights, (N,).
    """

    particles: Particles
    log_weights: LogWeights
    # What a move keeps between steps: the fields of a `Memory`, as a plain tuple.
    _memory: PyTree = None

    def _moments(self, model: Model) -> tuple[PyTree, PyTree]:
        means, variances = cloud_moments(model, self.particles)
        mean, between = weighted_moments(self.log_weights, means)
        if variances is None:
            return mean, between
        within = weighted_mean(self.log_weights, variances)
        return mean, jax.tree.map(lambda a, b: a + b, between, within)

    def _quantiles(self, model: Model, levels: Float[Array, " Q"]) -> PyTree:
        means, variances = cloud_moments(model, self.particles)
        if variances is None:
            return weighted_quantiles(self.log_weights, means, levels)
        return jax.tree.map(
            lambda mean, variance: mixture_quantiles(self.log_weights, mean, variance, levels),
            means,
            variances,
        )

    def _sample(self, key: Key, num_samples: int) -> PyTree:
        key = prng.fold_in(key, 0)
        return take(self.particles, resample(systematic, key, self.log_weights, num_samples))


def cloud_of(state: ParticleState) -> Cloud:
    return Cloud(state.particles, state.log_weights)


def as_cloud(value: PyTree) -> PyTree:
    """A state of another method, with only what a particle filter needs. Anything else is kept."""
    if not isinstance(value, ParticleState) or type(value) is ParticleState:
        return value
    return ParticleState(value.t, value.y, value.particles, value.log_weights, value._memory)


def move_memory(state: ParticleState) -> PyTree:
    return state._memory
