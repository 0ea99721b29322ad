"""`jax.jit` for arguments that mix arrays with other things, as neural-network modules do."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np

from smcjax._records import Settings
from smcjax._trees import PyTree, default_float

Function = TypeVar("Function", bound=Callable[..., Any])


class Skeleton(Settings):
    """What is left of a pytree without its arrays. None marks the place of an array."""

    structure: Any
    others: tuple[Any, ...]

    def fill(self, arrays: Sequence[Any]) -> PyTree:
        """The pytree, with `arrays` put back in order."""
        remaining = iter(arrays)
        leaves = [next(remaining) if other is None else other for other in self.others]
        return jax.tree.unflatten(self.structure, leaves)


def partition(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """The arrays and numbers of `tree`, and all the rest."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = list(map(_as_array, leaves))
    others = tuple(leaf if a is None else None for leaf, a in zip(leaves, arrays, strict=True))
    return [array for array in arrays if array is not None], Skeleton(structure, others)


def _as_array(leaf: Any) -> Any:
    # Weak types are made strong, or 0.5 and an array that holds 0.5 would each compile.
    if isinstance(leaf, jax.Array):
        return leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf if leaf.dtype.kind in "biufV" else None
    if isinstance(leaf, float):
        return np.asarray(leaf, default_float())
    if isinstance(leaf, int) and not isinstance(leaf, bool):
        return np.asarray(leaf)
    return None


class _Options(Settings):
    values: dict[str, Any]


def jit(function: Function) -> Function:
    """Traces the arrays and numbers in the positional arguments. Keywords are static."""

    def compiled(arrays: list[Any], skeleton: Skeleton, options: _Options) -> Any:
        return function(*skeleton.fill(arrays), **options.values)

    compiled.__name__ = compiled.__qualname__ = function.__name__
    jitted = jax.jit(compiled)

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        return jitted(*partition(arguments), _Options(options))

    return cast(Function, call)
