"""Branches and loops for the inside of a step, which make no accelerator wait for the host."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from smcjax._core.platform import is_cpu
from smcjax._core.trees import evaluated, select, zeros_like
from smcjax._core.types import Flag, Integer
from smcjax._numerics.derivatives import any_in_batch, gated

Value = TypeVar("Value")


def branch(
    condition: Flag | bool, costly: Callable[[], Value], cheap: Callable[[], Value]
) -> Value:
    """`costly()` if `condition`, and otherwise `cheap()`. An accelerator computes both."""
    if isinstance(condition, bool):
        return costly() if condition else cheap()

    def both() -> Value:
        chosen = condition | is_cpu()
        return select(chosen, gated(chosen, costly), gated(~chosen, cheap))

    return jax.lax.cond(condition | ~is_cpu(), both, cheap)


def if_needed(needed: Flag, general: Callable[[], Value], shortcut: Callable[[], Value]) -> Value:
    """`general()`, which is right in any case. A CPU takes `shortcut()` unless it is `needed`."""
    return jax.lax.cond(needed | ~is_cpu(), general, shortcut)


def iterate(
    unfinished: Callable[[Value], Flag], improve: Callable[[Value], Value], start: Value, most: int
) -> Value:
    """`improve` while `unfinished`, at `most` so many times. An accelerator makes every turn."""

    def goes_on(state: tuple[Integer, Flag, Value]) -> Flag:
        # One count for a whole batch, or the compiler could not tell the loop's length.
        return (state[0] < most) & (any_in_batch(state[1]) | ~is_cpu())

    def turn(state: tuple[Integer, Flag, Value]) -> tuple[Integer, Flag, Value]:
        count, is_open, value = state
        value = select(is_open, improve(value), value)
        return count + 1, unfinished(value), value

    return jax.lax.while_loop(goes_on, turn, (jnp.int32(0), unfinished(start), start))[2]


def or_zeros(needed: Flag, function: Callable[[], Value]) -> Value:
    """`function()` if it is `needed`, and otherwise zeros in its shapes. It is traced once."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()

    def computed() -> Value:
        leaves = evaluated(closed.jaxpr, closed.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return jax.lax.cond(needed, computed, lambda: zeros_like(shapes))
