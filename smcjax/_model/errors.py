"""Rewords what goes wrong inside a user's function."""

from collections.abc import Callable

import jax

from smcjax._core.context import precise_products
from smcjax._core.jit import is_module
from smcjax._core.trees import describe, is_traced
from smcjax._core.types import Params, PyTree
from smcjax._numerics.derivatives import GradientError
from smcjax.dist._base import Distribution
from smcjax.dist._compose import NotADistribution, as_distribution, in_any_mode
from smcjax.dist._steps import check_steps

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
# What a mistake in a user's function raises while it is traced.
USER_ERRORS = (KeyError, IndexError, AttributeError, TypeError, ValueError)
# A message shows at most this many characters of an argument.
_MOST_CHARACTERS = 300
# A message shows at most this many of a module's fields.
_MOST_FIELDS = 5


def call_user(
    name: str, function: Callable[..., PyTree], params: Params, *arguments: PyTree
) -> PyTree:
    """`function(params, *arguments)`, whose errors name it. The last argument is a `Context`."""
    try:
        with precise_products():
            return function(params, *arguments)
    except GradientError:
        raise
    except tuple(_MENDS) as error:
        mend = next(text for kind, text in _MENDS.items() if isinstance(error, kind))
        raise TypeError(f"{name} {mend}{_module_advice(params)}") from error
    except USER_ERRORS as error:
        raise _reworded(name, error, params, arguments) from error


def _module_advice(params: Params) -> str:
    """Names the fields of Equinox modules that may have been plain numbers before tracing."""
    fields = [
        "params" + jax.tree_util.keystr(path + inner)
        for path, node in jax.tree.leaves_with_path(params, is_module)
        if is_module(node)
        for inner, leaf in jax.tree.leaves_with_path(node)
        if is_traced(leaf) and not leaf.ndim
    ]
    if not fields:
        return ""
    return (
        f" A module's numbers are traced too ({', '.join(fields[:_MOST_FIELDS])}): if one is a "
        "setting, declare it with equinox.field(static=True)."
    )


def _reworded(
    name: str, error: Exception, params: Params, arguments: tuple[PyTree, ...]
) -> Exception:
    try:
        given = [f"p = {describe(params)[:_MOST_CHARACTERS]}"]
        given += [f"x = {describe(x)[:_MOST_CHARACTERS]}" for x in arguments[:-1][:1]]
    except TypeError:
        given = [f"p = a {type(params).__name__}"]
    cause = f"looked up {error}, which is not there" if isinstance(error, KeyError) else None
    message = f"{name} {cause or f'failed: {str(error).rstrip(chr(46))}'}."
    message += f" It was called for one particle, with {' and '.join(given)}."
    if "NoneType" in str(error) and getattr(arguments[-1], "inputs", 0) is None:
        message += " ctx.inputs is None: if the model reads it, pass inputs=."
    return next(kind for kind in USER_ERRORS if isinstance(error, kind))(message)


def user_distribution(
    name: str, function: Callable[..., PyTree], *arguments: PyTree
) -> Distribution:
    """The distribution that a user's `function` returns."""

    def make() -> Distribution:
        result = call_user(name, function, *arguments)
        try:
            return as_distribution(result)
        except NotADistribution as error:
            raise TypeError(
                f"{name} must return a distribution, or a dict or tuple of them, but it returned "
                f"{error}. Use dist.Normal(mean, scale) or the like; for a value without noise, "
                "dist.Deterministic(value); for your own sampler, dist.Simulator(lambda key: ...)."
            ) from None

    params, ctx = arguments[0], arguments[-1]
    distribution = in_any_mode(make, params, ctx) if is_traced(arguments) else make()
    call_user(name, lambda *_: check_steps(distribution), *arguments)
    return distribution
