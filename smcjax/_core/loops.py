"""Small loops as single kernels on a CPU.

XLA's runtime dispatches each operation of a loop's body, which is most of the time of a step on a
few numbers. It can compile a loop whole, but by itself does so only below a kilobyte of traffic. A
mark on a call asks for it. The mark is safe only on plain arithmetic, so it is set on a finished
jaxpr, which no transformation will change.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from smcjax._core.types import PyTree

# With a larger array in its body, a loop gains more from XLA's own kernels and threads.
_MOST_ELEMENTS = 2048
_CONTROL = {"jit", "closed_call", "custom_jvp_call", "remat2", "scan", "while", "cond"}
_PLAIN = _CONTROL | set(
    """
    abs add add_any and broadcast_in_dim clamp concatenate convert_element_type copy div dot_general
    dynamic_slice dynamic_update_slice eq exp expm1 gather ge gt integer_pow iota is_finite le log
    log1p logistic lt max min mul ne neg not or pad platform_index pow reduce_and reduce_max
    reduce_min reduce_or reduce_precision reduce_sum rem reshape rev rsqrt select_n sign slice split
    sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack xor
    """.split()  # noqa: SIM905
)


def with_whole_loops(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, with its small loops marked. It must be the whole of a program."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    leaves = jax.core.eval_jaxpr(_marked(closed.jaxpr), closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _marked(jaxpr: Jaxpr) -> Jaxpr:
    equations = []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "scan" and _is_small(equation):
            equations += _as_kernel(equation)
        elif equation.primitive.name in _CONTROL and _has_scan(equation):
            params = {name: _inside(value) for name, value in equation.params.items()}
            equations.append(equation.replace(params=params))
        else:
            equations.append(equation)
    return jaxpr.replace(eqns=equations)


def _inside(parameter: Any) -> Any:
    if type(parameter) is tuple:
        return tuple(map(_inside, parameter))
    if isinstance(parameter, Jaxpr):
        return _marked(parameter)
    if isinstance(parameter, ClosedJaxpr):
        return parameter.replace(jaxpr=_marked(parameter.jaxpr))
    return parameter


def _body(equation: JaxprEqn) -> list[JaxprEqn]:
    return [inner for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns]


def _has_scan(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "scan" or any(map(_has_scan, _body(equation)))


def _is_small(equation: JaxprEqn) -> bool:
    return not equation.effects and all(
        inner.primitive.name in _PLAIN
        and all(getattr(result.aval, "size", 0) <= _MOST_ELEMENTS for result in inner.outvars)
        and _is_small(inner)
        for inner in _body(equation)
    )


def _as_kernel(loop: JaxprEqn) -> list[JaxprEqn]:
    """A call of `loop`, and the equations that mark its results."""

    def alone(*arrays: Array) -> list[Array]:
        return loop.primitive.bind(*arrays, **loop.params)

    def marked(*arrays: Array) -> list[Array]:
        results = jax.jit(alone)(*arrays)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")

    call, *marks = jax.make_jaxpr(marked)(*(each.aval for each in loop.invars)).eqns
    results = zip(marks, loop.outvars, strict=True)
    return [call.replace(invars=loop.invars), *(mark.replace(outvars=[v]) for mark, v in results)]
