"""What depends on what inside a traced function, read from its jaxpr."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from smcjax._core.trees import PyTree, is_float
from smcjax._core.types import Key

Sources = frozenset[int]
_ARGUMENT = -1
_NONE: Sources = frozenset()
_DISCRETE = {"bernoulli", "binomial", "categorical", "geometric", "multinomial", "poisson"}
_JUMPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "argmax", "argmin", "rem"}


def reads(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether the result of `function` may depend on its argument."""
    return any(results_reached(function, argument))


def results_reached(function: Callable[[PyTree], PyTree], argument: PyTree) -> list[bool]:
    """For each leaf of the result of `function`, whether it may depend on the argument."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return list(map(bool, _follow(jaxpr, [frozenset([_ARGUMENT])] * len(jaxpr.invars), [], None)))


def jumps_in(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """Whether `function` compares or rounds anything that depends on a float of its argument."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    floats = [frozenset([_ARGUMENT]) if is_float(a) else _NONE for a in jax.tree.leaves(argument)]
    jumps: list[Sources] = []
    _follow(jaxpr, floats, [], jumps)
    return any(jumps)


def arguments_read(jaxpr: Jaxpr) -> Sources:
    """The positions of the arguments that a result of `jaxpr` may depend on."""
    inputs = [frozenset([number]) for number in range(len(jaxpr.invars))]
    return _NONE.union(*_follow(jaxpr, inputs, [], None))


def lacks_forward_mode(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether a derivative of `jaxpr` would meet a `custom_vjp` function."""
    return any(
        name.startswith("custom_vjp")
        or (
            not name.startswith("custom_jvp")
            and any(map(lacks_forward_mode, jaxprs_in_params(equation.params)))
        )
        for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns
        for name in [equation.primitive.name]
    )


def discontinuous_in(draw: Callable[[Key], PyTree], key: Key) -> list[Array]:
    """The traced floats that `draw` closes over and at which it jumps, for a fixed key.

    A jump is a comparison or a rounding that both the key and the float reach. A function with
    its own derivative rule is trusted.
    """
    closed, outputs, jumps = _follow_closure(draw, key)
    found = _NONE.union(*(sources for sources in jumps if _ARGUMENT in sources))
    for sources, aval in zip(outputs, closed.out_avals, strict=True):
        if not jnp.issubdtype(aval.dtype, jnp.floating):
            found |= sources
    return [closed.consts[number] for number in sorted(found) if number >= 0]


def uses_any(jaxpr: Jaxpr | ClosedJaxpr, names: set[str]) -> bool:
    """Whether `jaxpr` applies one of these primitives to floats."""
    return any(
        (equation.primitive.name in names and _is_floating(equation.invars))
        or any(uses_any(inner, names) for inner in jaxprs_in_params(equation.params))
        for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns
    )


def count_operations(jaxpr: Jaxpr | ClosedJaxpr) -> float:
    """A rough count of the numbers that `jaxpr` computes. An open loop counts as one trip."""
    total = 0.0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        inner = list(map(count_operations, jaxprs_in_params(equation.params)))
        sizes = [getattr(result.aval, "size", 1) for result in equation.outvars]
        total += max(inner) * equation.params.get("length", 1) if inner else sum(sizes)
    return total


def jumps_after(closed: ClosedJaxpr) -> tuple[Sources, list[Array]]:
    """The arguments that reach a jump, and the traced floats of the closure that reach it too."""
    first = len(closed.consts)
    jumps: list[Sources] = []
    inputs = [frozenset([first + number]) for number in range(len(closed.in_avals))]
    _follow(closed.jaxpr, inputs, _traced_floats(closed), jumps)
    found = _NONE.union(*(sources for sources in jumps if max(sources, default=-1) >= first))
    watched = [closed.consts[number] for number in sorted(found) if number < first]
    return frozenset(number - first for number in found if number >= first), watched


def edges_in(log_density: Callable[[PyTree], Array], value: PyTree) -> list[Array]:
    """The traced floats that `log_density` closes over, and that move a jump in its argument."""
    closed, outputs, _ = _follow_closure(log_density, value)
    found = _NONE.union(*outputs)
    return [constant for number, constant in enumerate(closed.consts) if _jumped(number) in found]


def _jumped(number: int) -> int:
    """The source that stands for a jump which both the argument and this constant reach."""
    return _ARGUMENT - 1 - number


def _follow_closure(
    function: Callable[[PyTree], PyTree], argument: PyTree
) -> tuple[ClosedJaxpr, list[Sources], list[Sources]]:
    """The jaxpr, and the sources of its outputs and its jumps, among them its traced floats."""
    closed = jax.make_jaxpr(function)(argument)
    jumps: list[Sources] = []
    inputs = [frozenset([_ARGUMENT])] * len(closed.jaxpr.invars)
    return closed, _follow(closed.jaxpr, inputs, _traced_floats(closed), jumps), jumps


def _traced_floats(closed: ClosedJaxpr) -> list[Sources]:
    return [
        frozenset([number]) if isinstance(value, jax.core.Tracer) and is_float(value) else _NONE
        for number, value in enumerate(closed.consts)
    ]


def _follow(
    jaxpr: Jaxpr,
    inputs: Sequence[Sources],
    constants: Sequence[Sources],
    jumps: list[Sources] | None,
) -> list[Sources]:
    """The sources of each output. Adds the sources of each jump to `jumps`."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, constants, strict=False))

    def read(variable: Var | Literal) -> Sources:
        return _NONE if isinstance(variable, Literal) else known.get(variable, _NONE)

    harmless = set() if jumps is None else clamps(jaxpr)
    for equation in jaxpr.eqns:
        noted = None if harmless.intersection(equation.outvars) else jumps
        results = _equation(equation, list(map(read, equation.invars)), noted)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _equation(
    equation: JaxprEqn, inputs: list[Sources], jumps: list[Sources] | None
) -> list[Sources]:
    name, params = equation.primitive.name, equation.params
    everything = _NONE.union(*inputs)
    if jumps is not None and _is_jump(equation):
        jumps.append(everything)
        if _ARGUMENT in everything:
            everything |= {_jumped(number) for number in everything if number >= 0}
    if not everything or name.startswith(("custom_jvp", "custom_vjp")):
        return [everything] * len(equation.outvars)
    if name == "scan":
        return _loop(params["jaxpr"], inputs, carried_by_scan(equation), jumps)
    if name == "while":
        tested, fixed = params["cond_nconsts"], params["body_nconsts"]
        carry = _loop(params["body_jaxpr"], inputs[tested:], slice(fixed, None), jumps)
        (trips,) = _follow(params["cond_jaxpr"], inputs[:tested] + carry, [], jumps)
        return [sources | trips for sources in carry]
    if name == "cond":
        branches = [_follow(branch, inputs[1:], [], jumps) for branch in params["branches"]]
        return [inputs[0].union(*results) for results in zip(*branches, strict=True)]
    for inner in jaxprs_in_params(params):
        if (len(inner.invars), len(inner.outvars)) == (len(inputs), len(equation.outvars)):
            return _follow(inner, inputs, [], jumps)
    return [everything] * len(equation.outvars)


def carried_by_scan(equation: JaxprEqn) -> slice:
    """Where the carry lies among the inputs of a scan. Versions of JAX say so in two ways."""
    if "num_consts" in equation.params:
        fixed, carried = equation.params["num_consts"], equation.params["num_carry"]
    else:
        fixed, carried = (len(part) for part in equation.params["ft_in"].unpack()[:2])
    return slice(fixed, fixed + carried)


def _loop(
    body: Jaxpr, inputs: list[Sources], carry: slice, jumps: list[Sources] | None
) -> list[Sources]:
    inputs = list(inputs)
    while True:
        outputs = _follow(body, inputs, [], jumps)
        merged = [old | new for old, new in zip(inputs[carry], outputs, strict=False)]
        if merged == inputs[carry]:
            return merged + outputs[len(merged) :]
        inputs[carry] = merged


def clamps(jaxpr: Jaxpr) -> set[Var]:
    """The comparisons that only choose between their own sides, as in `where(x < 0, 0, x)`."""

    def side(variable: Var | Literal) -> object:
        if isinstance(variable, Literal):
            return float(variable.val) if np.ndim(variable.val) == 0 else id(variable)
        return variable

    sides = {
        equation.outvars[0]: set(map(side, equation.invars))
        for equation in jaxpr.eqns
        if equation.primitive.name in ("lt", "le", "gt", "ge")
    }
    other_uses = set(map(side, jaxpr.outvars))
    for equation in jaxpr.eqns if sides else ():
        operands = list(map(side, equation.invars))
        chooses = equation.primitive.name == "select_n" or equation.params.get("name") == "_where"
        if not (chooses and sides.get(operands[0]) == set(operands[1:])):  # type: ignore[call-overload]
            other_uses.update(operands)
    return {flag for flag in sides if flag not in other_uses}


def _is_floating(variables: Sequence[Any]) -> bool:
    return bool(variables) and jnp.issubdtype(variables[0].aval.dtype, jnp.floating)


def _is_jump(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name.startswith("random_"):
        # Newer versions of JAX make some samplers primitives, with no comparison to be seen.
        return name.removeprefix("random_") in _DISCRETE
    if name == "convert_element_type":
        return _is_floating(equation.invars) and not _is_floating(equation.outvars)
    return name in _JUMPS and _is_floating(equation.invars)
