"""Rewords what goes wrong inside a user's function."""

from collections.abc import Callable
from typing import Any

import jax

from smcjax._derivatives import GradientError
from smcjax._trees import describe
from smcjax.dist._base import Distribution
from smcjax.dist._compose import NotADistribution, as_distribution

_CONTROL_FLOW = (
    "uses a traced value as a Python value, for example in `if`, `float()` or `math.exp`. "
    "Use jnp.where or jax.lax.cond to branch, and jax.numpy for arithmetic."
)
_MENDS = {
    jax.errors.TracerArrayConversionError: (
        "passes a traced value to NumPy or SciPy, or indexes a NumPy array with one. Use jax.numpy "
        "(jnp.exp for np.exp, and jnp.asarray(table)[x])."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a traced value as a Python integer, for example to index a list or in range(). Use "
        "jnp.asarray(table)[x], or jax.lax.fori_loop."
    ),
    jax.errors.ConcretizationTypeError: _CONTROL_FLOW,
}


def call_user(name: str, function: Callable[..., Any], params: Any, *arguments: Any) -> Any:
    """`function(params, *arguments)`, whose errors name it. The last argument is a `Context`."""
    try:
        return function(params, *arguments)
    except GradientError:
        raise
    except tuple(_MENDS) as error:
        mend = next(text for kind, text in _MENDS.items() if isinstance(error, kind))
        raise TypeError(f"{name} {mend}") from error
    except (KeyError, IndexError, AttributeError, TypeError, ValueError) as error:
        raise _reworded(name, error, params, arguments) from error


def _reworded(name: str, error: Exception, params: Any, arguments: tuple[Any, ...]) -> Exception:
    try:
        given = [f"p = {describe(params)[:300]}"]
        given += [f"x = {describe(x)[:300]}" for x in arguments[:-1][:1]]
    except TypeError:
        given = [f"p = a {type(params).__name__}"]
    cause = f"looked up {error}, which is not there" if isinstance(error, KeyError) else None
    message = f"{name} {cause or f'failed: {str(error).rstrip(chr(46))}'}."
    message += f" It was called for one particle, with {' and '.join(given)}."
    if "NoneType" in str(error) and getattr(arguments[-1], "inputs", 0) is None:
        message += " ctx.inputs is None: if the model reads it, pass inputs=."
    kinds = (KeyError, IndexError, AttributeError, TypeError, ValueError)
    return next(kind for kind in kinds if isinstance(error, kind))(message)


def user_distribution(name: str, function: Callable[..., Any], *arguments: Any) -> Distribution:
    """The distribution that a user's `function` returns."""
    result = call_user(name, function, *arguments)
    try:
        return as_distribution(result)
    except NotADistribution as error:
        raise TypeError(
            f"{name} must return a distribution, or a dict or tuple of them, but it returned "
            f"{error}. Use dist.Normal(mean, scale) or the like; for a value without noise, "
            "dist.Deterministic(value); for your own sampler, dist.Simulator(lambda key: ...)."
        ) from None
