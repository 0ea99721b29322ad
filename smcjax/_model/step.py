"""A model at one step: the only place that calls its three functions."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Self, cast

import jax
import jax.numpy as jnp

from smcjax._core.trees import (
    PyTree,
    default_float,
    describe,
    flatten,
    has_nan,
    is_float,
    select,
    shapes_of,
    zeros_like,
)
from smcjax._core.types import Flag, Key, Params, Scalar, State
from smcjax._model.data import StepData
from smcjax._model.errors import user_distribution
from smcjax._model.model import Cloud, Context, Law, Model, assimilate, holds_summary
from smcjax._numerics.control import branch
from smcjax._numerics.dependence import reads
from smcjax._numerics.derivatives import any_in_batch, frozen, guard
from smcjax.dist._base import (
    Distribution,
    ShapeMismatch,
    check_value,
    has_density,
    has_sampler,
    observed_log_prob,
    support_bounds,
)
from smcjax.dist._either import either

_MOVING_SUPPORT = (
    "The support of the model's observation moves with what is being differentiated (a parameter, "
    "or a state that carries a pathwise derivative), so a filter's gradient would be wrong. Use "
    "noise without hard edges, hold that parameter fixed, or fit without a gradient by "
    "smcjax.estimation.iterated_filtering."
)


@dataclasses.dataclass(frozen=True)
class StepModel:
    """A model with its parameters and the data of one step: what methods and plug-ins work on.

    Its functions handle one particle, and reword the model's errors in the user's terms. At the
    first step there is no previous state, and `x_prev` is None.

    Attributes:
        model: The `Model`.
        params: Its parameters.
        data: The step's `StepData`.
        cloud: In a plug-in of a `ParticleFilter`, the `Cloud` of the step before. Otherwise None.
        pathwise: In a proposal, whether the gradient passes through the draw.
    """

    model: Model
    params: Params
    data: StepData
    cloud: Cloud | None = None
    pathwise: bool = False

    def _replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def prior(self, x_prev: State) -> Distribution:
        """The distribution of the state before the observation: initial, or a transition."""
        function: Callable[..., Law]
        given: tuple[State, ...]
        if x_prev is None:
            name, function, given = "The model's initial", self.model.initial, ()
        else:
            name, function, given = "The model's transition", self.model.transition, (x_prev,)
        return user_distribution(name, function, self.params, *given, context_of(self))

    def draw(self, key: Key, x_prev: State) -> State:
        """A state drawn from `prior(x_prev)`."""
        prior = self.prior(x_prev)
        check_sampler(prior, x_prev)
        return conform(prior.sample(key), x_prev)

    def observation(self, x: State, x_prev: State) -> Distribution:
        """The distribution of the observation, given the state `x`."""
        return _observation(self, x, _observation_context(self, x, x_prev))

    def log_observation(self, x: State, x_prev: State) -> Scalar:
        """log p(y | x), a scalar, with the missing elements of y integrated out."""
        observation = self.observation(x, x_prev)
        if not has_density(observation):
            raise TypeError(
                "The model's observation is a dist.Simulator, which has no density to weigh "
                "particles by. Wrap the model: smcjax.models.likelihood_free(model, bandwidth)."
            )
        check_observation(self, observation)
        log_prob = observed_log_prob(observation, self.data.y, self.data.observed)
        log_prob = jnp.asarray(log_prob, default_float())
        return guard(log_prob, support_bounds(observation), _MOVING_SUPPORT)

    def assimilate(self, x: State, x_prev: State) -> State:
        """The state to keep once `x` has been weighed.

        It is `x` itself, unless the state holds a filter, as in `models.conditionally_linear`.
        """
        ctx = context_of(self, x_prev=zeros_like(x) if x_prev is None else x_prev)
        return assimilate(self.model, self.params, x, self.data, ctx)


@dataclasses.dataclass(frozen=True)
class AnyStep(StepModel):
    """The first step or a later one. At the first, `x_prev` is given too, and has no effect.

    Attributes:
        initial: The model's, which is of the same form as its transition.
    """

    initial: Distribution = dataclasses.field(kw_only=True)

    def prior(self, x_prev: State) -> Distribution:
        return cast(Distribution, either(self.data.t == 0, self.initial, super().prior(x_prev)))


def any_step(first: StepModel) -> tuple[AnyStep, State] | None:
    """`first` as an `AnyStep`, and a state of zeros, if the model allows that."""
    if type(first.model) is not Model:
        return None
    initial = first.prior(None)
    x = zeros_like(jax.eval_shape(first.draw, jax.random.key(0), None))
    if either(first.data.t == 0, initial, first.prior(x)) is None:
        return None
    if observation_reads_previous(first, x):
        return None
    return AnyStep(first.model, first.params, first.data, initial=initial), x


def _observation(step: StepModel, x: State, ctx: Context) -> Distribution:
    return user_distribution("The model's observation", step.model.observation, step.params, x, ctx)


def _observation_context(step: StepModel, x: State, x_prev: State) -> Context:
    """Its inputs have ones for the NaNs that reach only missing elements of the observation.

    The value ignores those, but a reverse-mode derivative would multiply them by zero.
    """
    ctx, data = context_of(step, x_prev=zeros_like(x) if x_prev is None else x_prev), step.data
    has_floats = any(map(is_float, jax.tree.leaves(data.inputs)))
    if data.observed is None or not has_floats or holds_summary(step.model):
        return ctx
    filled = jax.tree.map(lambda a: jnp.where(jnp.isnan(a), 1, a) if is_float(a) else a, ctx.inputs)
    flags = flatten(data.observed)
    unread = ~flags.any()

    def only_missing_are_reached() -> Flag:
        # A model may fill in its inputs itself, and must then see them as they are.
        probe = jax.tree.map(jnp.ones_like, x)
        raw, mended = (
            _observation(step, probe, ctx._replace(inputs=own, x_prev=probe))
            for own in (ctx.inputs, filled)
        )
        if not has_density(raw):
            return jnp.asarray(False)
        check_observation(step, raw)
        fits = [observed_log_prob(law, data.y, data.observed) for law in (raw, mended)]
        return has_nan(raw) & (fits[0] == fits[1])

    if flags.size > 1:
        doubtful = any_in_batch(has_nan(ctx.inputs) & ~flags.all())
        unread |= frozen(lambda: branch(doubtful, only_missing_are_reached, lambda: doubtful))
    return ctx._replace(inputs=select(unread, filled, ctx.inputs))


def context_of(step: StepModel, **extra: PyTree) -> Context:
    return Context(step.data.t, step.data.inputs, step.data.y_prev, **extra)


def log_prior(step: StepModel, x: State, x_prev: State, needed_by: str) -> Scalar:
    """The log-density of `step.prior`, or an error that names who needs it."""
    prior = step.prior(x_prev)
    check_density(prior, x_prev, needed_by)
    return jnp.asarray(prior.log_prob(x), default_float())


def check_observation(step: StepModel, observation: Distribution) -> None:
    try:
        check_value(observation, step.data.y)
    except ShapeMismatch as error:
        raise ValueError(
            f"One row of ys does not fit the model's observation, which gives {error}. Time "
            "must be the leading axis of ys: transpose it, drop an axis of length 1, or give "
            "the observation's parameters the shape of a row."
        ) from None


def observation_reads_previous(step: StepModel, x: State) -> bool:
    """Whether the observation depends on `ctx.x_prev`. `x` is any one state."""
    return reads(lambda x_prev: step.log_observation(x, x_prev), x)


def _prior_name(x_prev: State) -> str:
    return "initial" if x_prev is None else "transition"


def check_sampler(prior: Distribution, x_prev: State) -> None:
    if not has_sampler(prior):
        raise TypeError(
            f"The model's {_prior_name(x_prev)} is a dist.LogDensity or a class without sample, "
            "which cannot be drawn from. Use a distribution that can."
        )


def check_density(prior: Distribution, x_prev: State, needed_by: str) -> None:
    if not has_density(prior):
        raise TypeError(
            f"{needed_by} needs the density of the model's {_prior_name(x_prev)}, but that is a "
            "dist.Simulator or a dist.Steps. Write it as one distribution, or choose a method that "
            "only simulates."
        )


def conform(x: State, x_prev: State, source: str = "The model's transition") -> State:
    """A new state in the precision of the last, which it must match in everything else."""
    x = jax.tree.map(jnp.asarray, x)
    if x_prev is None:
        return jax.tree.map(lambda a: a.astype(default_float() if is_float(a) else a.dtype), x)

    kinds = (list(map(is_float, jax.tree.leaves(state))) for state in (x, x_prev))
    if shapes_of(x) != shapes_of(x_prev) or operator.ne(*kinds):
        raise TypeError(
            f"{source} turns a state like {describe(x_prev)} into one like {describe(x)}. A state "
            "must keep its structure, shapes and kind (float or integer): make initial and "
            "transition agree."
        )
    return jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), x, x_prev)
