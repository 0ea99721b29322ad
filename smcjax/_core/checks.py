"""Checks of the plain arguments that many public functions share."""

import difflib
import numbers
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from smcjax._core.types import Data

# A message lists at most this many names.
_MOST_LISTED = 10
# A message shows at most this many characters of a name.
_LONGEST_NAME = 40


def listed(names: Iterable[object], near: object = None) -> str:
    """The first few of `names`, for a message. Those that resemble `near` are never left out."""
    names = list(names)
    shown = names
    if len(names) > _MOST_LISTED:
        close = [] if near is None else difflib.get_close_matches(str(near), list(map(str, names)))
        shown = sorted(names, key=lambda name: str(name) not in close)[:_MOST_LISTED]
    texts = (
        text if len(text) <= _LONGEST_NAME else text[:_LONGEST_NAME] + "…"
        for text in map(repr, shown)
    )
    return ", ".join(texts) + f" and {len(names) - len(shown):,} more" * (len(shown) < len(names))


def whole_number(name: str, value: object, least: int = 1) -> int:
    """`value` as a Python int, which must be at least `least`."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} sets the size of arrays, so it cannot be traced. Pass a Python integer, and "
            "mark it as static under jax.jit."
        )
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but it is {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but it is {value}.")
    return int(value)


def fraction(name: str, value: Data) -> float:
    """`value` as a Python float, which must lie in [0, 1]."""
    try:
        number = float(value)
    except TypeError as error:
        raise TypeError(f"{name} must be a plain number from 0 to 1, not {value!r}.") from error
    if not 0 <= number <= 1:
        raise ValueError(f"{name} must be from 0 to 1, but it is {value}.")
    return number


def is_key(value: object) -> bool:
    """Whether `value` is one JAX key, typed or legacy."""
    dtype, shape = getattr(value, "dtype", None), getattr(value, "shape", None)
    if dtype is None or not isinstance(value, jax.Array | np.ndarray):
        return False
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return shape == ()
    return dtype == np.uint32 and shape in ((2,), (4,))


def check_key(key: object, call: str) -> None:
    """Raises unless `key` is one JAX key. `call` shows the right order of the arguments."""
    if is_key(key):
        return
    if isinstance(key, numbers.Integral):
        raise TypeError(f"key must be a JAX key, not a seed. Pass jax.random.key({key}).")
    if isinstance(key, jax.Array) and key.ndim and key.size and is_key(key[0]):
        raise TypeError(f"key holds {len(key)} keys. Pass one, or use jax.vmap to run many.")
    raise TypeError(
        f"The first argument must be a key such as jax.random.key(0), but it is a "
        f"{type(key).__name__}. The order is {call}."
    )


def in_smcjax(code: object) -> bool:
    """Whether a class or a function is this package's, and not a user's."""
    return str(getattr(code, "__module__", "")).partition(".")[0] == "smcjax"
