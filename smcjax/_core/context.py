"""Settings that hold for the length of a `with` block."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TypeVar

import jax

Value = TypeVar("Value")


@contextlib.contextmanager
def setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    """Gives `variable` that `value` inside the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def precise_products() -> Iterator[None]:
    """Asks for the highest precision in matrix products, unless the user has chosen one.

    A GPU otherwise rounds their factors to ten bits.
    """
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield
