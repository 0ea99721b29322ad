"""The Kalman filter."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from smcjax._core.records import Record
from smcjax._core.trees import PyTree, flatten, select
from smcjax._core.types import Integer, Key, Matrix, Observation, Scalar, State
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._numerics import linalg, prng
from smcjax.filters._method import (
    Capabilities,
    FilterState,
    Method,
    Run,
    StepInfo,
    Tuning,
    has_own_advance,
)
from smcjax.filters._status import Status
from smcjax.filters.kalman._algebra import (
    Gaussian,
    Updated,
    from_covariance,
    gaussian,
    marginal,
    predict,
    predict_jointly,
    update,
)
from smcjax.filters.kalman._form import (
    initial_form,
    observation_form,
    reads_previous,
    transition_form,
)


class KalmanRoot(Record):
    """The `factor` and `excess` of a `Gaussian`, and the `covariance` that they stand for."""

    factor: Matrix
    excess: Matrix
    covariance: Matrix


class KalmanState(FilterState):
    """The filtering distribution of a linear-Gaussian model.

    A state from the filter also holds a square root of its covariance, which has more digits. If
    you build a state or replace its covariance, the filter goes on from that covariance.

    Attributes:
        t: The index of the last observation seen.
        y: That observation, with zeros for its missing elements.
        mean: The mean, shaped like a state.
        covariance: The covariance (d, d) of all the state's elements, in the order of
            `jax.flatten_util.ravel_pytree`.
    """

    mean: State
    covariance: Matrix
    _root: KalmanRoot | None = None

    def _belief(self) -> Gaussian:
        """The law in square-root form, for a state that may have been in a user's hands."""
        mean = flatten(self.mean)
        covariance = jnp.asarray(self.covariance, jnp.result_type(mean, float))
        covariance = covariance.reshape(len(mean), len(mean))
        afresh = from_covariance(mean, covariance)
        if self._root is None or self._root.covariance.shape != covariance.shape:
            return afresh
        # The change is zero where it is used, but brings the derivatives of a new covariance.
        change = covariance - self._root.covariance
        kept = Gaussian(mean, self._root.factor, self._root.excess + change)
        return select((change == 0).all(), kept, afresh)

    def _moments(self, model: Model) -> tuple[PyTree, PyTree]:
        variances = jnp.diagonal(self.covariance)
        return self.mean, ravel_pytree(self.mean)[1](jnp.where(variances < 0, 0, variances))

    def _quantiles(self, model: Model, levels: Float[Array, " Q"]) -> PyTree:
        def at(score: Scalar) -> PyTree:
            return jax.tree.map(
                lambda mean, var: mean + jnp.where(var == 0, 0, score * jnp.sqrt(var)),
                *self._moments(model),
            )

        return jax.vmap(at)(jax.scipy.special.ndtri(levels))

    def _sample(self, key: Key, num_samples: int) -> PyTree:
        (mean, factor, _), unravel = self._belief(), ravel_pytree(self.mean)[1]
        noise = prng.normal(prng.fold_in(key, 0), (num_samples, len(mean)), mean.dtype)
        return jax.vmap(unravel)(mean[None] + linalg.matmul(noise, factor.T))


def as_state(t: Integer, y: Observation, like: PyTree, belief: Gaussian) -> KalmanState:
    """The state that holds `belief`, with a mean shaped like `like`."""
    covariance = belief.covariance
    root = KalmanRoot(belief.factor, belief.excess, covariance)
    return KalmanState(t, y, ravel_pytree(like)[1](belief.mean), covariance, root)


def belief_of(state: KalmanState) -> Gaussian:
    """The law in a state that comes straight from a step."""
    if state._root is None:
        return state._belief()
    return Gaussian(flatten(state.mean), state._root.factor, state._root.excess)


class Kalman(Method):
    """The filter of Kalman (1960): exact for a linear-Gaussian model, and differentiable.

    It reads the matrices off the model. Each function must return a `dist.Normal`,
    `MultivariateNormal` or `Deterministic`, or a dict or tuple of them, whose mean is linear in
    the state (and in `ctx.x_prev`) and whose variance does not depend on it. Both may depend in
    any way on the parameters, `ctx.t`, `ctx.inputs` and `ctx.y_prev`. Covariances may be singular.
    Any other model raises a `TypeError`.

    It carries a square root of the covariance, so diffuse starts and units from 1e-12 to 1e12 work
    in float32. If a prediction is so large beside its deviation that rounding is felt, as for data
    with a large offset, the status is `Status.IMPRECISE`.

    Its state is a `KalmanState`. The key is not used.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> state, info = smc.Kalman().init(key, model, params, ys[0])
        >>> state, info = smc.Kalman().step(key, model, params, state, ys[1])
        >>> int(state.t), round(float(state.mean))
        (1, 1140)
    """

    # Whether no second derivative will be taken, which halves the cost of the first.
    _first_order: bool = dataclasses.field(default=False, init=False)

    @property
    def capabilities(self) -> Capabilities:
        """What this method can do."""
        return Capabilities(exact=not has_own_advance(self))

    @property
    def _tuning(self) -> Tuning:
        return Tuning(small_steps=True)

    def _with_plain_derivatives(self) -> Self:
        return self._replace(_first_order=True)

    def _check_state(self, state: object) -> None:
        super()._check_state(state)
        if not isinstance(state, KalmanState):
            raise ValueError(
                "state does not come from a Kalman filter. Continue with the method that made it."
            )

    @property
    def _blank(self) -> Callable[[StepModel, PyTree], KalmanState] | None:
        def at(step: StepModel, x: PyTree) -> KalmanState:
            mean = flatten(x)
            none = jnp.zeros(mean.shape * 2, mean.dtype)
            return as_state(step.data.t, step.data.y, x, Gaussian(mean, none, none))

        return at if type(self) is Kalman else None

    def _noise(self, key: Key) -> None:
        return None

    def _run(self, run: Run, *operands: PyTree) -> PyTree:
        # A state's root is checked here, once, so that the steps can trust it.
        def checked(node: PyTree) -> PyTree:
            if not isinstance(node, KalmanState):
                return node
            return as_state(node.t, node.y, node.mean, node._belief())

        return super()._run(run, *map(checked, operands))

    def _advance(
        self, noise: None, step: StepModel, state: KalmanState | None
    ) -> tuple[KalmanState, StepInfo]:
        if state is None:
            like, spread = initial_form(step)
            return self._conclude(step, like, observe(step, like, gaussian(flatten(like), spread)))
        like = state.mean
        joint = reads_previous(step, like)
        move = predict_jointly if joint else predict
        ahead = move(belief_of(state), transition_form(step, like))
        after, info = self._conclude(step, like, observe(step, like, ahead, joint=joint))
        # A stream that was stored without a root must keep its structure.
        return after._replace(_root=None) if state._root is None else after, info

    def _conclude(
        self, step: StepModel, like: PyTree, updated: Updated
    ) -> tuple[KalmanState, StepInfo]:
        belief = marginal(updated.belief, len(flatten(like)), first_order=self._first_order)
        info = StepInfo.of(updated.log_density)
        imprecise = updated.imprecise & (info.status == Status.OK.value)
        status = jnp.where(imprecise, Status.IMPRECISE.value, info.status)
        return as_state(step.data.t, step.data.y, like, belief), info._replace(status=status)


def is_linear_gaussian(step: StepModel) -> bool:
    """Whether `Kalman` can serve the model, whose first step this is."""
    try:
        like, _ = initial_form(step)
        transition_form(step, like)
        observation_form(step, like, joint=reads_previous(step, like))
    except TypeError:
        return False
    return True


def observe(step: StepModel, like: PyTree, ahead: Gaussian, *, joint: bool = False) -> Updated:
    """`ahead` given y_t. It begins with x_t, which x_(t-1) follows if `joint`."""
    form = observation_form(step, like, joint=joint)
    return update(ahead, form, flatten(step.data.y), flatten(step.data.observed))
