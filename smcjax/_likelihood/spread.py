"""Independent runs of a filter, spread over devices and taken a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smcjax._core.devices import AXIS, check_devices, mesh_of
from smcjax._core.jit import partition
from smcjax._core.memory import as_bytes, available, check_fits, size_of
from smcjax._core.records import Settings
from smcjax._core.trees import PyTree, index, is_float
from smcjax._model.data import Series, stack_steps
from smcjax._model.effects import RandomEffects, at_middle
from smcjax._model.model import Model
from smcjax._model.step import StepModel
from smcjax.filters._method import Method, first_shapes, num_shards
from smcjax.filters._quadrature import num_nodes
from smcjax.gradients._rule import MOST_FORWARD

# A step's temporaries, in copies of the state, for the value and for each derivative.
_WORKING_COPIES = 8
# A CPU gains nothing from a chunk whose states have outgrown its cache.
_CPU_CHUNK_BYTES = 2**18


def place(tree: PyTree, mesh: Mesh, *axes: str) -> PyTree:
    """`tree` and its cotangent, with rows split along `axes`, or whole on every device."""
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(*axes)))


class Layout(Settings):
    """Where runs go, and the bytes that those in progress may take on one device."""

    devices: tuple[Any, ...] | None
    memory: float


def layout_of(devices: Any, memory: Any) -> Layout:
    """Checks the options `devices` and `memory`. Call it outside `jit`."""
    devices = check_devices(devices)
    if memory is not None:
        return Layout(devices, as_bytes("memory", memory))
    on_cpu = (devices or jax.devices())[0].platform == "cpu"
    return Layout(devices, available() / 2 / (jax.local_device_count() if on_cpu else 1))


def state_bytes(
    key: jax.Array, model: Model, params: PyTree, series: Series, method: Method
) -> int:
    """The size of the states that one run holds on one device. Call it inside `jit`."""
    copies = 1
    while isinstance(model, RandomEffects):
        copies *= num_nodes(model, StepModel(model, params, index(stack_steps(series), 0)))
        model, params = at_middle(model, params, series)
    step = StepModel(model, params, index(stack_steps(series), 0))
    return max(copies * size_of(first_shapes(step, method, key)[0]) // num_shards(method), 1)


def spread(
    run: Callable[..., PyTree],
    count: int,
    layout: Layout,
    like: tuple[jax.Array, Model, PyTree, Series, Method],
    *operands: PyTree,
) -> PyTree:
    """`run(i, *operands)` for each i below `count`, stacked, and whole on every device.

    Args:
        run: Gets its key and its data from i alone, so that the layout cannot change a result.
        count: The number of runs.
        layout: The devices and the memory budget.
        like: The key, model, parameters, series and method of one run, to judge its size by.
        *operands: What may already lie on the devices, such as parameters after a step of
            training. `shard_map` cannot differentiate a `run` that closes over those.
    """
    key, model, params, series, method = like
    mesh = mesh_of(layout.devices)
    # A filter that is itself shared among devices leaves none to spread over.
    shares = 1 if num_shards(method) > 1 else mesh.size
    each = -(-count // shares)

    state = state_bytes(key, model, params, series, method)
    numbers = sum(array.size for array in partition(params)[0] if is_float(array))
    backwards = numbers > MOST_FORWARD
    # Whether a gradient will be taken is not known here, so there is room for one.
    copies = 3 * _WORKING_COPIES + len(series) if backwards else _WORKING_COPIES * (1 + numbers)
    most = int(min(layout.memory // (state * copies + 4 * size_of(series)), each))
    if mesh.devices.flat[0].platform == "cpu":
        most = min(most, _CPU_CHUNK_BYTES // state)
    chunks = -(-each // max(most, 1))
    width = -(-each // chunks)

    arrays, skeleton = partition(operands)

    def of_chunk(arrays: list[Any], numbers: jax.Array) -> PyTree:
        def one(number: jax.Array) -> PyTree:
            return run(number, *skeleton.fill(arrays))

        # Without `vmap`, a run alone in its chunk skips the branches that it does not take.
        results = index(one(numbers[0]), None) if width == 1 else jax.vmap(one)(numbers)
        check_fits(
            size_of(results) / width * count / num_shards(method),
            f"Keeping the results of {count:,} runs",
            "Ask for fewer in one call.",
        )
        return results

    def of_device(arrays: list[Any], table: jax.Array) -> PyTree:
        # Otherwise a backward pass would keep the clouds of all chunks at once.
        body = jax.checkpoint(of_chunk) if backwards and chunks > 1 else of_chunk
        if chunks == 1:  # Only an outermost loop can be compiled whole.
            return index(body(arrays, table[0]), None)
        return jax.lax.map(lambda numbers: body(arrays, numbers), table)

    # Spare places repeat the last run, and are dropped.
    table = jnp.minimum(jnp.arange(shares * chunks * width), count - 1).reshape(-1, width)
    alone = num_shards(method) > 1 or (layout.devices is None and shares == 1)
    if alone:
        results = of_device(arrays, table)
    else:
        rows = PartitionSpec(AXIS)
        specs: Any = {"in_specs": (PartitionSpec(), rows), "out_specs": rows}
        over = jax.shard_map(of_device, mesh=mesh, check_vma=False, **specs)
        results = place(over(arrays, table), mesh)
    results = jax.tree.map(lambda a: a.reshape(table.size, *a.shape[2:])[:count], results)
    return results if alone else place(results, mesh)
