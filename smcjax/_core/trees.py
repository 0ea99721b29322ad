"""Small operations on pytrees."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import Bool, Float, Int, Shaped

from smcjax._core.platform import per_platform
from smcjax._core.types import Data, Elements, Flag, PyTree

# A smaller array gains too little from vectorising to pay for a loop of its own.
_LEAST_STORED = 32


def default_float() -> np.dtype:
    """float32, or float64 where the user has enabled it."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_float(leaf: Data) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def is_key(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def as_float(value: Data) -> Float[Array, "..."]:
    """An array of floats, keeping the precision of one that already is."""
    value = jnp.asarray(value)
    return value if is_float(value) else value.astype(default_float())


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def evaluated(jaxpr: Jaxpr, constants: Sequence[Data], *arguments: Data) -> list[Array]:
    """The results of `jaxpr`, as arrays. JAX gives a constant flag as a bool, whose `~` is -2."""
    return list(map(jnp.asarray, jax.core.eval_jaxpr(jaxpr, constants, *arguments)))


def same_structure(a: PyTree, b: PyTree) -> bool:
    structure: Any = jax.tree.structure(a)
    return bool(structure == jax.tree.structure(b))


def leading_size(tree: PyTree) -> int:
    return jnp.shape(jax.tree.leaves(tree)[0])[0]


def take(tree: PyTree, indices: Int[Array, "..."]) -> PyTree:
    """Rows `indices` of every leaf. The indices must be in range: they are not checked."""
    return jax.tree.map(
        lambda leaf: (
            jnp.asarray(leaf).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        tree,
    )


def stored(values: Elements) -> Elements:
    """`values`, computed in a loop of their own.

    On a CPU one concatenation makes all that is fused with it run unvectorised. XLA fuses nothing
    into a scatter, whereas in JAX 0.10 it ignores an optimisation barrier.
    """
    if values.size < _LEAST_STORED:
        return values

    def scattered(values: Elements) -> Elements:
        places = tuple(min(length - 1, 2) * jnp.arange(2) for length in values.shape)
        return values.at[places].add(0, mode="promise_in_bounds", wrap_negative_indices=False)

    return per_platform(values, cpu=scattered, other=lambda values: values)


def index(tree: PyTree, where: object) -> PyTree:
    """`leaf[where]` of every leaf."""
    return jax.tree.map(lambda leaf: leaf[where], tree)


def prepend(first: PyTree, rest: PyTree) -> PyTree:
    """One more row in front of every leaf of `rest`."""
    return jax.tree.map(lambda a, b: jnp.concatenate([jnp.asarray(a)[None], b]), first, rest)


def select(condition: Bool[Array, "..."] | bool, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`where` on every leaf, with `condition` along the leading axes."""

    def choose(a: Elements, b: Elements) -> Elements:
        trailing = (1,) * (jnp.ndim(a) - jnp.ndim(condition))
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + trailing), a, b)

    return jax.tree.map(choose, if_true, if_false)


def flatten(tree: PyTree) -> Shaped[Array, " D"]:
    """All the elements of `tree`, in one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def has_nan(tree: PyTree) -> Flag:
    found = jnp.asarray(False)
    for leaf in filter(is_float, jax.tree.leaves(tree)):
        found |= jnp.isnan(leaf).any()
    return found


def describe(tree: PyTree) -> str:
    """Structure, types and shapes for a message, such as "{'x': float32[2]}"."""

    def label(leaf: PyTree) -> str:
        return f"{jnp.result_type(leaf).name}[{','.join(map(str, jnp.shape(leaf)))}]"

    return str(jax.tree.map(label, tree)).replace("'", "")


def shapes_of(tree: PyTree) -> tuple[PyTreeDef, list[tuple[int, ...] | None]]:
    """What two pytrees of arrays share if one can stand for the other, whatever their types."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [() if np.isscalar(a) else getattr(a, "shape", None) for a in leaves]


def check_returned(function: str, value: object, like: PyTree, wanted: str) -> None:
    """Raises unless `value`, which a user's `function` returned, is shaped as `like` is."""
    if shapes_of(value) != shapes_of(like):
        try:
            found = describe(value)
        except TypeError:
            found = f"a {type(value).__name__}"
        raise TypeError(f"{function} must return {wanted}, but it returned {found}.")
