"""Arrays and keys on their way to and from a file, bit for bit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._core.trees import is_key
from smcjax._core.types import Data

Node = dict[str, Any]


def is_array(value: object) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic)


def is_typed_key(value: object) -> bool:
    return isinstance(value, jax.Array) and is_key(value)


def spans_processes(value: object) -> bool:
    """Whether reading `value` takes the help of other processes."""
    return (
        isinstance(value, jax.Array)
        and not value.is_fully_addressable
        and not value.is_fully_replicated
    )


def to_host(value: Data) -> np.ndarray:
    """The whole of an array, or the words of a key, in this process's memory."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            "Nothing can be saved from inside jit, vmap or grad, where arrays have no values. "
            "Call batch.save, or a task with checkpoint=, outside the transformation."
        )
    if is_typed_key(value):
        value = jax.random.key_data(value)
    if spans_processes(value):
        from jax.experimental import multihost_utils

        value = multihost_utils.process_allgather(value, tiled=True)
    return np.asarray(value)


def pack_array(value: Data) -> tuple[Node, np.ndarray]:
    """The manifest's description of an array, and the data to store for it."""
    data = to_host(value)
    if is_typed_key(value):
        return {"type": "key", "impl": str(jax.random.key_impl(value))}, data
    node: Node = {"type": "numpy_scalar" if isinstance(value, np.generic) else "numpy"}
    if isinstance(value, jax.Array):
        node = {"type": "jax", "weak": bool(value.weak_type)}
    if data.dtype.isbuiltin == 2:  # bfloat16 and its kin, which `.npy` cannot name
        node["dtype"] = data.dtype.name
        data = data.view(f"u{data.itemsize}")
    return node, data


def unpack_array(node: Node, data: np.ndarray) -> Array | np.ndarray | np.generic:
    """The inverse of `pack_array`."""
    if "dtype" in node:
        data = data.view(jnp.dtype(node["dtype"]))
    if node["type"] == "key":
        return jax.random.wrap_key_data(jax.device_put(data), impl=node["impl"])
    if node["type"] == "numpy_scalar":
        return data[()]
    # JAX would round 64-bit data unless x64 is on.
    if node["type"] == "numpy" or jax.dtypes.canonicalize_dtype(data.dtype) != data.dtype:
        return data
    if node["weak"]:
        # Weak types decide later promotions, and whether `jit` compiles again.
        blank = jnp.full(data.shape, data.dtype.type(0).item())
        if blank.dtype == data.dtype:
            return blank.at[...].set(data)
    return jax.device_put(data)
