"""Random numbers from Threefry-2x32-20, the generator behind JAX's default keys.

The cipher is written out in array operations, so that XLA fuses it with the arithmetic that uses
its output. `jax.random` runs the rounds as a loop on a CPU, which is over ten times slower with one
key per particle. Every key made here is an ordinary JAX key and works with all of `jax.random`.

Reference: Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, UInt32

from smcjax._core.trees import default_float, is_key, stored
from smcjax._core.types import Elements, Index, Key

_IMPL = "threefry2x32"
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN_RATIO = 0x9E3779B9

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]


@jax.jit
def threefry(key: Words, counter: Words) -> Words:
    """Two uint32 words of output for each key and counter, broadcast together."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    a, b = counter[0] + schedule[0], counter[1] + schedule[1]
    for turn in range(20):
        by = _ROTATIONS[turn % 8]
        a = a + b
        b = ((b << np.uint32(by)) | (b >> np.uint32(32 - by))) ^ a
        if turn % 4 == 3:
            injection = turn // 4 + 1
            a = a + schedule[injection % 3]
            b = b + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return a, b


def words(key: Key) -> Words:
    """The two words of a Threefry key. A key of another generator is asked for 64 bits."""
    if not is_key(key):
        # A legacy key is bare words, of which the generator "rbg" has four.
        key = jax.random.wrap_key_data(key, impl=_IMPL if key.shape == (2,) else "rbg")
    if jax.random.key_impl(key) == _IMPL:
        data = jax.random.key_data(key)
    else:
        data = jax.random.bits(key, (2,), jnp.uint32)
    return data[0], data[1]


def _wrap(first: UInt32[Array, "..."], second: UInt32[Array, "..."]) -> Key:
    data = jnp.stack(jnp.broadcast_arrays(first, second), axis=-1)
    return jax.random.wrap_key_data(data, impl=_IMPL)


def fold_in(key: Key, data: ArrayLike) -> Key:
    """A Threefry key for each integer in `data`: `jax.random.fold_in`, for a Threefry key."""
    return _wrap(*threefry(words(key), (jnp.uint32(0), jnp.asarray(data).astype(jnp.uint32))))


class Stream(enum.IntEnum):
    """The uses of a user's key, other than filtering, that must be independent of one another.

    A filter folds in the times from 0 up, and so do a user's own `split` and `fold_in`. These are
    folded in from the top down.
    """

    SMOOTH = 1
    FORECAST = 2
    PREDICTIVE_CHECK = 3
    SIMULATE = 4
    TWIST = 5
    PILOT = 6


def stream(key: Key, use: Stream) -> Key:
    """The key for one `use` of the user's `key`."""
    # JAX's own cipher is not fused with what follows. XLA can take minutes to compile a long chain
    # of ours on single numbers.
    return jax.random.fold_in(_wrap(*words(key)), np.uint32(2**32 - use))


def split(key: Key, count: int = 2) -> Key:
    return fold_in(key, jnp.arange(count, dtype=jnp.uint32))


def particle_keys(key: Key, count: int) -> Key:
    """`count` consecutive keys, at no cost. `key` must come from `split` or `fold_in`.

    Threefry gives independent streams for any distinct keys, so they need no hashing.
    """
    return nth_key(key, jnp.arange(count, dtype=jnp.uint32))


def nth_key(key: Key, n: ArrayLike) -> Key:
    """Those of `particle_keys` with the numbers `n`."""
    first, second = words(key)
    return _wrap(first, second + jnp.asarray(n).astype(jnp.uint32))


def part_key(key: Key, part: int) -> Key:
    """The key of one of a draw's independent parts, at no cost. Calls must not be nested."""
    first, second = words(key)
    return _wrap(first + np.uint32(part * _GOLDEN_RATIO % 2**32), second)


def blocks(key: Key, shape: tuple[int, ...], stream: Index = 0) -> Words:
    """Two uint32 arrays of `shape`. Each integer `stream` from 0 gives fresh ones."""
    positions = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    # A first counter word of zero belongs to `fold_in`.
    return threefry(words(key), (jnp.asarray(stream).astype(jnp.uint32) + 1, positions))


def uniform_pair(
    key: Key, shape: tuple[int, ...], dtype: DTypeLike, stream: Index = 0
) -> tuple[Elements, Elements]:
    """Two arrays, uniform strictly inside (0, 1). Each integer `stream` gives fresh ones."""
    if np.dtype(dtype) == np.float64:
        first, second = (_unit64(blocks(key, shape, 2 * stream + half)) for half in (0, 1))
        return first, second
    first, second = blocks(key, shape, stream)
    return _unit32(first).astype(dtype), _unit32(second).astype(dtype)


def _unit32(word: UInt32[Array, "..."]) -> Float[Array, "..."]:
    # 31 bits rather than 23: small values keep their resolution, and with it the far tails.
    value = ((word >> np.uint32(1)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    return jnp.minimum(value, 1 - 2.0**-24)


def _unit64(pair: Words) -> Float[Array, "..."]:
    high, low = pair[0].astype(jnp.float64), (pair[1] >> np.uint32(12)).astype(jnp.float64)
    return high * 2.0**-32 + (low + 0.5) * 2.0**-52


def _from_pairs(pair: tuple[Array, Array], shape: tuple[int, ...]) -> Float[Array, "..."]:
    size = math.prod(shape)
    return (pair[0] if size == 1 else jnp.concatenate(pair)[:size]).reshape(shape)


def _half(shape: tuple[int, ...]) -> tuple[int, ...]:
    size = math.prod(shape)
    return () if size == 1 else ((size + 1) // 2,)


def uniform(
    key: Key, shape: tuple[int, ...] = (), dtype: DTypeLike | None = None
) -> Float[Array, "..."]:
    """Uniform draws strictly inside (0, 1)."""
    return _from_pairs(uniform_pair(key, _half(shape), dtype or default_float()), shape)


def normal(
    key: Key, shape: tuple[int, ...] = (), dtype: DTypeLike | None = None
) -> Float[Array, "..."]:
    """Standard normal draws, by the method of Box and Muller."""
    dtype = np.dtype(dtype or default_float())
    wide = np.dtype(np.float64 if dtype == np.float64 else np.float32)
    size = math.prod(shape)
    draws = _normal_rows(size, wide)(*(word if size == 1 else word[None] for word in words(key)))
    return draws.reshape(shape).astype(dtype)


def _normal_pair(
    key: Words, positions: UInt32[Array, "..."], dtype: np.dtype
) -> tuple[Elements, Elements]:
    if dtype == np.float64:
        u, v = (_unit64(threefry(key, (jnp.uint32(half), positions))) for half in (1, 2))
    else:
        u, v = map(_unit32, threefry(key, (jnp.uint32(1), positions)))
    radius = jnp.sqrt(-2 * jnp.log(u))
    # The angle covers half a turn twice over; the half it falls in gives the cosine its sign.
    upper = v >= 0.5
    sine, cosine = _sin_cos(2 * math.pi * (v - jnp.where(upper, 0.75, 0.25).astype(dtype)))
    return radius * sine, radius * jnp.where(upper, cosine, -cosine)


@functools.cache
def _normal_rows(size: int, dtype: np.dtype) -> Callable[..., Array]:
    """A function from the words of n keys to draws (n, size). `vmap` makes n larger."""
    pairs = (size + 1) // 2

    # It must capture no array, or it fails inside a `cond` under `vmap`.
    @jax.custom_batching.custom_vmap
    def draw(first: UInt32[Array, "..."], second: UInt32[Array, "..."]) -> Float[Array, "..."]:
        if size == 1:
            return stored(_normal_pair((first, second), jnp.uint32(0), dtype)[0])[..., None]
        # A fused loop has one output, so a pair is one complex number. The long axis goes last.
        across = 0 if pairs < min(len(first), 64) else 1
        key = jnp.expand_dims(first, across), jnp.expand_dims(second, across)
        positions = jnp.expand_dims(jnp.arange(pairs, dtype=jnp.uint32), 1 - across)
        both = jax.lax.complex(*_normal_pair(key, positions, dtype))
        both = stored(both.ravel()).reshape(both.shape)
        both = (both if across else both.T)[:, None, :]
        is_first = (jnp.arange(2) == 0)[None, :, None]
        return jnp.where(is_first, both.real, both.imag).reshape(len(first), 2 * pairs)[:, :size]

    @draw.def_vmap
    def draw_batch(
        count: int, batched: Sequence[bool], *key: UInt32[Array, "..."]
    ) -> tuple[Array, bool]:
        shape = (count, *key[0].shape[batched[0] :])
        key = tuple(jnp.broadcast_to(word, shape) for word in key)
        if size == 1:
            return draw(*key), True
        # The cipher would not vectorise with the index arithmetic of a flattened table.
        flat = (word.ravel() if shape[-1] == 1 else stored(word.ravel()) for word in key)
        return draw(*flat).reshape(*shape, size), True

    return draw


def _sin_cos(angle: Elements) -> tuple[Elements, Elements]:
    """Taylor series, exact to rounding on [-π/2, π/2]. XLA's own are scalar calls on a CPU."""
    square = angle * angle
    sine = cosine = jnp.zeros_like(angle)
    for k in reversed(range(11 if angle.dtype == np.float64 else 7)):
        sine = sine * square + (-1) ** k / math.factorial(2 * k + 1)
        cosine = cosine * square + (-1) ** k / math.factorial(2 * k)
    return sine * angle, cosine
