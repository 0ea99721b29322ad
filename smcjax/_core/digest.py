"""A short name for all that decides a program, which is the same in every process."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.tree_util import PyTreeDef

from smcjax._core.checks import in_smcjax
from smcjax._core.records import Settings
from smcjax._core.trees import is_key

# A class with one of these is more than a container: the library would run its code.
_BEHAVIOUR = "__call__", "sample", "log_prob"
# A derivative rule is a Python function. Whoever needs it told apart adds its jaxpr.
_RULES = {"jvp_jaxpr_fun"}


class Opaque(Exception):
    """The value holds code whose effect no name can vouch for, such as a user's function."""


def digest(*values: object) -> str:
    """Equal only for values that lead to the same program, given one version of the package."""
    return hashlib.sha256(repr(list(_words(values))).encode()).hexdigest()


def _name(code: type | types.FunctionType) -> str:
    return f"{code.__module__}.{code.__qualname__}"


def _words(value: object) -> Iterator[object]:
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes):
        yield value
        return
    yield (_name(kind),)
    if isinstance(value, jax.Array) and is_key(value):
        yield from _words((str(value.dtype), jax.random.key_data(value)))
    elif isinstance(value, jax.Array) or (hasattr(value, "dtype") and hasattr(value, "__array__")):
        array = np.asarray(value)
        yield array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    elif isinstance(value, ClosedJaxpr | Jaxpr):
        yield from _words(getattr(value, "consts", ()))
        yield from _jaxpr_words(value if isinstance(value, Jaxpr) else value.jaxpr)
    elif isinstance(value, PyTreeDef):
        yield from _structure_words(value)
    elif isinstance(value, enum.Enum | np.dtype | int | float):
        yield repr(value)
    elif _is_plain_jax(value):
        yield str(value)
    else:
        for part in _parts(value):
            yield from _words(part)
        yield ()


def _is_plain_jax(value: object) -> bool:
    """Whether it is one of JAX's own options, such as a sharding, which its text shows whole."""
    is_jax = type(value).__module__.startswith(("jax.", "jaxlib."))
    is_code = callable(value) and not isinstance(value, jax.sharding.Mesh)
    return is_jax and not is_code and " at 0x" not in str(value)


def _parts(value: object) -> Sequence[object]:
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, frozenset):
        return sorted(map(digest, value))
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, type | types.FunctionType):
        if in_smcjax(value) and "<" not in value.__qualname__:
            return [_name(value)]
    elif dataclasses.is_dataclass(value) and in_smcjax(type(value)):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    raise Opaque


def _structure_words(structure: PyTreeDef) -> Iterator[object]:
    children = structure.children()
    yield len(children)
    if (node := structure.node_data()) is not None:
        kind, static = node
        has_code = issubclass(kind, Settings) or any(name in dir(kind) for name in _BEHAVIOUR)
        if has_code and not in_smcjax(kind):
            raise Opaque
        yield _name(kind)
        yield from _words(getattr(kind, "_fields", None) if static is kind else static)
        # A dataclass's children are known by their places alone.
        yield list(getattr(kind, "__dataclass_fields__", ())), getattr(kind, "_fields", None)
    for child in children:
        yield from _structure_words(child)


def _jaxpr_words(jaxpr: Jaxpr) -> Iterator[object]:
    numbers: dict[Var, int] = {}

    def atoms(row: Sequence[Var | Literal]) -> Iterator[object]:
        yield len(row)
        for atom in row:
            yield str(atom.aval)
            if isinstance(atom, Literal):
                yield from _words(np.asarray(atom.val))
            else:
                yield numbers.setdefault(atom, len(numbers))

    if jaxpr.effects:
        raise Opaque
    yield from atoms(jaxpr.constvars)
    yield from atoms(jaxpr.invars)
    yield len(jaxpr.eqns)
    for equation in jaxpr.eqns:
        if "callback" in equation.primitive.name:
            raise Opaque
        yield equation.primitive.name
        yield from _words(sorted(pair for pair in equation.params.items() if pair[0] not in _RULES))
        yield from atoms(equation.invars)
        yield from atoms(equation.outvars)
    yield from atoms(jaxpr.outvars)
