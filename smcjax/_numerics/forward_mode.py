"""Forward-mode derivatives for a user's function that has only a reverse rule.

Scores are carried forwards, which JAX cannot do through a `custom_vjp` function such as an ODE
solver. One particle's results are few, so their whole Jacobian is taken in reverse mode.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr

from smcjax._core.memory import is_keeping_states
from smcjax._core.trees import PyTree, evaluated, is_float, is_traced
from smcjax._numerics.dependence import lacks_forward_mode

_Flat = Callable[..., list[jax.Array]]


def call_in_any_mode(function: Callable[[PyTree], PyTree], argument: PyTree) -> PyTree:
    """`function(argument)`, a pytree of arrays, with derivatives in both modes."""
    if not is_traced(argument) or is_keeping_states():
        return function(argument)
    closed, shapes = jax.make_jaxpr(lambda: function(argument), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate_in_any_mode(closed))


def evaluate_in_any_mode(closed: ClosedJaxpr) -> list[Array]:
    """The results of a closed jaxpr without arguments, with derivatives in both modes."""

    def of_constants(*constants: Array) -> list[Array]:
        return evaluated(closed.jaxpr, constants)

    needed = is_traced(closed.consts) and lacks_forward_mode(closed)
    return (_by_reverse_mode(of_constants) if needed else of_constants)(*closed.consts)


def _by_reverse_mode(function: _Flat) -> _Flat:
    @jax.custom_jvp
    def wrapped(*arrays: Array) -> list[Array]:
        # A tangent is made from all the arguments. Under `vmap`, JAX needs its result to be too.
        either = jnp.stack([(array != array).any() for array in map(jnp.asarray, arrays)]).any()
        return [jnp.where(either, result, result) for result in function(*arrays)]

    def jvp(
        primals: Sequence[Array], tangents: Sequence[PyTree]
    ) -> tuple[list[Array], list[PyTree]]:
        moving = [
            place
            for place, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        ]

        def jacobians(*arrays: Array) -> list[Array]:
            def floats(*arrays: Array) -> list[Array]:
                return list(filter(is_float, function(*arrays)))

            return jax.tree.leaves(jax.jacrev(floats, moving)(*arrays))

        results = wrapped(*primals)
        needed = moving and any(map(is_float, results))
        # Wrapped in its turn, for second derivatives.
        blocks = iter(_by_reverse_mode(jacobians)(*primals) if needed else ())

        def tangent_of(result: Array) -> Array | np.ndarray:
            if not is_float(result):
                return np.zeros(result.shape, jax.dtypes.float0)
            terms = (
                jnp.tensordot(
                    next(blocks), tangents[place], tangents[place].ndim, precision="highest"
                )
                for place in moving
            )
            return sum(terms, jnp.zeros_like(result)).astype(result.dtype)

        return results, list(map(tangent_of, results))

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped
