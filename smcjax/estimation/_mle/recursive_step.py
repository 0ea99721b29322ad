"""The step of recursive maximum likelihood: filter, differentiate, and move the parameters."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from smcjax._core.jit import jit
from smcjax._core.trees import is_float, select
from smcjax._core.types import Integer, Key, Params, PyTree
from smcjax._model.data import Series
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._model.transform import Free, ParameterTransform
from smcjax._numerics.control import branch
from smcjax._optimize.optax_step import Optimizer, as_vector, start_optimizer, step_optimizer
from smcjax.filters._method import (
    FilterState,
    Method,
    StepInfo,
    singular_flag,
    step_noise,
    take_step,
)
from smcjax.filters._scan import scan_filter
from smcjax.filters._status import Status

# Fisher scoring gathers so many scores before its first move, and more for each parameter.
_WARM_UP = 20
# Each parameter adds so many scores to the warm-up.
_WARM_UP_PER_PARAMETER = 4
# The gain falls as this over t: a slower fall would leave a bias that averaging cannot remove, and
# a faster one would not forget a poor start.
_GAIN = 6
_RIDGE = 1e-5  # Added, with 1 / t, to the information's unit diagonal.
_LONGEST_STEP = 0.1  # In a logarithm or a logit, or as a share of a larger plain number.


class Carry(NamedTuple):
    """What passes from step to step.

    Attributes:
        filter: The filter's state, or None before the first step.
        tangents: The derivatives of its float leaves by each free number, with a leading axis (P,).
        free: The parameters for the next step.
        safe: The last parameters under which a step succeeded.
    """

    filter: PyTree
    tangents: list[Array]
    free: Free
    safe: Free
    optimizer: PyTree


class Seen(NamedTuple):
    """What each step found. The score is zero if it failed."""

    free: Float[Array, "T P"]
    increment: Float[Array, " T"]
    score: Float[Array, "T P"]
    status: Int[Array, " T"]
    singular: Bool[Array, " T"]


class _ScoringState(NamedTuple):
    observed: Integer
    information: Float[Array, "P P"]


@functools.cache
def online_scoring(has_unit: tuple[bool, ...]) -> Optimizer:
    """Fisher scoring on a stream, as an optax transformation.

    Each score is divided by a running mean of the scores' outer products, so that no step size
    depends on a parameter's scale.
    """
    import optax

    size = len(has_unit)
    warm_up = _WARM_UP + _WARM_UP_PER_PARAMETER * size

    def init(params: Params) -> _ScoringState:
        return _ScoringState(
            jnp.zeros((), jnp.int32), jnp.zeros((size, size), as_vector(params).dtype)
        )

    def update(
        slopes: PyTree, state: _ScoringState, params: Params
    ) -> tuple[PyTree, _ScoringState]:
        slope, free = as_vector(slopes), as_vector(params)
        # A missing observation has no score, and does not count.
        informative = (slope != 0).any()
        count = state.observed + informative
        t = jnp.maximum(count, 1).astype(slope.dtype)
        gain = 1 / (2 * warm_up + t / _GAIN)
        weight = jnp.where(informative, jnp.maximum(gain, 1 / t), 0)
        information = state.information + weight * (jnp.outer(slope, slope) - state.information)
        diagonal = jnp.diag(information)
        scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0)
        ridge = (_RIDGE + 1 / t) * jnp.eye(size, dtype=slope.dtype)
        unit = information * scale[:, None] * scale[None, :] + ridge
        step = -gain * scale * jnp.linalg.solve(unit, scale * slope)
        most = _LONGEST_STEP * jnp.where(jnp.asarray(has_unit), 1, jnp.maximum(1, jnp.abs(free)))
        step = jnp.where(count > warm_up, jnp.clip(step, -most, most), 0)
        return ravel_pytree(slopes)[1](step), _ScoringState(count, information)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


def _floats(state: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(state) if is_float(leaf)]


def _with_floats(state: PyTree, floats: list[Array]) -> PyTree:
    given = iter(floats)
    return jax.tree.map(lambda leaf: next(given) if is_float(leaf) else leaf, state)


class _Learning(FilterState):
    """A `Carry`, and the score that the last step found."""

    carry: Carry
    score: Free


class _Learner(Method):
    """A method that takes the step of `inner` with its derivatives, and moves the parameters.

    In place of parameters it takes the transform, the first free vector, and the time at which the
    data end. From then on it stands still, so that parts of any length share one compilation.
    """

    inner: Method
    optimizer: Optimizer
    _sets_params = True

    def advance(self, key: Key, step: StepModel, state: PyTree) -> tuple[_Learning, StepInfo]:
        transform, free, end = step.params
        if state is None:
            fresh = Carry(None, [], free, free, start_optimizer(self.optimizer, transform, free))
            return self._learn(key, step, transform, fresh)
        idle = StepInfo.of(jnp.zeros((), free.dtype))._replace(_singular=jnp.asarray(False))
        return branch(
            step.data.t < end,
            lambda: self._learn(key, step, transform, state.carry),
            lambda: (state, idle),
        )

    def _learn(
        self, key: Key, step: StepModel, transform: ParameterTransform, carry: Carry
    ) -> tuple[_Learning, StepInfo]:
        noise = step_noise(self.inner, key)

        def filtered(free: Free, floats: list[Array]) -> PyTree:
            own = step._replace(params=transform.from_free(free))
            state, info = take_step(self.inner, noise, own, _with_floats(carry.filter, floats))
            return (info.log_likelihood_increment, _floats(state)), (state, info)

        def along(*direction: PyTree) -> PyTree:
            point = carry.free, _floats(carry.filter)
            return jax.jvp(filtered, point, direction, has_aux=True)[1:]

        basis = jnp.eye(transform.size, dtype=carry.free.dtype)
        (score, tangents), (state, info) = jax.vmap(along, 0, (0, None))(basis, carry.tangents)
        increment = info.log_likelihood_increment
        sound = jnp.isfinite(increment) & jnp.isfinite(score).all()
        score = jnp.where(sound, score, 0)
        tangents = [jnp.where(jnp.isfinite(tangent), tangent, 0) for tangent in tangents]
        if carry.filter is not None:
            # Parameters that give NaN spoil the states too, so the old ones are kept.
            kept = carry.filter._replace(t=state.t, y=state.y), carry.tangents
            state, tangents = select(jnp.isnan(increment), kept, (state, tangents))

        change, moved = step_optimizer(
            self.optimizer, transform, carry.optimizer, carry.free, increment, score
        )
        free, safe = carry.free + change, jnp.where(sound, carry.free, carry.safe)
        moves = sound & jnp.isfinite(free).all()
        free, moved = select(moves, (free, moved), (safe, carry.optimizer))
        after = _Learning(
            step.data.t, step.data.y, Carry(state, tangents, free, safe, moved), score
        )
        status = jnp.where(sound | (info.status != 0), info.status, Status.NAN.value)
        singular = jnp.asarray(False if (flag := singular_flag(info)) is None else flag)
        return after, StepInfo.of(increment.astype(free.dtype))._replace(
            status=status, _singular=singular
        )


@jit
def learn(
    key: Key,
    model: Model,
    transform: ParameterTransform,
    method: Method,
    optimizer: Optimizer,
    carry: Carry | None,
    series: Series,
    count: int,
) -> tuple[Carry, Seen]:
    """Begins a stream, or goes on from `carry`, through the first `count` rows of `series`."""

    def record(
        _: None, step: StepModel, previous: PyTree, state: _Learning, info: StepInfo
    ) -> PyTree:
        increment, singular = info.log_likelihood_increment, singular_flag(info)
        return None, Seen(state.carry.safe, increment, state.score, info.status, singular)  # type: ignore[arg-type]

    state, free, end = None, transform.to_free(transform.params), count
    if carry is not None:
        state = _Learning(carry.filter.t, carry.filter.y, carry, jnp.zeros_like(free))
        end += carry.filter.t + 1
    learner = _Learner(method, optimizer)
    scanned = scan_filter(key, model, (transform, free, end), series, learner, record, state)
    return scanned.state.carry, scanned.outputs
