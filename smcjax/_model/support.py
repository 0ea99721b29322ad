"""Finds observations that the model cannot give, whatever its state."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from smcjax._core.jit import brief_jit, partition
from smcjax._core.records import brief
from smcjax._core.trees import index, zeros_like
from smcjax._core.types import Elements, Params, PyTree, State
from smcjax._model.data import Series, StepData, stack_steps
from smcjax._model.errors import USER_ERRORS
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax._model.whitened import parts
from smcjax._numerics.dependence import results_reached
from smcjax.dist._base import Restriction, check_value, observed_log_prob, restrictions


def _breaches(step: StepModel, x: State) -> Iterator[tuple[Elements, Restriction, PyTree]]:
    """For each restriction: the observed elements that break it, itself, and its part with data."""
    observation, data = step.observation(x, x), step.data
    check_value(observation, data.y)
    for part, y, observed in parts(observation, data.y, data.observed):
        for rule in restrictions(part, y):
            yield observed & ~rule.holds, rule, (part, y, observed)


def _lasting(step: StepModel, x: State, with_params: bool) -> list[bool]:
    """Which restrictions depend neither on the state nor, if `with_params`, on the parameters."""
    arrays, skeleton = partition(step.params)

    def flags(varied: tuple[State, list[Array] | None]) -> list[Elements]:
        own = step if varied[1] is None else step._replace(params=skeleton.fill(varied[1]))
        return [found[0] for found in _breaches(own, varied[0])]

    return [not hit for hit in results_reached(flags, (x, arrays if with_params else None))]


def _any_state(step: StepModel) -> State:
    return step.assimilate(step.draw(jax.random.key(0), None), None)


@brief_jit
def suspect_steps(model: Model, params: Params, series: Series) -> Bool[Array, " T"] | None:
    """The steps whose observation breaks a restriction that no parameter moves, if there is one."""
    first = StepModel(model, params, index(stack_steps(series), 0))
    try:
        x = zeros_like(jax.eval_shape(lambda: _any_state(first)))
        lasting = _lasting(first, x, with_params=True)
    except USER_ERRORS:  # The filter itself will say what is wrong.
        return None

    def at_step(data: StepData) -> Array:
        pairs = zip(_breaches(first._replace(data=data), x), lasting, strict=True)
        return jnp.stack([found[0].any() for found, kept in pairs if kept]).any()

    return jax.vmap(at_step)(stack_steps(series)) if any(lasting) else None


def outside_support(step: StepModel) -> str:
    """Names a value of this step that no state can explain, or is empty. Nothing may be traced."""
    try:
        x = _any_state(step)
        pairs = list(zip(_breaches(step, x), _lasting(step, x, with_params=False), strict=True))
    except USER_ERRORS:
        return ""
    for (broken, rule, (part, y, observed)), kept in pairs:
        # A Gamma has a density at zero if its concentration is 1.
        if kept and broken.any() and observed_log_prob(part, y, observed) == -np.inf:
            value = np.asarray(y)[np.asarray(broken)][0]
            return (
                f"the observation holds {brief(value)}, but the model's {rule.family} gives only "
                f"{rule.values}. Correct that value, write it as NaN if it is missing, or use a "
                "distribution that allows it."
            )
    return ""
