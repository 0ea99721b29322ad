"""Compiles a function for an H100 on a machine with no GPU, and reads the result. Nothing runs.

It needs JAX's CUDA plug-in at the version of jaxlib, and `ptxas`. `make gpu-compile` installs them.
"""

import collections
import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

H100 = """
gpu_device_info {
 threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
 shared_memory_per_core: 233472 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
 memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
 device_memory_size: 84929347584 shared_memory_per_block_optin: 232448
 cuda_compute_capability { major: 9 }
 registers_per_core_limit: 65536 registers_per_block_limit: 65536 }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 }
runtime_version { major: 13 minor: 0 patch: 0 } device_description_str: "NVIDIA H100 80GB HBM3"
"""
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}
_HEADER = re.compile(r"(?:ENTRY )?%?([\w.\-]+) \(.*\{$")
_OPERATION = re.compile(r" = .*? ([a-z][a-z\-]*)\((?:%|\)|[\d\-{a-z])")


def device():
    found = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    return found.devices[0]


@dataclasses.dataclass
class Compiled:
    """A program's StableHLO `source`, and the lines of each computation of its optimised HLO."""

    source: str
    computations: dict[str, list[tuple[str, str]]]

    def loops(self):
        """The body and the length of each loop whose length is known."""
        lines = (line for each in self.computations.values() for _, line in each)
        return {_body(line): _length(line) for line in lines if _length(line)}

    def operations(self, name):
        """How often one pass through a computation launches each kind of operation."""
        counts = collections.Counter()
        for operation, line in self.computations[name]:
            if operation == "while" and (length := _length(line)):
                counts.update({k: n * length for k, n in self.operations(_body(line)).items()})
            elif operation == "call":
                counts += self.operations(re.search(r"to_apply=%?([\w.\-]+)", line)[1])
            elif operation not in _NO_LAUNCH:
                counts[operation] += 1
        return counts

    def launches(self, steps):
        """Those of one turn of each loop over so many `steps`, the first of which may be apart."""
        lengths = self.loops().items()
        return [self.operations(body).total() for body, n in lengths if steps - n in (0, 1)]

    def faults(self):
        """What would make a GPU slow or wrong."""
        inside = sum(map(self.operations, self.loops()), collections.Counter())
        products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", self.source)
        found = {
            "a conditional inside a loop": inside["conditional"],
            "a loop of unknown length inside a loop": inside["while"],
            "a host callback": re.search(
                r"\w+_callback\b|debug_print|is_host_transfer", self.source
            ),
            "a matrix product below the highest precision": any(
                line.count("HIGHEST") < 2 and "f32" in line for line in products
            ),
        }
        return [fault for fault, present in found.items() if present]


def _body(line):
    return re.search(r"body=%?([\w.\-]+)", line)[1]


def _length(line):
    found = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
    return found and int(found[1])


def compiled(function, *arguments):
    """`function` for an H100, at the shapes of `arguments`."""
    there = jax.sharding.NamedSharding(jax.sharding.Mesh(np.array([device()]), ("d",)), jax.P())
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jax.typeof(a).dtype, sharding=there), arguments
    )
    traced, computations = jax.jit(function).trace(*shapes), {}
    try:
        lowered = traced.lower()
    except RuntimeError:
        # A callback cannot be lowered without a real device, so its jaxpr stands for the source.
        if (found := Compiled(str(traced.jaxpr), {})).faults():
            return found
        raise
    for line in lowered.compile().as_text().splitlines():
        if header := _HEADER.match(line):
            current = computations[header[1]] = []
        elif computations and (operation := _OPERATION.search(line)):
            current.append((operation[1], line))
    return Compiled(lowered.as_text(), computations)
