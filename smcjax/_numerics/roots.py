"""Roots of a zero that no parameter moves, such as √(v·dt) where dt is 0.

Their derivative is zero, but autodiff makes it infinity times zero.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from smcjax._core.trees import is_float
from smcjax._numerics.dependence import arguments_read


def without_idle_roots(
    closed: ClosedJaxpr, params: Sequence[object], data: Sequence[object]
) -> ClosedJaxpr:
    """`closed`, which has no arguments, with a zero derivative for such roots.

    It is returned as it is unless a root reads constants from both `params` and `data`.
    """
    jaxpr, consts = closed.jaxpr, closed.consts
    moving, known = (
        {place for place, c in enumerate(consts) if any(c is leaf for leaf in leaves)}
        for leaves in (params, data)
    )

    def is_doubtful(equation: JaxprEqn) -> bool:
        if equation.primitive.name not in ("sqrt", "pow", "cbrt") or not moving or not known:
            return False
        base = jaxpr.replace(constvars=[], invars=jaxpr.constvars, outvars=equation.invars[:1])
        return bool((read := arguments_read(base)) & moving and read & known)

    if not (roots := list(filter(is_doubtful, jaxpr.eqns))):
        return closed

    def mended() -> list[Array]:
        # A zero that is still there at other parameters is not their doing.
        others = [
            jax.lax.stop_gradient(1.25 * c + 0.125 if place in moving and is_float(c) else c)
            for place, c in enumerate(consts)
        ]
        bases = jax.core.eval_jaxpr(jaxpr.replace(outvars=[r.invars[0] for r in roots]), others)
        guarded = {id(root): _guarded(root) for root in roots}
        equations = [guarded[id(each)][0] if id(each) in guarded else each for each in jaxpr.eqns]
        whole = jaxpr.replace(invars=[guarded[id(root)][1] for root in roots], eqns=equations)
        return jax.core.eval_jaxpr(whole, consts, *bases)

    return jax.make_jaxpr(mended)()


def _guarded(root: JaxprEqn) -> tuple[JaxprEqn, Var]:
    """An equation in the place of `root`, and its further operand: the base at other parameters."""

    @jax.jit
    def guarded(elsewhere: Array, base: Array, *rest: Array) -> Array:
        idle = (base == 0) & (elsewhere == 0)
        plain, safe = (
            root.primitive.bind(a, *rest, **root.params) for a in (base, jnp.where(idle, 1, base))
        )
        return jnp.where(idle, jax.lax.stop_gradient(plain), safe)

    operands = [each.aval for each in root.invars]
    (call,) = jax.make_jaxpr(guarded)(operands[0], *operands).eqns
    return call.replace(invars=[call.invars[0], *root.invars], outvars=root.outvars), call.invars[0]
