"""Cumulative weights and offspring counts in integers.

A float32 prefix sum is not monotone, does not end at 1 and is not flat across zero weights. An
integer one has none of these faults, so no ancestor is out of range and no zero weight is chosen.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Shaped, UInt32

from smcjax._core.trees import stored
from smcjax._core.types import Integer

# Half the range of a uint32, so that weights which sum to a little over one cannot overflow.
_UNITS = 2.0**31 - 256
# A shorter vector is summed by the scalar loop alone.
_LEAST_GROUPED = 256
# So few are all compared, which needs no scatter, and so can be part of a whole loop.
_MOST_PAIRS = 64**2


def prefix_sum(counts: Shaped[Array, " N"]) -> Shaped[Array, " N"]:
    """The running sum of an integer vector."""
    return jax.lax.platform_dependent(counts, cpu=_running_sums, default=_window_sums)


def _window_sums(counts: Shaped[Array, " N"]) -> Shaped[Array, " N"]:
    # XLA makes this a parallel tree. From JAX 0.12, `cumsum` is exported with a loop in it.
    size, zero = len(counts), np.zeros((), counts.dtype)
    return jax.lax.reduce_window(counts, zero, jax.lax.add, (size,), (1,), [(size - 1, 0)])


@jax.custom_batching.custom_vmap
def _running_sums(counts: Shaped[Array, " N"]) -> Shaped[Array, " N"]:
    if len(counts) < _LEAST_GROUPED:
        return _running_sum(counts)
    # The scalar loop runs over the totals of groups of four only. The rest vectorises.
    # The counts are read twice. Were they computed twice, the two might be rounded differently.
    groups = jnp.pad(stored(counts), (0, -len(counts) % 4)).reshape(-1, 4)
    a, b, c, d = (groups[:, column] for column in range(4))
    ends = _running_sum(a + b + c + d)
    sums = jnp.stack([ends - d - c - b, ends - d - c, ends - d, ends], 1)
    return stored(sums.ravel()[: len(counts)])


@_running_sums.def_vmap
def _running_sums_of_rows(
    size: int, batched: Sequence[bool], counts: Shaped[Array, "batch N"]
) -> tuple[Shaped[Array, "batch N"], bool]:
    # One loop over all rows, since a batched one is not compiled whole. Overflow cancels.
    sums = _running_sums(stored(counts).ravel()).reshape(counts.shape)
    return sums - jnp.pad(sums[:-1, -1:], ((1, 0), (0, 0))), True


def _running_sum(counts: Shaped[Array, " N"]) -> Shaped[Array, " N"]:
    # A CPU runs this as one tight loop, several times faster than XLA's tree of partial sums.
    def add(i: Integer, sums: Shaped[Array, " N"]) -> Shaped[Array, " N"]:
        pair = jax.lax.dynamic_slice(sums, (i,), (2,), allow_negative_indices=False)
        return jax.lax.dynamic_update_slice(
            sums, pair[:1] + pair[1:], (i + 1,), allow_negative_indices=False
        )

    return counts if len(counts) == 1 else jax.lax.fori_loop(0, len(counts) - 1, add, counts)


def cumulative_units(weights: Float[Array, " N"]) -> UInt32[Array, " N"]:
    """The running sum of normalised weights (N,), in uint32 units of about 2⁻³¹."""
    units = jnp.minimum(weights * _UNITS + 0.5, _UNITS).astype(jnp.int32)
    return prefix_sum(units.astype(jnp.uint32))


def high_product(a: UInt32[Array, "..."], b: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """The upper word of the product of uint32s. JAX 0.10's `mulhi` fails inside `shard_map`."""
    (a_high, a_low), (b_high, b_low) = ((word >> 16, word & 0xFFFF) for word in (a, b))
    cross = a_high * b_low + (a_low * b_low >> 16)
    return a_high * b_high + (cross >> 16) + ((a_low * b_high + (cross & 0xFFFF)) >> 16)


def fraction_bits(num_samples: int) -> int:
    """How many binary places `expected_ends` keeps."""
    return 30 - num_samples.bit_length()


def expected_ends(weights: Float[Array, " N"], num_samples: int) -> UInt32[Array, " N"]:
    """The expected offspring of particles 0 to i together, in fixed point. It ends exactly."""
    cumulative = cumulative_units(weights)
    end = np.uint32(num_samples << fraction_bits(num_samples))
    factor = (float(end) * 2.0**32 / cumulative[-1].astype(weights.dtype)).astype(jnp.uint32)
    scaled = high_product(cumulative, factor)
    return jnp.where(cumulative == cumulative[-1], end, jnp.minimum(scaled, end))


def ancestors_from_ends(ends: Shaped[Array, " N"], num_samples: int) -> Int[Array, " M"]:
    """Sorted ancestors, given that particles 0 to i together have `ends[i]` offspring."""
    if len(ends) * num_samples <= _MOST_PAIRS:
        slots = jnp.arange(num_samples, dtype=jnp.int32)
        return (ends.astype(jnp.int32)[:, None] <= slots[None]).sum(0, dtype=jnp.int32)
    passed = jnp.zeros(num_samples, jnp.int32)
    passed = passed.at[ends.astype(jnp.int32)].add(
        1, mode="drop", indices_are_sorted=True, wrap_negative_indices=False
    )
    return prefix_sum(passed)
