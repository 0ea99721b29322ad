"""The paths from which the search for the reference starts."""

import jax
import jax.numpy as jnp

from smcjax._core.trees import default_float, index, is_float, select
from smcjax._core.types import Flag, Integer, Key, Scalar, State
from smcjax._model.data import is_real
from smcjax._model.step import StepModel
from smcjax._numerics.derivatives import any_in_batch
from smcjax._numerics.weights import weighted_mean
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import Method, Scanned
from smcjax.filters._scan import scan_steps
from smcjax.filters.particle._step import keys_of
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._extended import ExtendedState, ExtendedStep, blank_path
from smcjax.filters.twisted._reference import find_reference, looks_concave

# Tilts need no trial runs if at most this share of the steps have a count near zero.
_MOST_WITH_FEW = 0.05


def search(key: Key, steps: StepModel, dynamics: Dynamics, plain: Method) -> tuple[Reference, Flag]:
    """The reference, and whether the smoother is known to have one mode that it fits."""

    def tracked() -> State:
        return _tracked_path(key, steps, dynamics, plain)

    if dynamics.is_tilted:
        reference, settled = find_reference(dynamics, steps, tracked())
        few = share_with_few(steps, dynamics, reference.path)
        return reference, settled & (few <= _MOST_WITH_FEW)
    if not dynamics.affine:
        return find_reference(dynamics, steps, tracked())[0], jnp.asarray(False)

    def from_path(path: State) -> tuple[Reference, Flag]:
        reference, settled = find_reference(dynamics, steps, path)
        return reference, settled & looks_concave(dynamics, steps, reference)

    # With one mode, any start will do.
    first = steps._replace(data=index(steps.data, 0))
    length, size = len(steps.data.t), dynamics.point_size
    still = jnp.zeros((length, dynamics.noise_size), default_float())
    x = dynamics.draw(first, None, still[0], first.draw(key, None))
    level = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (length, *leaf.shape)), x)
    if size == 1:
        return from_path(level)

    # A loop, so that the search is compiled once.
    def attempt(last: tuple[Integer, Reference, Flag]) -> tuple[Integer, Reference, Flag]:
        again = last[0] > 0
        reference, trusted = from_path(jax.lax.cond(any_in_batch(again), tracked, lambda: level))
        return last[0] + 1, reference, trusted

    blank = Reference(level, still, jnp.zeros((length, size, size), default_float()))
    before = jnp.int32(0), blank, jnp.asarray(False)
    return jax.lax.while_loop(lambda last: (last[0] < 2) & ~last[2], attempt, before)[1:]


def _tracked_path(key: Key, steps: StepModel, dynamics: Dynamics, plain: Method) -> State:
    """The means of a particle filter, or of a Gaussian one if that explains the data better.

    A few particles follow a scalar through any dynamics, but soon lose a larger state.
    """
    run = particle_path(key, steps, dynamics, plain)
    if dynamics.point_size == 1:
        return run.outputs
    gaussian = gaussian_path(steps, dynamics, run.outputs)
    better = jnp.isfinite(gaussian.log_likelihood) & ~(run.log_likelihood > gaussian.log_likelihood)
    return select(better, gaussian.outputs, run.outputs)


def particle_path(key: Key, steps: StepModel, dynamics: Dynamics, plain: Method) -> Scanned:
    """A pass whose outputs are the means, with the other parts of the heaviest particle."""

    def record(
        _: None, step: StepModel, previous: object, state: ParticleState, info: object
    ) -> tuple[None, State]:
        heaviest = jnp.argmax(state.log_weights)
        return None, jax.tree.map(
            lambda leaf: (
                weighted_mean(state.log_weights, leaf) if is_float(leaf) else leaf[heaviest]
            ),
            dynamics.as_path(state.particles),
        )

    return scan_steps(plain, steps, keys_of(key, steps), record)


def gaussian_path(steps: StepModel, dynamics: Dynamics, others: State = None) -> Scanned:
    """A pass of the extended Kalman filter, whose outputs are its modes."""

    def record(
        _: None, step: StepModel, previous: object, state: ExtendedState, info: object
    ) -> tuple[None, State]:
        return None, state.x

    others = blank_path(steps, dynamics) if others is None else others
    return scan_steps(ExtendedStep(dynamics), steps, others, record)


def share_with_few(steps: StepModel, dynamics: Dynamics, path: State) -> Scalar:
    """The share of the steps at which some count of `path` is near zero."""
    real = jnp.broadcast_to(is_real(steps.data), steps.data.t.shape)
    return jax.vmap(dynamics.has_few)(path).mean(where=real, dtype=default_float())
