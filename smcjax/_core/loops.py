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
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, Var, jaxprs_in_params

from smcjax._core.types import Flag, PyTree

# With a larger array in its body, a loop gains more from XLA's own kernels and threads.
_MOST_ELEMENTS = 2048
_PLAIN = set(
    """
    jit closed_call custom_jvp_call remat2 scan while cond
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
        _as_kernel(each, jaxpr.invars[0])
        if each.primitive.name == "scan" and each.invars and _is_small(each)
        else each
        for each in jaxpr.eqns
    ]
    leaves = jax.core.eval_jaxpr(jaxpr.replace(eqns=equations), closed.consts, true)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _is_small(equation: JaxprEqn) -> bool:
    arrays: list[Any] = [each.aval for each in (*equation.invars, *equation.outvars)]
    body = (inner for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns)
    return (
        equation.primitive.name in _PLAIN
        and not equation.effects
        and all(
            getattr(array.dtype, "kind", "") in tuple("biuf") and array.size for array in arrays
        )
        and (equation.primitive.name == "scan" or all(a.size <= _MOST_ELEMENTS for a in arrays))
        and all(map(_is_small, body))
    )


def _as_kernel(loop: JaxprEqn, true: Var) -> JaxprEqn:
    """An equation that runs `loop` in a marked call.

    XLA aborts if such a call has an argument that it does not read, and its optimiser stops reading
    any that is constant or has no effect. So the arguments of each type travel in one vector, which
    begins with `true`, and the results depend on reading that back.
    """
    likes: list[Any] = [each.aval for each in loop.invars]
    places: dict[str, list[int]] = {}
    for place, like in enumerate(likes):
        places.setdefault(like.dtype.name, []).append(place)

    def kernel(vectors: dict[str, Array]) -> tuple[list[Array], Flag]:
        arrays = {}
        for name, vector in vectors.items():
            ends = np.cumsum([1, *(likes[place].size for place in places[name])])
            for place, start, end in zip(places[name], ends, ends[1:], strict=False):
                arrays[place] = vector[start:end].reshape(likes[place].shape)
        results = loop.primitive.bind(*map(arrays.get, range(len(likes))), **loop.params)
        return results, jnp.stack([vector[0].astype(bool) for vector in vectors.values()]).all()

    @jax.jit
    def marked(true: Flag, *arrays: Array) -> list[Array]:
        vectors = {
            name: jnp.concatenate([true.astype(name)[None], *(arrays[i].ravel() for i in own)])
            for name, own in places.items()
        }
        mark = {"xla_cpu_small_call": "true", "inlineable": "false"}
        results, read = set_xla_metadata(jax.jit(kernel)(vectors), **mark)
        return [jax.lax.select(read, each, jnp.zeros_like(each)) for each in results]

    (call,) = jax.make_jaxpr(marked)(true.aval, *likes).eqns
    return call.replace(invars=[true, *loop.invars], outvars=loop.outvars)
