"""A model with parameters that are drawn once for a series."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from smcjax._core.jit import jit
from smcjax._core.trees import PyTree, default_float, index
from smcjax._core.types import Params, State
from smcjax._model.data import Series, first_row, stack_steps
from smcjax._model.errors import user_distribution
from smcjax._model.model import Context, Law, Model, plain_model
from smcjax._model.step import StepModel, conform, context_of
from smcjax.dist._base import Distribution
from smcjax.dist._chain import Chain
from smcjax.dist._compose import Independent
from smcjax.dist._custom import Deterministic
from smcjax.dist._quantiles import at_normals, count_coordinates

_NAMES = "effects", "state"


class RandomEffects(Model):
    """Its three functions hold the effects in the state. Most tasks integrate over them instead."""

    _given: Model
    _effects: Callable[[Params, Context], Law]
    _num_points: int | None


def with_effects(
    given: Model, effects: Callable[..., Law], num_points: int | None, **options: Any
) -> RandomEffects:
    """See `models.random_effects`."""
    plain = plain_model(given)
    return RandomEffects(
        functools.partial(_initial, plain, effects),
        functools.partial(_transition, plain),
        functools.partial(_observation, plain),
        given,
        effects,
        num_points,
        **options,
    )


def _law(effects: Callable[..., Law], p: Params, ctx: Context) -> Distribution:
    law = user_distribution("random_effects' effects", effects, p, ctx)
    if not (isinstance(law, Independent) and law.structure.node_data()[0] is dict):  # type: ignore[index]
        raise TypeError(
            "random_effects' effects must return a dict of distributions, whose keys are the names "
            'that the model knows them by, as in {"level": dist.Normal(0.0, p["tau"])}.'
        )
    return law


def _initial(model: Model, effects: Callable[..., Law], p: Params, ctx: Context) -> Chain:
    def then(drawn: PyTree) -> Distribution:
        return user_distribution("The model's initial", model.initial, merged(p, drawn), ctx)

    return Chain(_law(effects, p, ctx), then, _NAMES)


def _transition(model: Model, p: Params, x: State, ctx: Context) -> Law:
    state = model.transition(merged(p, x["effects"]), x["state"], ctx)
    return {"effects": jax.tree.map(Deterministic, x["effects"]), "state": state}


def _observation(model: Model, p: Params, x: State, ctx: Context) -> Law:
    ctx = ctx._replace(x_prev=ctx.x_prev["state"])
    return model.observation(merged(p, x["effects"]), x["state"], ctx)


def merged(params: Any, effects: dict[str, PyTree]) -> Params:
    """`params`, with the `effects` among them."""
    if isinstance(params, Mapping):
        return {**params, **effects}
    if all(hasattr(params, name) for name in effects):
        if hasattr(params, "_replace"):
            return params._replace(**effects)
        if dataclasses.is_dataclass(params) and not isinstance(params, type):
            return dataclasses.replace(params, **effects)
    raise TypeError(
        f"The random effects {list(effects)} cannot be put into parameters that are a "
        f"{type(params).__name__}. Use a dict, or a class that has a field for each."
    )


def law_of(model: RandomEffects, first: StepModel) -> Distribution:
    """That of the effects. `first` is the first step."""
    return _law(model._effects, first.params, context_of(first))


def given_model(model: RandomEffects) -> Model:
    """The model that sees the effects among its parameters."""
    return model._given


def named_points(model: RandomEffects) -> int | None:
    return model._num_points


@jit
def _middle(model: RandomEffects, params: Params, series: Series) -> PyTree:
    law = law_of(model, StepModel(model, params, index(stack_steps(series), 0)))
    origin = jnp.zeros(count_coordinates(law), default_float())
    return conform(at_normals(law, origin, jax.random.key(0))[0], None)


def at_middle(model: RandomEffects, params: Params, series: Series) -> tuple[Model, Params]:
    """The `given_model`, and its parameters with the effects at their medians."""
    return model._given, merged(params, _middle(model, params, first_row(series)))


def filtered_model(model: Model, params: Params, series: Series) -> tuple[Model, Params]:
    """The model that a method filters, and usual parameters of it, for a plan to choose by."""
    while isinstance(model, RandomEffects):
        model, params = at_middle(model, params, series)
    return model, params


def own_constraints(model: Model, params: Params) -> PyTree:
    """The model's, without those that it has taken over for parameters which are now effects."""
    rules = model.constraints
    if isinstance(model, RandomEffects) and isinstance(rules, dict) and isinstance(params, Mapping):
        inner = model._given.constraints
        taken = inner if isinstance(inner, dict) else {}
        return {name: rule for name, rule in rules.items() if name in params or name not in taken}
    return rules
