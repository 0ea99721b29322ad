"""Branches and loops for the inside of a step, which make no accelerator wait for the host."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from smcjax._core.platform import is_cpu
from smcjax._core.trees import select
from smcjax._core.types import Flag, Integer
from smcjax._numerics.derivatives import gated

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

    def goes_on(state: tuple[Integer, Value]) -> Flag:
        return (state[0] < most) & (unfinished(state[1]) | ~is_cpu())

    def turn(state: tuple[Integer, Value]) -> tuple[Integer, Value]:
        count, value = state
        return count + 1, select(unfinished(value) | is_cpu(), improve(value), value)

    return jax.lax.while_loop(goes_on, turn, (jnp.int32(0), start))[1]
