"""One of two distributions, chosen by a traced flag, for the price of compiling one."""

import jax
import jax.numpy as jnp

from smcjax._core.trees import is_traced
from smcjax._core.types import Flag, PyTree
from smcjax.dist._base import Distribution, draw_shape
from smcjax.dist._compose import Independent
from smcjax.dist._foreign import Foreign
from smcjax.dist._normal import LogNormal, Normal
from smcjax.dist._steps import Steps, assembled, taken_apart


def either(flag: Flag, first: Distribution, second: Distribution) -> Distribution | None:
    """`first` if `flag`, and else `second`. None unless they differ only in their arrays."""
    if type(first) is not type(second) or isinstance(first, Foreign):
        return None
    if isinstance(first, Independent) and isinstance(second, Independent):
        if first.structure != second.structure:
            return None
        parts = [either(flag, *pair) for pair in zip(first.parts, second.parts, strict=True)]
        return None if None in parts else Independent(tuple(parts), first.structure)  # type: ignore[arg-type]
    if isinstance(first, Steps) and isinstance(second, Steps):
        (*one, count, _), (*other, same, _) = taken_apart(first), taken_apart(second)
        if is_traced((count, same)) or (count, first.continuous) != (same, second.continuous):
            return None
        chosen = _chosen(flag, one, other)
        return chosen and assembled(Steps, lambda: (*chosen, count), first.continuous)
    if type(first) in (Normal, LogNormal) and (shape := draw_shape(first)) == draw_shape(second):  # type: ignore[arg-type]
        first, second = jax.tree.map(lambda a: jnp.broadcast_to(a, shape), (first, second))
    return _chosen(flag, first, second)


def _chosen(flag: Flag, first: PyTree, second: PyTree) -> PyTree:
    def form(tree: PyTree) -> object:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]

    are_arrays = all(hasattr(leaf, "dtype") for leaf in jax.tree.leaves((first, second)))
    if not are_arrays or form(first) != form(second):
        return None
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)
