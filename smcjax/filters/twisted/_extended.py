"""A Gaussian filter that linearises each transition, and takes each observation at its mode."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax._core.trees import default_float, index
from smcjax._core.types import Key, Scalar, State, Vector
from smcjax._model.step import StepModel
from smcjax._numerics.linalg import dot, matvec, product
from smcjax.filters._method import (
    FilterState,
    Loop,
    Method,
    Scanned,
    StepInfo,
)
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._reference import root_of
from smcjax.proposals._laplace import laplace


class ExtendedState(FilterState):
    """The mode `x`, and a root of the covariance of its coordinates."""

    x: State
    root: Float[Array, "d D"]


class ExtendedStep(Method):
    """The method that the scan runs. Its noise is a state, which gives the parts it cannot move."""

    dynamics: Dynamics

    def _advance(
        self, noise: State, step: StepModel, state: ExtendedState | None
    ) -> tuple[ExtendedState, StepInfo]:
        dynamics, x, x_prev = self.dynamics, noise, None if state is None else state.x
        still = jnp.zeros(dynamics.noise_size, default_float())
        if state is not None:
            x_prev = dynamics.mean_state(state.x, (state.root**2).sum(1))
        slope, spread, offset = dynamics.linearized(step, x_prev, x, still)
        if state is not None:
            spread = jnp.concatenate([product(slope, state.root), spread], 1)
        mean, root = dynamics.point(x, x_prev) + offset, root_of(product(spread, spread.T))
        mean = dynamics.mean_point(mean, (root**2).sum(1), x)
        x = dynamics.state(mean, x)

        def log_target(z: Vector) -> Scalar:
            point, before = mean + matvec(root, z), x if x_prev is None else x_prev
            return dynamics.log_observation(step, point, x, before) - dot(z, z) / 2

        q = laplace(log_target, jnp.zeros_like(mean)).or_standard()
        narrowing = jax.vmap(q.offset, out_axes=1)(jnp.eye(len(mean), dtype=mean.dtype))
        mode = dynamics.state(mean + matvec(root, q.mean), x)
        after = ExtendedState(
            step.data.t, step.data.y, mode, product(root[: slope.shape[1]], narrowing)
        )
        return after, StepInfo.of(log_target(q.mean) - q.log_peak)


def blank_path(steps: StepModel, dynamics: Dynamics) -> State:
    """Zeros, for a model whose states have no part that the filter cannot move."""
    first = steps._replace(data=index(steps.data, 0))
    shapes = jax.eval_shape(lambda: dynamics.as_path(first.draw(jax.random.key(0), None)))
    return jax.tree.map(lambda a: jnp.zeros((len(steps.data.t), *a.shape), a.dtype), shapes)


class ExtendedKalman(Method):
    """An approximate likelihood that is smooth and cheap, for a model whose draws can be tilted."""

    def _scan(self, key: Key, steps: StepModel, loop: Loop) -> Scanned:
        dynamics = Dynamics.of(steps._replace(data=index(steps.data, 0)))
        return loop(ExtendedStep(dynamics), blank_path(steps, dynamics))
