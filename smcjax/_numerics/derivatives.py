"""Ways to set a value's derivative apart from the value itself."""

import contextlib
import contextvars
import weakref
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool

from smcjax._core.context import setting
from smcjax._core.trees import PyTree, evaluated, is_float, is_traced
from smcjax._core.types import Elements, Flag, Scalar

# In a derivative rule, JAX marks a tangent that is known to be zero.
Tangent: TypeAlias = Array | SymbolicZero


class GradientError(ValueError):
    """A gradient was asked for where no right one can be had."""


def attach(value: Elements, carrier: Elements | float) -> Elements:
    """`value`, with the derivatives of `carrier` in place of its own. An integer is left as it is.

    This is no `custom_jvp`, since `scan` drops such rules before a second derivative is taken.
    """
    if not is_float(value):
        return value
    plain = jax.lax.stop_gradient(carrier)
    zero = jnp.where(jnp.isfinite(plain), carrier - plain, 0)
    return jax.lax.stop_gradient(value) + zero.astype(value.dtype)


def frozen(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, cut off from the derivatives of all that it closes over.

    Unlike `stop_gradient` on the result, this lets a `while_loop` inside survive reverse mode.
    """
    return _with_inputs(jax.lax.stop_gradient, function)


def gated(active: Array, function: Callable[[], PyTree]) -> PyTree:
    """`function()`, which is `frozen` unless `active`.

    This keeps a NaN in a result that is thrown away out of a reverse-mode gradient.
    """
    return _with_inputs(lambda a: jnp.where(active, a, jax.lax.stop_gradient(a)), function)


def _with_inputs(change: Callable[[Array], Array], function: Callable[[], PyTree]) -> PyTree:
    """`function()`, with `change` applied to each traced float that it closes over."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    consts = [change(c) if is_traced(c) and is_float(c) else c for c in closed.consts]
    leaves = evaluated(closed.jaxpr, consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


_constants: "weakref.WeakValueDictionary[int, Array]" = weakref.WeakValueDictionary()


def as_constants(tree: PyTree) -> PyTree:
    """`tree`, with a promise that its traced leaves will never have a derivative."""
    _constants.update({id(leaf): leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)})
    return tree


def may_have_derivatives(tree: PyTree) -> bool:
    """Whether a leaf is traced, and was not given `as_constants`."""
    return is_traced([leaf for leaf in jax.tree.leaves(tree) if id(leaf) not in _constants])


_may_raise = contextvars.ContextVar("may_raise", default=True)


def refusing_with_nan() -> contextlib.AbstractContextManager[None]:
    """Makes `guard` give NaN and not raise, for code in a branch that may never be taken."""
    return setting(_may_raise, False)


_guarding = contextvars.ContextVar("guarding", default=True)


def maybe_unguarded(rough: bool) -> contextlib.AbstractContextManager[None]:
    """If `rough`, `guard` does nothing: for a gradient that only suggests steps."""
    return setting(_guarding, not rough)


def guard(value: PyTree, watched: PyTree, message: str) -> PyTree:
    """`value`, but differentiation raises `GradientError` if `watched` has a derivative."""
    watched = [
        leaf
        for leaf in jax.tree.leaves(watched)
        if isinstance(leaf, jax.core.Tracer) and is_float(leaf)
    ]
    if not watched or not _guarding.get():
        return value
    may_raise = _may_raise.get()

    @jax.custom_jvp
    def alarm(*leaves: Array) -> Scalar:
        return jnp.zeros((), leaves[0].dtype)

    def alarm_jvp(primals: Sequence[Array], tangents: Sequence[Tangent]) -> tuple[Scalar, Scalar]:
        zero = jnp.zeros((), primals[0].dtype)
        moving = [tangent for tangent in tangents if not isinstance(tangent, SymbolicZero)]
        if moving and may_raise:
            raise GradientError(message)
        return zero, sum(((tangent.sum() * jnp.nan).astype(zero.dtype) for tangent in moving), zero)

    alarm.defjvp(alarm_jvp, symbolic_zeros=True)
    # Adding the alarm's zero keeps it from being removed as dead code.
    zero = alarm(*watched)
    return jax.tree.map(
        lambda leaf: leaf + zero.astype(jnp.result_type(leaf)) if is_float(leaf) else leaf, value
    )


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Flag) -> Flag:
    """`flag`, or under `vmap` whether any is set, so that a `cond` on it stays a branch."""
    return flag


@any_in_batch.def_vmap
def _any_in_batch(
    size: int, batched: Sequence[bool], flag: Bool[Array, " batch"]
) -> tuple[Flag, bool]:
    return any_in_batch(flag.any()), False
