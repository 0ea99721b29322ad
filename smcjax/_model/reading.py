"""Reads what a model computes, so that models which differ only in numbers share programs.

A model that cannot be read keeps programs of its own. That is one with a distribution of another
library or of the user's, a `dist.Chain`, a callback or a `custom_vjp` function.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._core.cores import is_untraced, jax_settings
from smcjax._core.digest import Opaque
from smcjax._core.jit import Reading, Skeleton, kinds_of, partition, with_reading
from smcjax._core.programs import Latest
from smcjax._core.records import Record, Settings, static_field
from smcjax._core.trees import index, is_traced, zeros_like
from smcjax._core.types import Index, Observation, Params, PyTree, State
from smcjax._model.data import Series, stack_steps
from smcjax._model.errors import call_user
from smcjax._model.model import Model
from smcjax._model.staged import Evaluation, Staged, stage
from smcjax._model.step import StepModel, context_of
from smcjax._numerics.derivatives import as_constants
from smcjax.dist._base import Distribution
from smcjax.dist._compose import Independent, as_distribution
from smcjax.dist._custom import LogDensity, Simulator
from smcjax.dist._foreign import Foreign
from smcjax.dist._steps import Steps, assembled, taken_apart
from smcjax.dist._substeps import conformed, take_step


class _Closure(Record):
    """A distribution that holds a function, with that function staged."""

    function: Staged
    # For a `Steps`: its first state, and its number of sub-steps if that is traced.
    start: PyTree
    kind: str = static_field()
    continuous: bool = static_field(default=False)
    length: int | None = static_field(default=None)

    def opened(self) -> Distribution:
        if self.kind == "LogDensity":
            return LogDensity(self.function)
        if self.kind == "Simulator":
            return Simulator(self.function, continuous=self.continuous)
        x, count = self.start
        arguments = (
            jax.tree_util.Partial(_step, self.function),
            x,
            self.length if count is None else count,
        )
        return assembled(Steps, lambda: arguments, self.continuous)


def _step(function: Staged, draw: Callable[[PyTree], PyTree], x: State, i: Index) -> State:
    (run := Evaluation(function)).give((x, i))
    parts, state = function.code.results.children()
    for part in parts.children():
        run.give(draw(_opened(part.unflatten(run.take(part.num_leaves)))))
    return state.unflatten(run.take(state.num_leaves))


def _sealed(law: Distribution, y: Observation = None) -> PyTree:
    """`law` as a pytree whose structure holds no function. An observation's needs its `y`."""
    if type(law) is Independent:
        values = [None] * len(law.parts) if y is None else law.structure.flatten_up_to(y)
        return Independent(tuple(map(_sealed, law.parts, values)), law.structure)
    if type(law) is LogDensity and y is not None:
        return _Closure(stage(law.function, y), None, "LogDensity")
    if type(law) is Simulator:
        return _Closure(stage(law.function, jax.random.key(0)), None, "Simulator", law.continuous)
    if type(law) is Steps:
        return _sealed_steps(law)
    if isinstance(law, Foreign):
        raise Opaque
    return law


def _sealed_steps(steps: Steps) -> _Closure:
    step, x, count, layout = taken_apart(steps)

    def with_draws(x: State, i: Array, values: list[PyTree]) -> tuple[list[PyTree], State]:
        parts = []

        def drawn(number: int, part: Distribution) -> PyTree:
            parts.append(_sealed(part))
            return values[number]

        return parts, take_step(step, x, i, drawn)

    x = conformed(layout.state, x)
    values = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), list(layout.draws))
    function = stage(with_draws, x, jnp.int32(0), values)
    start = x, count if layout.length is None else None
    return _Closure(function, start, "Steps", steps.continuous, layout.length)


def _opened(tree: PyTree) -> Distribution:
    def is_closure(node: object) -> bool:
        return isinstance(node, _Closure)

    return jax.tree.map(lambda n: n.opened() if is_closure(n) else n, tree, is_leaf=is_closure)


def _call(function: Staged, *arguments: PyTree) -> Distribution:
    return _opened(function(*arguments))


class _Functions(Settings):
    """The three staged functions, and the vector and the place of each number that is a scalar."""

    skeleton: Skeleton
    places: tuple[tuple[int, int | None], ...]

    def __call__(self, arrays: list[Array]) -> Model:
        numbers = [arrays[own] if at is None else arrays[own][at] for own, at in self.places]
        return Model(
            *(functools.partial(_call, each) for each in self.skeleton.fill(as_constants(numbers)))
        )


def is_rebuilt(model: Model) -> bool:
    """Whether `model` stands for all that differ only in their numbers, which are then unknown."""
    return getattr(model.initial, "func", None) is _call


def _packed(functions: list[Staged]) -> Reading:
    """Scalars travel in one vector for each type, since every argument costs time at each call."""
    numbers, skeleton = partition(functions)
    groups: dict[Hashable, list[Any]] = {}
    places = []
    for number, value in enumerate(numbers):
        is_scalar = not value.ndim and isinstance(value, np.ndarray)
        group = groups.setdefault(name := value.dtype.name if is_scalar else number, [])
        places.append((list(groups).index(name), len(group) if is_scalar else None))
        group.append(value)
    packed = [np.stack(own) if isinstance(name, str) else own[0] for name, own in groups.items()]
    # A copy, since the user may go on to change an array in place.
    arrays: list[Any] = [np.array(a) if isinstance(a, np.ndarray) else a for a in packed]
    return Reading(_Functions(skeleton, tuple(places)), arrays)


def _reading(model: Model, params: Params, series: Series) -> Reading:
    arrays, skeleton = partition((params, series))
    found: list[Staged] = []

    def law(function: Callable[..., PyTree], y: Observation, *arguments: PyTree) -> PyTree:
        return _sealed(as_distribution(call_user("The model", function, *arguments)), y)

    def stage_all(arrays: list[Array]) -> None:
        params, series = skeleton.fill(arrays)
        step = StepModel(model, params, index(stack_steps(series), 0))
        x, ctx = zeros_like(jax.eval_shape(step.draw, jax.random.key(0), None)), context_of(step)

        def observation(*arguments: PyTree) -> PyTree:
            return law(model.observation, zeros_like(step.data.y), *arguments)

        found.append(stage(functools.partial(law, model.initial, None), params, ctx))
        found.append(stage(functools.partial(law, model.transition, None), params, x, ctx))
        found.append(stage(observation, params, x, ctx._replace(x_prev=x)))

    jax.eval_shape(stage_all, arrays)
    if is_traced(found):
        raise Opaque
    return _packed(found)


def read(model: Model, params: Params, series: Series, *use: Hashable) -> Model:
    """`model`, which now shares its programs for parameters and data like these, if it can.

    It is read anew for each `use` and size of the data, and then sees the present globals.
    """
    if type(model) is not Model or not is_untraced():
        return model
    arrays, skeleton = partition((params, series))

    def attempt() -> Reading | bool:
        try:
            return _reading(model, params, series)
        except Exception:  # If the model is at fault, the task itself will say how.
            return False

    readings: Latest[Reading | bool] = vars(model).setdefault("_readings", Latest())
    reading = readings.get((use, skeleton, kinds_of(arrays), jax_settings()), None, attempt)
    return with_reading(model, reading) if isinstance(reading, Reading) else model
