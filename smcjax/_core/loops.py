"""Small loops as single kernels on a CPU.

XLA's runtime dispatches each operation of a loop's body, which is most of the time of a step on a
few numbers. It can compile a loop whole, but by itself does so only below a kilobyte of traffic. A
mark on a call asks for it. The mark is safe only on plain arithmetic, so it is set on a finished
jaxpr, which no transformation will change.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, Var, jaxprs_in_params

from smcjax._core.trees import is_key
from smcjax._core.types import Flag, PyTree

# With a larger array in its body, a loop gains more from XLA's own kernels and threads.
_MOST_ELEMENTS = 4096
_PLAIN = set(
    """
    jit closed_call custom_jvp_call remat2 scan while cond custom_vmap_call
    random_seed random_unwrap random_wrap reduce_window_sum shift_left shift_right_logical
    abs add add_any and broadcast_in_dim clamp concatenate convert_element_type copy div dot_general
    dynamic_slice dynamic_update_slice eq exp expm1 gather ge gt integer_pow iota is_finite le log
    log1p logistic lt max min mul ne neg not or pad platform_index pow reduce_and reduce_max
    reduce_min reduce_or reduce_precision reduce_sum rem reshape rev rsqrt select_n sign slice split
    sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack xor
    """.split()  # noqa: SIM905
)


def with_whole_loops(function: Callable[[], PyTree], true: Flag) -> PyTree:
    """`function()`, with its small outer loops marked. It must be the whole of a program.

    `true` is an argument of that program, so that the compiler cannot know its value.
    """
    closed, shapes = jax.make_jaxpr(lambda _: function(), return_shape=True)(true)
    jaxpr = closed.jaxpr
    equations = [
        _as_kernel(each, jaxpr.invars[0]) if _is_small_loop(each) else each for each in jaxpr.eqns
    ]
    leaves = jax.core.eval_jaxpr(jaxpr.replace(eqns=equations), closed.consts, true)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _is_small_loop(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "scan" or not equation.invars:
        return False
    results: list[Any] = [each.aval for each in equation.outvars]
    return not any(map(is_key, results)) and _is_small(equation)


def _is_small(equation: JaxprEqn) -> bool:
    arrays: list[Any] = [each.aval for each in (*equation.invars, *equation.outvars)]
    body = (inner for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns)
    return (
        equation.primitive.name in _PLAIN
        and not equation.effects
        and all((is_key(a) or a.dtype.kind in "biuf") and a.size for a in arrays)
        and (equation.primitive.name == "scan" or all(a.size <= _MOST_ELEMENTS for a in arrays))
        and all(map(_is_small, body))
    )


def _as_kernel(loop: JaxprEqn, true: Var) -> JaxprEqn:
    """An equation that runs `loop` in a marked call.

    XLA aborts if such a call has an argument that it does not read, and its optimiser stops reading
    any that is constant or has no effect. So the arguments of each type travel in one vector, which
    begins with `true`, and the results depend on reading that back.
    """

    @jax.jit
    def marked(true: Flag, *operands: Array) -> list[Array]:
        arrays = [jax.random.key_data(each) if is_key(each) else each for each in operands]
        pieces: dict[str, list[Array]] = {}
        starts = []
        for array in arrays:
            own = pieces.setdefault(array.dtype.name, [true.astype(array.dtype)[None]])
            starts.append(sum(map(len, own)))
            own.append(array.ravel())

        def kernel(vectors: dict[str, Array]) -> tuple[list[Array], Flag]:
            given = []
            for operand, like, start in zip(operands, arrays, starts, strict=True):
                array = vectors[like.dtype.name][start : start + like.size].reshape(like.shape)
                if is_key(operand):
                    array = jax.random.wrap_key_data(array, impl=jax.random.key_impl(operand))
                given.append(array)
            read = jnp.stack([vector[0].astype(bool) for vector in vectors.values()]).all()
            return loop.primitive.bind(*given, **loop.params), read

        found = jax.jit(kernel)({name: jnp.concatenate(own) for name, own in pieces.items()})
        results, read = set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
        return [jax.lax.select(read, each, jnp.zeros_like(each)) for each in results]

    (call,) = jax.make_jaxpr(marked)(true.aval, *(each.aval for each in loop.invars)).eqns
    return call.replace(invars=[true, *loop.invars], outvars=loop.outvars)
