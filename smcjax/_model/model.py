"""The state-space model, and what its functions are told about the present step."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TypeAlias

import jax

from smcjax._core.jit import UserCode
from smcjax._core.records import Record
from smcjax._core.trees import PyTree
from smcjax._core.types import Data, Integer, Key, LogWeights, Observation, Params, Particles, State
from smcjax._model.data import StepData


class Cloud(Record):
    """Weighted particles.

    Attributes:
        particles: States, with a leading axis (N,) on every leaf.
        log_weights: Normalised log-weights, (N,).
    """

    particles: Particles
    log_weights: LogWeights


class Context(Record):
    """The last argument, `ctx`, of a model's functions.

    Attributes:
        t: The index of the state being made or observed, from 0.
        inputs: `inputs[t]`, or None without inputs.
        y_prev: `ys[t - 1]`. It is zero at t = 0 and in missing elements.
        x_prev: In `observation`, the previous state, and zero at t = 0. Elsewhere None.
        cloud: In a proposal or a look-ahead, the whole `Cloud` at t - 1. Elsewhere None.
    """

    t: Integer
    inputs: PyTree = None
    y_prev: Observation = None
    x_prev: State = None
    cloud: Cloud | None = None


# What a user's function returns: a distribution, or a pytree of them.
Law: TypeAlias = PyTree
# A number that bounds a log-density, from the parameters and the observation.
LogBound: TypeAlias = Callable[[Params, Observation, Context], Data]


class Model(UserCode):
    """A state-space model: three functions that each return a distribution, for one particle.

    Parameters `p`, states `x` and observations are any pytrees. `ctx` is a `Context`.

    Models that differ only in their numbers share compiled programs. As under `jax.jit`, a model
    may keep the values that globals had when it was first used: after changing a global, build a
    new `Model`.

    Attributes:
        initial: `(p, ctx)` -> the distribution of x_0, which `ys[0]` observes.
        transition: `(p, x, ctx)` -> the distribution of x_t, given x_(t-1) = x.
        observation: `(p, x, ctx)` -> the distribution of y_t, given x_t = x.
        constraints: What the estimators use when they are given no `constraints`.
        start: `(ys=None)` -> parameters from which to start a fit, if the model offers them.

    Example:
        >>> import jax, smcjax as smc
        >>> model = smc.Model(
        ...     initial=lambda p, ctx: smc.dist.Normal(0.0, 1.0),
        ...     transition=lambda p, x, ctx: smc.dist.Normal(p["a"] * x, 1.0),
        ...     observation=lambda p, x, ctx: smc.dist.Normal(x, 1.0),
        ... )
        >>> key, ys = jax.random.key(0), [1.0, 2.0, 3.0]
        >>> round(float(smc.log_likelihood(key, model, {"a": 0.9}, ys, smc.Kalman())), 1)
        -5.4
    """

    initial: Callable[[Params, Context], Law]
    transition: Callable[[Params, State, Context], Law]
    observation: Callable[[Params, State, Context], Law]
    _: dataclasses.KW_ONLY
    constraints: PyTree = dataclasses.field(default=None, compare=False)
    start: Callable[..., Params] | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        check_function("Model's initial", self.initial, "p", "ctx")
        check_function("Model's transition", self.transition, "p", "x", "ctx")
        check_function("Model's observation", self.observation, "p", "x", "ctx")

    def _assimilate(
        self, params: Params, x: State, y: Observation, observed: PyTree, ctx: Context
    ) -> State:
        """The state `x` after it has seen `y`. For states that hold a distribution's summary."""
        return x

    def _moments(self, x: State) -> tuple[PyTree, PyTree]:
        """The mean that users see for the state `x`, and its variance, or None for a point."""
        return x, None

    def _plain(self) -> "Model":
        """The model to simulate, where a builder has put a filter's workings into the state."""
        return self

    def _plain_state(self, key: Key, x: State) -> State:
        """A state of `_plain()`, drawn given the particle `x`."""
        return x


def plain_model(model: Model) -> Model:
    """`model._plain()`, built once, so that it keeps its programs as long as `model` lives."""
    if "_plain_model" not in vars(model):
        plain = model._plain()
        vars(model)["_plain_model"] = None if plain is model else plain
    return vars(model)["_plain_model"] or model


def plain_state(model: Model, key: Key, x: State) -> State:
    return model._plain_state(key, x)


def holds_summary(model: Model) -> bool:
    """Whether a state holds the summary of a distribution, which each observation updates."""
    return type(model)._assimilate is not Model._assimilate


def assimilate(model: Model, params: Params, x: State, data: StepData, ctx: Context) -> State:
    return model._assimilate(params, x, data.y, data.observed, ctx)


def seen_moments(model: Model, x: State) -> tuple[PyTree, PyTree]:
    return model._moments(x)


def cloud_moments(model: Model, particles: Particles) -> tuple[PyTree, PyTree]:
    """`seen_moments` of each particle."""
    return jax.vmap(model._moments)(particles)


def check_function(name: str, function: object, *arguments: str) -> None:
    """Raises unless `function` can be called with that many positional arguments."""
    wanted = ", ".join(arguments)
    if not callable(function):
        raise TypeError(
            f"{name} must be a function, but it is a {type(function).__name__}. "
            f"Write it as `lambda {wanted}: ...`."
        )
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise TypeError(f"{name} must take ({wanted}), but it takes {signature}.") from None


def check_model(model: object, call: str) -> None:
    """Raises unless `model` is a `Model`. `call` shows the right order of the arguments."""
    if isinstance(model, Model):
        return
    if inspect.isfunction(model):
        raise TypeError(f"model is the function {model.__name__}. Call it, to get a Model.")
    raise TypeError(
        f"model must be a smcjax.Model, but it is a {type(model).__name__}. The order is {call}."
    )
