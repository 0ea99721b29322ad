"""What is done one way on a CPU, and another on an accelerator.

A GPU must ask the host which way to go at every branch, and at every turn of a loop whose length is
not known. That takes longer than the work that it spares. Inside a program the choice is made when
it is lowered, so one that is traced on a CPU is right for a GPU too.
"""

import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from smcjax._core.types import Flag

Result = TypeVar("Result")

FORCING = "SMCJAX_AS_ACCELERATOR"


def is_forced() -> bool:
    """Whether a CPU is to make an accelerator's choices, so that they can be tested."""
    return os.environ.get(FORCING) == "1"


def on_accelerator() -> bool:
    """Whether work is to be arranged for an accelerator. Inside a program, use `per_platform`."""
    return is_forced() or jax.default_backend() != "cpu"


def per_platform(
    *operands: Array, cpu: Callable[..., Result], other: Callable[..., Result]
) -> Result:
    """One of two functions of `operands`. Both are traced, and one is compiled."""
    if is_forced():
        return other(*operands)
    return jax.lax.platform_dependent(*operands, cpu=cpu, default=other)


def is_cpu() -> Flag:
    """A constant for the compiler, which removes the code that it rules out."""
    return per_platform(cpu=lambda: jnp.asarray(True), other=lambda: jnp.asarray(False))
