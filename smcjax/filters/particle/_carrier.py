"""A particle filter in which every particle carries its own parameters.

The one particle step does the work. It is shown a `StepModel` and plug-ins that hand each particle
to the user's own, with that particle's parameters.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from smcjax._core.types import Flag, Key, PyTree, Scalar, State
from smcjax._model.model import Cloud, Model
from smcjax._model.step import StepModel
from smcjax._model.transform import Free
from smcjax._numerics import prng
from smcjax.dist._diffuse import log_width
from smcjax.filters._cloud import ParticleState
from smcjax.filters._method import Method, StepInfo, state_moments
from smcjax.filters._status import Status
from smcjax.filters.particle._filter import ParticleFilter, rules_of
from smcjax.filters.particle._step import Keys, particle_step, step_keys
from smcjax.moves._base import Move
from smcjax.proposals._base import FirstStage, Proposal, draw_from_prior
from smcjax.proposals._lookahead import Lookahead


class Carried(NamedTuple):
    """A particle: the model's state, free parameters, and whether its last step gave NaN."""

    x: State
    free: Free
    is_nan: Flag


class CarriedState(ParticleState):
    """A cloud of `Carried` particles."""

    @property
    def saw_nan(self) -> Flag:
        return self.particles.is_nan.any()

    def parameter_draws(self, prior: Any) -> PyTree:
        return jax.vmap(prior.transform.from_free)(self.particles.free)

    def _moments(self, model: Model) -> tuple[PyTree, PyTree]:
        return state_moments(
            ParticleState(self.t, self.y, self.particles.x, self.log_weights), model
        )


class Carrier(Method):
    """Runs `inner` on `Carried` particles. One for which the model gives NaN gets zero weight.

    In place of parameters it takes an object with `draw_free(key)` and `from_free(free)`, and with
    `perturb(key, free)` if the free parameters `wander` at every step.
    """

    inner: ParticleFilter
    move: Move | None = None
    wander: bool = False
    _sets_params = True

    def _noise(self, key: Key) -> Keys:
        return step_keys(key)

    def _advance(self, noise: Keys, step: StepModel, state: Any) -> tuple[CarriedState, StepInfo]:
        inner = rules_of(self.inner)
        lifted = inner._replace(
            initial_proposal=_LiftedProposal(inner.initial_proposal, self.wander),
            proposal=_LiftedProposal(inner.proposal, self.wander),
            lookahead=_lift_first_stage(inner.lookahead),
            move=self.move,
            replacement=None,
        )
        return _outcome(*particle_step(lifted, noise, _CarriedStep(**vars(step)), state))


def _outcome(state: ParticleState, info: StepInfo) -> tuple[CarriedState, StepInfo]:
    all_nan = (state.particles.is_nan | (state.log_weights == -jnp.inf)).all()
    return CarriedState(**vars(state)), info._replace(
        log_likelihood_increment=jnp.where(all_nan, jnp.nan, info.log_likelihood_increment),
        status=jnp.where(all_nan, Status.NAN.value, info.status),
    )


def check_carrier(task: str, method: Method) -> ParticleFilter:
    """Raises unless the particles of `method` can carry parameters."""
    if not isinstance(method, ParticleFilter):
        raise TypeError(
            f"{task} gives each particle its own parameters, so method must be a ParticleFilter, "
            f"not {type(method).__name__}. filter_bank, pmmh and smcjax.fit take any method."
        )
    if method.move is not None:
        raise ValueError(f"{task} moves the particles in its own way. Leave move= out of method.")
    if method.quasi_random:
        raise ValueError(
            f"{task} draws the parameters at random. Leave quasi_random out of method."
        )
    if method.ess_threshold == 0:
        raise ValueError(f"{task} learns by resampling, so ess_threshold must be above 0.")
    return method


def _inner(particle: Carried | None) -> State:
    return None if particle is None else particle.x


@dataclasses.dataclass(frozen=True)
class _CarriedStep(StepModel):
    def at(self, free: Free) -> StepModel:
        """The user's model, at one particle's parameters."""
        cloud = self.cloud and Cloud(self.cloud.particles.x, self.cloud.log_weights)
        return StepModel(self.model, self.params.from_free(free), self.data, cloud)

    def prior(self, x_prev: Carried | None) -> Any:
        # It depends on parameters that are still to be drawn, so the proposal builds it.
        return None

    def _log_fit(self, x: Carried, x_prev: Carried | None) -> Scalar:
        return jnp.where(x.is_nan, jnp.nan, self.at(x.free).log_observation(x.x, _inner(x_prev)))

    def log_observation(self, x: Carried, x_prev: Carried | None) -> Scalar:
        log_fit = self._log_fit(x, x_prev)
        return jnp.where(log_fit < jnp.inf, log_fit, -jnp.inf)

    def assimilate(self, x: Carried, x_prev: Carried | None) -> Carried:
        kept = self.at(x.free).assimilate(x.x, _inner(x_prev))
        return Carried(kept, x.free, ~(self._log_fit(x, x_prev) < jnp.inf))


class _LiftedProposal(Proposal):
    inner: Proposal | None
    wander: bool

    def propose(
        self, key: Key, step: Any, prior: Any, x_prev: Carried | None
    ) -> tuple[Carried, Scalar]:
        if x_prev is None:
            free = step.params.draw_free(prng.fold_in(key, 0))
            key = prng.fold_in(key, 1)
        elif self.wander:
            free = step.params.perturb(prng.fold_in(key, 0), x_prev.free)
            key = prng.fold_in(key, 1)
        else:
            free = x_prev.free
        own, start = step.at(free), _inner(x_prev)
        if self.inner is None:
            x, log_ratio = draw_from_prior(key, own.prior(start), start, False)
        else:
            x, log_ratio = self.inner.propose(key, own, own.prior(start), start)
        if start is None and (width := log_width(own.prior(None))) is not None:
            log_ratio += width
        is_nan = jnp.isnan(log_ratio)
        return Carried(x, free, is_nan), jnp.where(is_nan, 0, log_ratio)


class _LiftedFirstStage(FirstStage):
    inner: FirstStage

    def log_weight(self, step: Any, x_prev: Carried) -> Scalar:
        log_weight = self.inner.log_weight(step.at(x_prev.free), x_prev.x)
        return jnp.where(x_prev.is_nan, -jnp.inf, log_weight)


class _LiftedLookahead(Lookahead):
    def _guess(self, step: Any, x_prev: Carried) -> tuple[Array, Array]:
        return super()._guess(step.at(x_prev.free), x_prev.x)


def _lift_first_stage(inner: FirstStage | None) -> FirstStage | None:
    if isinstance(inner, Lookahead):
        return _LiftedLookahead(num_samples=inner.num_samples)
    return None if inner is None else _LiftedFirstStage(inner)
