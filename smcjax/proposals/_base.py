"""What the particle step asks of a proposal and of a look-ahead."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from smcjax._core.checks import in_smcjax
from smcjax._core.records import Settings
from smcjax._core.trees import check_returned, default_float, describe
from smcjax._core.types import Data, Key, LogWeights, Observation, Params, Scalar, State
from smcjax._model.errors import call_user, user_distribution
from smcjax._model.model import Cloud, Context, Law
from smcjax._model.step import StepModel, check_density, check_sampler, conform, context_of
from smcjax._numerics.control import branch
from smcjax._numerics.derivatives import attach, guard
from smcjax._numerics.quasi import Point
from smcjax.dist._base import (
    Distribution,
    has_density,
    has_sampler,
    is_failed_draw,
    is_singular,
    pathwise_sample,
    support_bounds,
)
from smcjax.dist._compose import as_distribution
from smcjax.dist._quantiles import quasi_sample

Tilt: TypeAlias = Callable[[State], Scalar]

_MOVING_SUPPORT = (
    "The support of the model's transition or initial distribution moves with what is being "
    "differentiated, and a proposal's draws do not move with it. Leave proposal= out."
)


def draw(distribution: Distribution, key: Key | Point, pathwise: bool) -> tuple[State, Scalar]:
    """A draw, and a log-weight of 0, or NaN if the draw failed.

    If `pathwise`, the log-weight carries the derivative that the draw cannot.
    """
    score: Scalar | float
    if isinstance(key, Point):
        x, score = quasi_sample(distribution, key, pathwise)
    else:
        x, score = pathwise_sample(distribution, key) if pathwise else (distribution.sample(key), 0)
    log_weight = jnp.where(is_failed_draw(distribution, x), jnp.nan, 0).astype(default_float())
    return x, attach(log_weight, score) if pathwise else log_weight


def draw_from_prior(
    key: Key, prior: Distribution, x_prev: State, pathwise: bool
) -> tuple[State, Scalar]:
    check_sampler(prior, x_prev)
    x, log_weight = draw(prior, key, pathwise)
    return conform(x, x_prev), log_weight


class Proposal(Settings):
    """The base of the proposals, which draw a particle with the observation in view.

    A subclass is a frozen dataclass whose fields are its settings. It defines `propose`.
    """

    def propose(
        self, key: Key, step: StepModel, prior: Distribution, x_prev: State
    ) -> tuple[State, Scalar]:
        """One state, and log(prior density / proposal density) there.

        `proposals.weighted_draw` makes both from a distribution, with the right derivatives. If
        you draw otherwise, both must be smooth in the parameters for a fixed key whenever
        `step.pathwise` is set.

        Args:
            key: A JAX key, this particle's own.
            step: The model, its parameters, the data and the last cloud.
            prior: `step.prior(x_prev)`.
            x_prev: The particle's last state, or None at the first step.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define propose(key, step, prior, x_prev)."
        )


def draw_proposed(
    proposal: Proposal, key: Key, step: StepModel, prior: Distribution, x_prev: State
) -> tuple[State, Scalar]:
    """`proposal.propose`, checked if it is a user's."""
    found = proposal.propose(key, step, prior, x_prev)
    if in_smcjax(type(proposal).propose):
        return found
    name, x = f"{type(proposal).__name__}.propose", found[0] if type(found) is tuple else None
    check_returned(name, found, (x, 0.0), "a state and one log-weight, as weighted_draw does")
    return conform(x, x_prev, name), jnp.asarray(found[1], default_float())


def weighted_draw(
    key: Key, step: StepModel, prior: Distribution, proposal: Law
) -> tuple[State, Scalar]:
    """A draw from `proposal`, and log(`prior` / `proposal`) there: what `Proposal.propose` returns.

    Both distributions need a density. `proposal` may be anything that a model's function returns.
    """
    proposal = as_distribution(proposal)
    x, log_weight = draw(proposal, key, step.pathwise)
    return x, _log_ratio(step, prior, proposal, x, log_weight)


def _log_ratio(
    step: StepModel, prior: Distribution, proposal: Distribution, x: State, log_weight: Scalar
) -> Scalar:
    log_ratio = (log_weight + prior.log_prob(x) - proposal.log_prob(x)).astype(default_float())
    bounds = support_bounds(prior) if is_singular(prior, x) is not True else None
    if step.pathwise and bounds is not None:
        return guard(log_ratio, (bounds, x), _MOVING_SUPPORT)
    return log_ratio


class UserProposal(Proposal):
    """A user's function, used whenever the observation is complete."""

    function: Callable[..., Law]

    def propose(
        self, key: Key, step: StepModel, prior: Distribution, x_prev: State
    ) -> tuple[State, Scalar]:
        name = "initial_proposal" if x_prev is None else "proposal"
        check_density(prior, x_prev, f"A filter with {name}=")
        like = x_prev
        if x_prev is None and has_sampler(prior):
            like = jax.eval_shape(lambda: conform(prior.sample(key), None))

        def guided() -> tuple[State, Scalar]:
            given = () if x_prev is None else (x_prev,)
            ctx = context_of(step, cloud=step.cloud)
            q = user_distribution(name, self.function, step.params, *given, step.data.y, ctx)
            if not (has_density(q) and has_sampler(q)):
                raise TypeError(f"{name} must return a distribution with draws and a density.")
            x, log_weight = draw(q, key, step.pathwise)
            x = conform(x, like, name)
            return x, _log_ratio(step, prior, q, x, log_weight)

        if not has_sampler(prior):
            return guided()
        return branch(
            step.data.complete, guided, lambda: draw_from_prior(key, prior, x_prev, step.pathwise)
        )


class FirstStage(Settings):
    """The base of the look-aheads, which guess how well a particle's offspring will explain y.

    A subclass is a frozen dataclass whose fields are its settings. It defines `log_weight`.
    """

    def log_weight(self, step: StepModel, x_prev: State) -> Scalar:
        """A scalar near log p(y | x_prev), up to a constant. No derivative is taken.

        Any guess keeps the likelihood unbiased, if it is finite wherever that density is positive.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_weight(step, x_prev).")

    def _tilt(self, step: StepModel, cloud: Cloud) -> tuple[Tilt, LogWeights]:
        def tilt(x_prev: State) -> Scalar:
            value = self.log_weight(step, x_prev)
            check_returned(f"{type(self).__name__}.log_weight", value, 0.0, "one number")
            return jnp.asarray(value, default_float())

        return tilt, jax.vmap(tilt)(cloud.particles)


def tilt_of(first_stage: FirstStage, step: StepModel, cloud: Cloud) -> tuple[Tilt, LogWeights]:
    """The look-ahead's log-weight as a function of one state, and its values (N,) on `cloud`."""
    is_ours = in_smcjax(type(first_stage).log_weight)
    return (type(first_stage) if is_ours else FirstStage)._tilt(first_stage, step, cloud)


class UserFirstStage(FirstStage):
    """A user's function, used whenever the observation is complete."""

    function: Callable[[Params, State, Observation, Context], Data]

    def log_weight(self, step: StepModel, x_prev: State) -> Scalar:
        ctx = context_of(step, cloud=step.cloud)
        value = call_user("lookahead", self.function, step.params, x_prev, step.data.y, ctx)
        if not isinstance(value, jax.Array | float | int) or jnp.ndim(value) != 0:
            found = describe(value) if isinstance(value, jax.Array) else type(value).__name__
            raise TypeError(
                f"lookahead must return one log-weight, but it returned {found}. Return a scalar, "
                "such as dist.Normal(...).log_prob(y)."
            )
        return jnp.where(step.data.complete, value, 0).astype(default_float())
