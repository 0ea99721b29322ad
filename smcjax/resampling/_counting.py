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

from smcjax._core.platform import per_platform
from smcjax._core.trees import stored, take
from smcjax._core.types import Integer

# Half the range of a uint32, so that weights which sum to a little over one cannot overflow.
_UNITS = 2.0**31 - 256
# A shorter vector is summed by the scalar loop alone.
_LEAST_GROUPED = 256
# So few are all compared, which needs no scatter, and so can be part of a whole loop.
_MOST_PAIRS = 64**2
# Up to so many, an accelerator's launches take longer than its work, and it sums rows of so many.
_MOST_IN_ROWS, _ROW = 2**16, 64


def prefix_sum(counts: Shaped[Array, " N"]) -> Shaped[Array, " N"]:
    """The running sum of an integer vector."""
    return per_platform(counts, cpu=_running_sums, other=_window_sums)


def _window_sums(counts: Shaped[Array, " N"]) -> Shaped[Array, " N"]:
    if _ROW**2 < len(counts) <= _MOST_IN_ROWS:
        # Two launches, where XLA's tree takes up to four.
        rows = jnp.pad(counts, (0, -len(counts) % _ROW)).reshape(-1, _ROW)
        within = jnp.where(jnp.tri(_ROW, dtype=bool)[None], rows[:, None], 0).sum(2, counts.dtype)
        earlier = jnp.where(jnp.tri(len(rows), k=-1, dtype=bool), within[None, :, -1], 0)
        return (within + earlier.sum(1, counts.dtype)[:, None]).ravel()[: len(counts)]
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
    ends, slots = ends.astype(jnp.int32), jnp.arange(num_samples, dtype=jnp.int32)
    if len(ends) * num_samples <= _MOST_PAIRS:
        return (ends[:, None] <= slots[None]).sum(0, dtype=jnp.int32)

    def by_counting(ends: Int[Array, " N"]) -> Int[Array, " M"]:
        passed = jnp.zeros(num_samples, jnp.int32).at[ends]
        return _running_sums(
            passed.add(1, mode="drop", indices_are_sorted=True, wrap_negative_indices=False)
        )

    def by_bisection(ends: Int[Array, " N"]) -> Int[Array, " M"]:
        # Each slot finds its own, all in one kernel.
        def halve(count: Int[Array, " M"], width: Integer) -> tuple[Int[Array, " M"], None]:
            return count + width * (take(padded, count + width) <= slots), None

        widths = 2 ** np.arange(len(ends).bit_length(), dtype=np.int32)[::-1]
        padded = jnp.pad(ends, (1, 2 * widths[0] - len(ends) - 1), constant_values=num_samples)
        # Under `shard_map` the start must be typed as varying, like `ends`.
        start = jnp.zeros_like(slots + ends[0])
        return jax.lax.scan(halve, start, jnp.asarray(widths), unroll=True)[0]

    return per_platform(ends, cpu=by_counting, other=by_bisection)
