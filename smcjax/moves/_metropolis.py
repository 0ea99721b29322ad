"""Resample-move: Metropolis steps on the last few states of each particle's path."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from smcjax._core.checks import whole_number
from smcjax._core.memory import check_fits, size_of
from smcjax._core.trees import PyTree, default_float, describe, index, is_float, is_traced, select
from smcjax._core.types import Elements, Flag, Key, LogWeights, Particles, Scalar, State
from smcjax._model.data import StepData
from smcjax._model.model import Cloud, check_function, holds_summary
from smcjax._model.step import StepModel, check_density, context_of, log_prior
from smcjax._numerics import prng
from smcjax._numerics.control import branch
from smcjax.dist._base import has_density, is_singular
from smcjax.moves._base import Memory, Move, Moved
from smcjax.proposals._base import Tilt, draw_from_prior


class _Window(NamedTuple):
    """L steps of a path. `states` (L + 1, ...) starts with the state before, which never moves.

    `log_fits` (L,) holds the observation's log-density at each step. Early in a run the first rows
    are padding, whose data have a negative `t`.
    """

    states: PyTree
    log_fits: Float[Array, " L"]


class Metropolis(Move):
    """Metropolis-Hastings steps on each resampled particle's last `lag` states.

    They leave the posterior of the path as it is, and make copies distinct again. The likelihood
    estimate stays unbiased, but for a bias of order 1/N where the step size or a look-ahead reads
    the cloud. It has no gradient. Results report the `acceptance_rate`.

    Reference: Gilks and Berzuini (2001); Crisan and Doucet (2002).

    Attributes:
        lag: The number L of states that may change. Time and memory grow in proportion.
        step_size: By default the last 1 to L states are drawn again from the model, which serves
            every model: integers, simulators and Rao-Blackwellised states too. Sharp observations
            reject most such draws. A step size chooses a random walk on the floats of all L
            states instead, which needs the transition's density. It is the walk's standard
            deviation: a number, a pytree shaped like the state, or `(p, ctx)` -> either, where
            `ctx.cloud` holds the weighted particles that were resampled.
        num_steps: The number of steps after each resampling.
    """

    lag: int = 1
    _: dataclasses.KW_ONLY
    step_size: PyTree = None
    num_steps: int = 1

    _reports_acceptance: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("lag", "num_steps"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name)))
        if callable(self.step_size):
            check_function("step_size", self.step_size, "p", "ctx")
        elif is_traced(self.step_size):
            raise TypeError("step_size cannot be traced. Pass a function (p, ctx) that gives it.")
        elif self.step_size is not None:
            sizes = [np.ravel(leaf).astype(float) for leaf in jax.tree.leaves(self.step_size)]
            flat = np.concatenate([np.zeros(1), *sizes])
            if not (np.isfinite(flat).all() and flat.min() >= 0 and flat.max() > 0):
                raise ValueError(f"step_size must be positive, but it is {self.step_size!r}.")

    def _remember(
        self,
        memory: Memory | None,
        step: StepModel,
        starts: Particles,
        particles: Particles,
        log_fits: LogWeights,
    ) -> Memory:
        """For each of the last L steps: the state it started from, its log-fit, and its data."""
        if memory is None:
            check_fits(
                3 * self.lag * size_of((particles, log_fits)),
                f"moves.Metropolis with lag={self.lag}",
                "Lower lag or num_particles.",
            )
            each = jax.tree.map(
                lambda leaf: jnp.repeat(leaf[:, None], self.lag, 1), (particles, log_fits)
            )
            data = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], self.lag, 0), step.data)
            t = step.data.t + jnp.arange(1 - self.lag, 1, dtype=jnp.int32)
            return Memory(each, data._replace(t=t))
        each = jax.tree.map(jax.vmap(_push), memory.each, (starts, log_fits))
        return Memory(each, jax.tree.map(_push, memory.shared, step.data))

    def _move(
        self,
        key: Key,
        step: StepModel,
        source: Cloud,
        particles: Particles,
        memory: Memory,
        tilt: Tilt | None,
    ) -> Moved:
        if memory.shared is None or len(memory.shared.t) != self.lag:
            raise ValueError(
                f"state does not come from a filter with moves.Metropolis(lag={self.lag}). "
                "Continue with the method that made it."
            )
        data, (before, log_fits) = memory.shared, memory.each
        scales = None if self.step_size is None else self._scales(step, source)

        def log_tilt(window: _Window) -> Scalar:
            return jnp.zeros(()) if tilt is None else tilt(index(window.states, -1))

        def attempt(
            current: tuple[_Window, Scalar], key: Key
        ) -> tuple[tuple[_Window, Scalar], Flag]:
            propose, decide = prng.split(key)
            if scales is None:
                window, log_odds = _resimulate(propose, step, data, current[0])
            else:
                window, log_odds = _walk(propose, step, data, current[0], scales)
            new = window, log_tilt(window)
            accepted = jnp.log(prng.uniform(decide)) < log_odds + new[1] - current[1]
            return select(accepted, new, current), accepted

        def chain(key: Key, window: _Window) -> tuple[_Window, Bool[Array, " steps"]]:
            keys = prng.split(key, self.num_steps)
            (window, _), accepted = jax.lax.scan(attempt, (window, log_tilt(window)), keys)
            return window, accepted

        states = jax.tree.map(lambda a, b: jnp.concatenate([a, b[:, None]], 1), before, particles)
        keys = prng.particle_keys(key, len(log_fits))
        (states, log_fits), accepted = jax.vmap(chain)(keys, _Window(states, log_fits))
        memory = Memory((index(states, np.s_[:, :-1]), log_fits), data)
        return index(states, np.s_[:, -1]), memory, accepted.mean(dtype=default_float())

    def _scales(self, step: StepModel, source: Cloud) -> PyTree:
        """The walk's standard deviations, shaped like one state."""
        x = index(source.particles, 0)
        summarised = holds_summary(step.model)
        if summarised or not any(map(is_float, jax.tree.leaves(x))):
            raise TypeError(
                "A random walk cannot move a state that holds only integers, or a summary of its "
                f"own path, as {describe(x)} does. Leave step_size= out of moves.Metropolis."
            )
        sizes = self.step_size
        if callable(sizes):
            sizes = sizes(step.params, context_of(step, cloud=source))
        try:
            sizes = jax.tree.broadcast(jax.tree.map(jnp.asarray, sizes), x)
            return jax.tree.map(lambda size, leaf: jnp.broadcast_to(size, leaf.shape), sizes, x)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"step_size must be a number or be shaped like one state, {describe(x)}."
            ) from error


def _push(rows: Shaped[Array, "L ..."], row: Elements) -> Shaped[Array, "L ..."]:
    return jnp.concatenate([rows[1:], row[None]])


def _at(
    step: StepModel,
    data: StepData,
    x_prev: State,
    function: Callable[[StepModel, State], PyTree],
    padding: PyTree,
) -> PyTree:
    """`function(step, x_prev)` at the step of `data`, with no `x_prev` at the first step."""
    then = step._replace(data=data, cloud=None)
    found = branch(data.t > 0, lambda: function(then, x_prev), lambda: padding)
    return branch(data.t == 0, lambda: function(then, None), lambda: found)


def _joined(window: _Window, states: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: jnp.concatenate([old[:1], new]), window.states, states)


def _resimulate(
    key: Key, step: StepModel, data: StepData, window: _Window
) -> tuple[_Window, Scalar]:
    """The window drawn again from the prior, from a random step on, and the log of the odds.

    A short stretch is accepted more often, and a long one renews more, so every length is tried.
    """
    lag = len(window.log_fits)
    keys = prng.split(key, lag + 1)
    start = jnp.minimum((prng.uniform(keys[lag]) * lag).astype(jnp.int32), lag - 1)

    def advance(x_prev: State, row: tuple[Key, StepData, Flag, PyTree]) -> tuple[State, PyTree]:
        key, data, redrawn, old = row

        def fresh(then: StepModel, x_prev: State) -> tuple[State, Scalar]:
            x, failed = draw_from_prior(key, then.prior(x_prev), x_prev, False)
            return then.assimilate(x, x_prev), then.log_observation(x, x_prev) + failed

        new = select(redrawn, _at(step, data, x_prev, fresh, old), old)
        return new[0], new

    old = index(window.states, slice(1, None)), window.log_fits
    rows = keys[:lag], data, jnp.arange(lag) >= start, old
    _, (states, log_fits) = jax.lax.scan(advance, index(window.states, 0), rows)
    return _Window(_joined(window, states), log_fits), (log_fits - window.log_fits).sum()


def _walk(
    key: Key, step: StepModel, data: StepData, window: _Window, scales: PyTree
) -> tuple[_Window, Scalar]:
    """The window with normal noise of `scales` added to every float, and the log of the odds."""
    x = index(window.states, 0)
    transition, initial = step.prior(x), step.prior(None)
    check_density(transition, x, "moves.Metropolis with step_size=")
    if is_singular(transition, x) is True:
        raise TypeError(
            "A part of the model's transition has no noise, so every step of a random walk would "
            "be rejected. Leave step_size= out of moves.Metropolis."
        )
    # A first state without a density, such as a known one, stays where it is.
    first = 0 if has_density(initial) and is_singular(initial, x) is not True else 1

    def jitter(key: Key, leaf: Elements, scale: Elements) -> Elements:
        if not is_float(leaf):
            return leaf
        noise = prng.normal(key, leaf.shape, leaf.dtype)
        return leaf + jnp.broadcast_to(scale, leaf.shape).astype(leaf.dtype) * noise

    old = index(window.states, slice(1, None))
    leaves, structure = jax.tree.flatten(old)
    keys = jax.tree.unflatten(structure, list(prng.split(key, len(leaves))))
    states = _joined(window, select(data.t >= first, jax.tree.map(jitter, keys, old, scales), old))

    def compare(row: tuple[StepData, PyTree, PyTree]) -> tuple[Scalar, Scalar]:
        data, x_prev, x = row

        def densities(x_prev: State, x: State) -> tuple[Scalar, Scalar]:
            def of_step(then: StepModel, x_prev: State) -> tuple[Scalar, Scalar]:
                held = x_prev is None and first
                log_move = zero if held else log_prior(then, x, x_prev, "moves.Metropolis")
                return log_move, then.log_observation(x, x_prev)

            return _at(step, data, x_prev, of_step, (zero, zero))

        log_priors, log_fits = jax.vmap(densities)(x_prev, x)
        return log_fits[1], (log_priors[1] - log_priors[0]) + (log_fits[1] - log_fits[0])

    zero = jnp.zeros((), default_float())
    both = jax.tree.map(lambda a, b: jnp.stack([a, b], axis=1), window.states, states)
    rows = data, index(both, slice(-1)), index(both, slice(1, None))
    log_fits, log_odds = jax.lax.map(compare, rows)
    return _Window(states, log_fits), log_odds.sum()
