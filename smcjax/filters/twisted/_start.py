"""The paths from which the search for the reference starts."""

import jax
import jax.numpy as jnp

from smcjax._core.trees import default_float, index, is_float, prepend, select
from smcjax._core.types import Flag, Integer, Key, Matrix, PyTree, Scalar, State, Vector
from smcjax._model.data import is_real
from smcjax._model.step import StepModel
from smcjax._numerics.derivatives import any_in_batch
from smcjax._numerics.linalg import dot, matvec, product
from smcjax._numerics.weights import weighted_mean
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import Method
from smcjax.filters._scan import scan_steps
from smcjax.filters.particle._step import keys_of
from smcjax.filters.twisted._dynamics import Dynamics
from smcjax.filters.twisted._expansion import Reference
from smcjax.filters.twisted._reference import find_reference, looks_concave, root_of
from smcjax.proposals._laplace import laplace

# Tilts need no trial runs if at most this share of the steps have a count near zero.
_MOST_WITH_FEW = 0.05


def search(key: Key, steps: StepModel, dynamics: Dynamics, plain: Method) -> tuple[Reference, Flag]:
    """The reference, and whether the smoother is known to have one mode that it fits."""

    def tracked() -> State:
        return _tracked_path(key, steps, dynamics, plain)

    if dynamics.is_tilted:
        reference, settled = find_reference(dynamics, steps, tracked())
        real = jnp.broadcast_to(is_real(steps.data), steps.data.t.shape)
        few = jax.vmap(dynamics.has_few)(reference.path) & real
        return reference, settled & (few.sum() <= _MOST_WITH_FEW * real.sum())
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

    run = scan_steps(plain, steps, keys_of(key, steps), record)
    if dynamics.point_size == 1:
        return run.outputs
    path, log_likelihood = _extended_kalman(steps, dynamics, run.outputs)
    better = jnp.isfinite(log_likelihood) & ~(run.log_likelihood > log_likelihood)
    return select(better, path, run.outputs)


def _extended_kalman(steps: StepModel, dynamics: Dynamics, others: State) -> tuple[State, Scalar]:
    """The modes of a filter that linearises each transition, and its log-likelihood.

    The parts of the state whose noise is not Gaussian follow the path `others`.
    """
    still = jnp.zeros(dynamics.noise_size, default_float())

    def advance(
        before: tuple[State, Matrix | None], row: PyTree
    ) -> tuple[tuple[State, Matrix], tuple[State, Scalar]]:
        (x_prev, root), (data, x) = before, row
        step = steps._replace(data=data)
        slope, spread, offset = dynamics.linearized(step, x_prev, x, still)
        if root is not None:
            spread = jnp.concatenate([product(slope, root), spread], 1)
        mean, root = dynamics.point(x, x_prev) + offset, root_of(product(spread, spread.T))

        def log_target(z: Vector) -> Scalar:
            point = mean + matvec(root, z)
            return (
                dynamics.log_observation(step, point, x, x if x_prev is None else x_prev)
                - dot(z, z) / 2
            )

        q = laplace(log_target, jnp.zeros_like(mean)).or_standard()
        x = dynamics.state(mean + matvec(root, q.mean), x)
        narrowed = product(
            root, jax.vmap(q.offset, out_axes=1)(jnp.eye(len(mean), dtype=mean.dtype))
        )
        return (x, narrowed[: slope.shape[1]]), (x, log_target(q.mean) - q.log_peak)

    rows = steps.data, others
    start, first = advance((None, None), index(rows, 0))
    path, increments = prepend(first, jax.lax.scan(advance, start, index(rows, slice(1, None)))[1])
    return path, increments.sum()
