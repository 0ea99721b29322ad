"""Draws of states and observations from a model."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._core.checks import check_key, whole_number
from smcjax._core.jit import jit
from smcjax._core.trees import PyTree, as_float, index, is_traced, prepend, select, zeros_like
from smcjax._core.types import Data, Flag, Integer, Key, Observation, Params, Scalar, State
from smcjax._core.warnings import warn
from smcjax._likelihood.members import Group, members_of
from smcjax._likelihood.varying import Varying
from smcjax._model.data import Series, StepData, as_inputs, as_step
from smcjax._model.errors import USER_ERRORS
from smcjax._model.model import Model, check_model, plain_model
from smcjax._model.panel import Panel, as_data, named_series, with_observations
from smcjax._model.step import StepModel, check_sampler, conform
from smcjax._numerics import prng
from smcjax.dist._base import has_sampler, is_failed_draw
from smcjax.dist._diffuse import centred

_CALL = "simulate(key, model, params, num_steps)"
FAILED_DRAW = (
    "Look for a count whose mean passes 2e9, which int32 cannot hold; a NaN in inputs; a parameter "
    "outside its range; or a state that overflows."
)
# The longest vector that an observation of unknown shape is guessed to be.
_LONGEST_GUESS = 16
# The most parts that an observation of unknown shape is guessed to have.
_MOST_PARTS = 64


def simulate(
    key: Key,
    model: Model,
    params: Params,
    num_steps: int | Panel,
    *,
    inputs: Data = None,
    y_like: Observation = None,
) -> tuple[PyTree, PyTree]:
    """Draws one path of states and observations.

    Args:
        key: A JAX key.
        model: The model. Its observation must be one that can be drawn from.
        params: Its parameters.
        num_steps: The length T; or a `Panel`, for its lengths, inputs, mask and `per_series`.
        inputs: Any pytree whose leaves have the leading axis (T,).
        y_like: An example of one observation. Needed only if the model reads `ctx.y_prev` in a
            way that hides the observation's shape.

    Returns:
        `(xs, ys)`, each leaf with the leading axis (T,). A draw that fails, as a count beyond 2e9
        does, is NaN and gives a warning. Under a JAX transformation such a count is -1. For a
        panel, `xs` lists the states of each series, and `ys` is a `Panel` with the same mask.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model = jax.random.key(0), smc.models.local_level()
        >>> params = {"level_variance": 1469.0, "observation_variance": 15099.0}
        >>> xs, ys = smc.simulate(key, model, params, 50)
        >>> xs.shape, ys.shape
        ((50,), (50,))
    """
    check_key(key, _CALL)
    check_model(model, _CALL)
    if isinstance(num_steps, Panel):
        return _simulate_panel(key, plain_model(model), params, as_data(num_steps, inputs, None))
    model, num_steps = plain_model(model), whole_number("num_steps", num_steps)
    y_like = None if y_like is None else as_step(y_like).ys
    inputs = as_inputs(inputs, num_steps)
    xs, ys, failed = _simulate(key, model, params, inputs, y_like, num_steps=num_steps)
    if is_traced(failed) or not np.any(failed):
        return xs, ys
    warn(f"The simulation is NaN at step {np.argmax(failed[1])}. {FAILED_DRAW}")
    return as_nan(failed[0], xs), as_nan(failed[1], ys)


def _simulate_panel(
    key: Key, model: Model, params: Params, panel: Any
) -> tuple[list[PyTree], Panel]:
    members = members_of(panel, params)
    rows: list[PyTree] = [None] * len(panel)
    for group in members.groups:
        drawn = _simulate_group(key, model, Varying(params, members.per_series), group)
        drawn = drawn if is_traced(drawn) else jax.device_get(drawn)
        for place, number in enumerate(group.numbers):
            rows[number] = index(drawn, (place, slice(group.lengths[place])))
    if not is_traced(rows) and (failed := [i for i, row in enumerate(rows) if row[2][1].any()]):
        warn(f"The simulation is NaN in {named_series(members.names, failed)}. {FAILED_DRAW}")
        rows = [(as_nan(lost[0], xs), as_nan(lost[1], ys)) for xs, ys, lost in rows]
    join = jnp.concatenate if is_traced(rows) else np.concatenate
    ys = jax.tree.map(lambda *parts: join(parts), *(row[1] for row in rows))
    return [row[0] for row in rows], with_observations(panel, ys)


@jit
def _simulate_group(key: Key, model: Model, varying: Varying, group: Group) -> PyTree:
    def of_series(number: Data, series: Series) -> PyTree:
        call = (
            prng.fold_in(key, number),
            model,
            varying.row(number),
            series.inputs,
            index(series.ys, 0),
        )
        return _simulate(*call, num_steps=len(series))

    return jax.vmap(of_series)(group.numbers, group.series)


@jit
def _simulate(
    key: Key, model: Model, params: Params, inputs: PyTree, y_like: Observation, *, num_steps: int
) -> tuple[PyTree, PyTree, tuple[Array, Array]]:
    times = jnp.arange(num_steps, dtype=jnp.int32)
    steps = (prng.fold_in(prng.stream(key, prng.Stream.SIMULATE), times), times, inputs)

    def advance(
        previous: tuple[State, Observation], step: tuple[Key, Integer, PyTree]
    ) -> tuple[PyTree, PyTree]:
        (x_prev, y_prev), (key, t, inputs) = previous, step
        drawn = draw_step(
            key, StepModel(model, params, StepData(t, None, None, inputs, y_prev)), x_prev
        )
        return drawn[:2], drawn

    def start(y_prev: Observation) -> Drawn:
        return advance((None, y_prev), index(steps, 0))[1]

    def second_observation(y_prev: Observation) -> PyTree:
        return advance((start(y_prev).x, y_prev), index(steps, 0))[1].y

    first = start(_blank_observation(second_observation, y_like))
    _, rest = jax.lax.scan(advance, first[:2], index(steps, slice(1, None)))
    xs, ys, x_failed, y_failed = prepend(first, rest)
    # What follows a failed state is drawn from nonsense.
    lost = jnp.cumsum(x_failed) > 0
    return xs, ys, (lost, lost | y_failed)


class Drawn(NamedTuple):
    """One state and its observation, and whether each draw has failed."""

    x: State
    y: Observation
    x_failed: Flag
    y_failed: Flag


def draw_state(key: Key, step: StepModel, x_prev: State) -> tuple[State, Flag]:
    """`step.draw`, and whether it has failed."""
    prior = step.prior(x_prev) if x_prev is not None else centred(step.prior(None))
    check_sampler(prior, x_prev)
    x = prior.sample(key)
    return conform(x, x_prev), jnp.asarray(is_failed_draw(prior, x))


def draw_step(key: Key, step: StepModel, x_prev: State) -> Drawn:
    """Only the data's `t`, `inputs` and `y_prev` are read."""
    state_key, observation_key = prng.split(key)
    x, failed = draw_state(state_key, step, x_prev)
    observation = step.observation(x, x_prev)
    if not has_sampler(observation):
        raise TypeError(
            "The model's observation has only a density, and cannot be drawn from. "
            "To simulate or forecast, use a distribution that can."
        )
    y = observation.sample(observation_key)
    return Drawn(x, conform(y, None), failed, jnp.asarray(is_failed_draw(observation, y)))


def as_nan(failed: Array, values: PyTree) -> PyTree:
    """`values` as floats with NaN where `failed`, which has their leading axes. Not traceable."""
    if not np.any(failed):
        return values
    floats = jax.tree.map(as_float, values)
    return select(failed, jax.tree.map(lambda leaf: leaf * jnp.nan, floats), floats)


class _AnyParts:
    """Stands for an observation with unknown parts, each of them a zero."""

    def __getitem__(self, name: object) -> Scalar:
        if isinstance(name, int) and name > _MOST_PARTS:
            raise IndexError(name)
        return jnp.zeros(())

    def __getattr__(self, name: str) -> Scalar:
        if name.startswith("_"):
            raise AttributeError(name)
        return jnp.zeros(())


def _guesses() -> Iterator[PyTree]:
    yield from (jnp.zeros(()), jnp.zeros((), jnp.int32), _AnyParts())
    yield from (jnp.zeros(size) for size in range(1, _LONGEST_GUESS + 1))


def _blank_observation(observe: Callable[..., Observation], y_like: Observation) -> Observation:
    """Zeros shaped like an observation, which the model may need before it has made one."""
    if y_like is not None:
        return zeros_like(jax.eval_shape(observe, y_like))
    errors = []
    for guess in _guesses():
        try:
            blank = zeros_like(jax.eval_shape(lambda guess=guess: observe(guess)))
            jax.eval_shape(observe, blank)
        except USER_ERRORS as error:
            errors.append(error)
        else:
            return blank
    if len({str(error) for error in errors}) > 1:
        errors[0].add_note("If the model reads ctx.y_prev, pass y_like= to show its shape.")
    raise errors[0]
