"""A function as a jaxpr whose numbers are arguments, so that other numbers need no new program."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.tree_util import PyTreeDef

from smcjax._core.digest import digest
from smcjax._core.jit import Skeleton, Unserved, partition
from smcjax._core.records import Record, Settings, static_field
from smcjax._core.trees import PyTree, is_float
from smcjax._numerics.dependence import clamps


class _Code(Settings):
    """A jaxpr without constants, which is known by its `name`. Its numbers are its first inputs."""

    name: str
    arguments: Skeleton
    results: PyTreeDef
    jaxpr: Jaxpr = dataclasses.field(compare=False)


class Staged(Record):
    """A function of arguments with fixed shapes. For others it raises `Unserved`."""

    numbers: list[Array]
    code: _Code = static_field()

    def __call__(self, *arguments: PyTree) -> PyTree:
        (run := Evaluation(self)).give(arguments)
        if partition(arguments)[1] != self.code.arguments:
            raise Unserved
        return self.code.results.unflatten(run.take(self.code.results.num_leaves))


class Evaluation:
    """A call of a `Staged` whose first results are needed to make its later arguments."""

    def __init__(self, staged: Staged) -> None:
        jaxpr, count = staged.code.jaxpr, len(staged.numbers)
        self._known: dict[Var, Any] = dict(zip(jaxpr.invars[:count], staged.numbers, strict=True))
        self._arguments, self._equations = iter(jaxpr.invars[count:]), iter(jaxpr.eqns)
        self._results = iter(jaxpr.outvars)

    def give(self, arguments: PyTree) -> None:
        """Sets the next arguments."""
        for array in partition(arguments)[0]:
            variable: Any = next(self._arguments, None)
            found = jax.typeof(array)
            if variable is None or _kind(variable.aval) != _kind(found):
                raise Unserved
            self._known[variable] = array

    def take(self, count: int) -> list[Array]:
        """The next results."""
        return [self._value(next(self._results)) for _ in range(count)]

    def _value(self, atom: Var | Literal) -> Any:
        if isinstance(atom, Literal):
            return atom.val
        while atom not in self._known:
            equation = next(self._equations)
            primitive, operands = equation.primitive, list(map(self._value, equation.invars))
            with equation.ctx.manager:
                found = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            results = found if primitive.multiple_results else [found]
            self._known.update(zip(equation.outvars, results, strict=True))
        return self._known[atom]


def _kind(aval: Any) -> tuple[object, ...]:
    return aval.shape, aval.dtype


def stage(function: Callable[..., PyTree], *arguments: PyTree) -> Staged:
    """`function` for arguments like these. It may close over traced values.

    Raises:
        Opaque: It runs code that a jaxpr does not show, such as a callback or a `custom_vjp`.
    """
    arrays, skeleton = partition(arguments)
    results = []

    def flat(*arrays: Array) -> list[Array]:
        leaves, structure = jax.tree.flatten(function(*skeleton.fill(arrays)))
        results.append(structure)
        return leaves

    closed = jax.make_jaxpr(flat)(*arrays)
    jaxpr, numbers = _without_literals(closed.jaxpr)
    name = digest(jaxpr, list(_derivatives(jaxpr)), skeleton, results[0])
    return Staged([*closed.consts, *numbers], _Code(name, skeleton, results[0], jaxpr))


def _without_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """`jaxpr` with its constants and then its literals as its first inputs, and those literals."""
    lifted: dict[Var, np.ndarray] = {}
    flags = clamps(jaxpr)

    def lift(atom: Var | Literal) -> Var | Literal:
        aval: Any = atom.aval
        if not isinstance(atom, Literal) or aval.dtype == bool:
            return atom
        lifted[variable := Var(aval)] = np.asarray(atom.val, aval.dtype)
        return variable

    def rewritten(equation: JaxprEqn) -> JaxprEqn:
        variables = (atom for atom in equation.invars if not isinstance(atom, Literal))
        # A floor is told from a jump by its two equal numbers.
        if flags.intersection([*variables, *equation.outvars]):
            return equation
        # The compiler turns a square or a root into something far quicker than a power.
        exponent = equation.invars[-1] if equation.primitive.name == "pow" else None
        is_simple = isinstance(exponent, Literal) and np.isin(exponent.val, (0.5, 2, 3)).all()
        invars = [a if is_simple and a is exponent else lift(a) for a in equation.invars]
        return equation.replace(invars=invars)

    equations, outvars = list(map(rewritten, jaxpr.eqns)), list(map(lift, jaxpr.outvars))
    invars = [*jaxpr.constvars, *lifted, *jaxpr.invars]
    opened = jaxpr.replace(constvars=[], invars=invars, eqns=equations, outvars=outvars)
    return opened, [*lifted.values()]


def _derivatives(jaxpr: Jaxpr) -> Iterator[ClosedJaxpr]:
    """The first two of a jaxpr that has derivative rules of its own, which only they can show."""
    closed = ClosedJaxpr(jaxpr, [])
    for _ in range(2):
        if not _has_rules(closed.jaxpr):
            return
        yield (closed := _derivative(closed))


def _has_rules(jaxpr: Jaxpr) -> bool:
    return any(
        each.primitive.name.startswith("custom_jvp")
        or any(map(_has_rules, jaxprs_in_params(each.params)))
        for each in jaxpr.eqns
    )


def _derivative(closed: ClosedJaxpr) -> ClosedJaxpr:
    def moved(*arrays: Array) -> PyTree:
        floats = {place: array for place, array in enumerate(arrays) if is_float(array)}

        def run(floats: dict[int, Array]) -> list[Array]:
            given = [floats.get(place, array) for place, array in enumerate(arrays)]
            return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *given)

        return jax.jvp(run, (floats,), (floats,))

    return jax.make_jaxpr(moved)(*closed.in_avals)
