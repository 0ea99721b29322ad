"""The derivative rule around a whole run of a particle filter.

The value is computed without any of the estimator's work. Under differentiation the run is traced
again with the estimator, forwards for a few parameters (which stores nothing) and by ordinary
autodiff for many.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr

from smcjax._core.context import precise_products
from smcjax._core.jit import partition
from smcjax._core.memory import keeping_states
from smcjax._core.trees import PyTree, evaluated, index, is_float
from smcjax._core.types import Flag
from smcjax._core.warnings import warn
from smcjax._numerics.dependence import arguments_read
from smcjax._numerics.derivatives import any_in_batch, may_have_derivatives, refusing_with_nan
from smcjax.gradients._base import Estimator, for_curvature
from smcjax.gradients._pathwise import Pathwise

# Up to this many differentiated numbers, scores are carried forwards.
MOST_FORWARD = 32

# A run's outputs, and whether a draw was singular, or None if none can be.
_Flagged: TypeAlias = tuple[PyTree, Flag | None]
# (estimator or None, the differentiated arrays) -> its outputs
_Run: TypeAlias = Callable[[Estimator | None, Sequence[Array]], _Flagged]


def with_gradient(
    run: Callable[..., _Flagged],
    estimator: Estimator,
    operands: PyTree,
    unguided: Callable[..., PyTree] | None = None,
) -> PyTree:
    """The outputs of `run(None, *operands)`, with the derivatives of `run(estimator, ...)`.

    `unguided(*operands)` is the run without the user's proposal, if `estimator` cannot train it.
    """
    arrays, skeleton = partition(operands)

    def of_arrays(estimator: Estimator | None, arrays: Sequence[Array]) -> _Flagged:
        # A derivative is traced when the caller asks for it, outside the task's own settings.
        with precise_products():
            outputs, singular = run(estimator, *skeleton.fill(arrays))
        return outputs, None if singular is None else singular.any()

    plain, shapes = jax.make_jaxpr(lambda a: of_arrays(None, a)[0], return_shape=True)(arrays)
    if may_have_derivatives(plain.consts):
        # The model closes over traced values, whose derivatives a custom rule would not see.
        return with_fallback(lambda estimator: of_arrays(estimator, arrays), estimator)

    @jax.custom_jvp
    def value(*arrays: Array) -> PyTree:
        leaves = evaluated(plain.jaxpr, plain.consts, *arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def value_jvp(arrays: Sequence[Array], tangents: Sequence[PyTree]) -> tuple[PyTree, PyTree]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        if unguided is not None:
            _warn_of_proposal_parameters(unguided, skeleton.fill(arrays), plain.jaxpr, moving)
        few = sum(arrays[i].size for i in moving) <= MOST_FORWARD
        rule = _by_jacobian if few else _by_autodiff
        return rule(of_arrays, estimator, list(arrays), moving, [tangents[i] for i in moving])

    value.defjvp(value_jvp, symbolic_zeros=True)
    return value(*arrays)


def _warn_of_proposal_parameters(
    unguided: Callable[..., PyTree], operands: PyTree, guided: Jaxpr, moving: Sequence[int]
) -> None:
    """Warns if a differentiated array matters to a run only through the user's proposal.

    Args:
        unguided: The run without that proposal, as a function of `*operands`.
        operands: Its arguments.
        guided: The jaxpr of the run with it, as a function of their arrays.
        moving: The positions of the differentiated ones among those arrays.
    """
    arrays, skeleton = partition(operands)
    try:
        without = jax.make_jaxpr(lambda arrays: unguided(*skeleton.fill(arrays)))(arrays).jaxpr
    except TypeError:
        # A transition that cannot be drawn from has no run without a proposal to compare with.
        return
    only = (arguments_read(guided) - arguments_read(without)).intersection(moving)
    if not only:
        return
    paths = [path for path, leaf in jax.tree.leaves_with_path(operands) if partition(leaf)[0]]
    names = ["params" + jax.tree_util.keystr(paths[place][1:]) for place in sorted(only)]
    shown = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
    warn(
        f"Only the proposal reads {shown}, and this gradient estimator gives a proposal no "
        "gradient: the likelihood does not depend on it. To train a proposal, pass "
        "gradient=smcjax.gradients.Pathwise(0.0) to ParticleFilter. To hold it as it is, leave it "
        "out of what you differentiate."
    )


def with_fallback(compute: Callable[[Estimator], Any], estimator: Estimator) -> PyTree:
    """The results of `compute(estimator)`, or of `Pathwise` if a draw turned out singular."""
    results, singular = compute(estimator)
    if singular is None:
        return results

    def mended() -> PyTree:
        with refusing_with_nan():
            other, _ = compute(Pathwise())
        # Only floats have derivatives to mend. Under `vmap` a choice would give a count that all
        # runs share a batch axis, which it lacks without derivatives, and JAX needs both alike.
        return jax.tree.map(
            lambda a, b: jnp.where(singular, a, b) if is_float(b) else b, other, results
        )

    return jax.lax.cond(any_in_batch(singular), mended, lambda: results)


def _substitute(arrays: Sequence[Array], places: list[int], values: Sequence[Array]) -> list[Array]:
    replaced = dict(zip(places, values, strict=True))
    return [replaced.get(place, array) for place, array in enumerate(arrays)]


def _by_autodiff(
    run: _Run,
    estimator: Estimator,
    arrays: Sequence[Array],
    moving: list[int],
    tangents: Sequence[Array],
) -> tuple[PyTree, PyTree]:
    def outputs(*values: Array) -> PyTree:
        def compute(chosen: Estimator) -> _Flagged:
            def of_values(*values: Array) -> _Flagged:
                # A caller's `vmap` would batch any `cond` after it is differentiated, which JAX
                # cannot then transpose. A batch of one turns them into selects beforehand.
                one = [jnp.expand_dims(a, 0) for a in _substitute(arrays, moving, values)]
                return index(jax.vmap(lambda arrays: run(chosen, arrays))(one), 0)

            # The fallback stores nothing until it is needed.
            return (of_values if chosen is estimator else jax.checkpoint(of_values))(*values)

        return with_fallback(compute, estimator)

    with keeping_states():
        return jax.jvp(outputs, [arrays[i] for i in moving], tangents)


def _by_jacobian(
    run: _Run,
    estimator: Estimator,
    arrays: Sequence[Array],
    moving: list[int],
    tangents: Sequence[Array],
) -> tuple[PyTree, PyTree]:
    def linearize(estimator: Estimator, *arrays: Array) -> tuple[PyTree, PyTree]:
        return with_fallback(lambda e: _jacobian(run, e, list(arrays), moving), estimator)

    @jax.custom_jvp
    def linearized(*arrays: Array) -> tuple[PyTree, PyTree]:
        return linearize(estimator, *arrays)

    def curvature(arrays: Sequence[Array], tangents: Sequence[PyTree]) -> tuple[PyTree, PyTree]:
        places = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def of_values(*values: Array) -> tuple[PyTree, PyTree]:
            return linearize(for_curvature(estimator), *_substitute(arrays, places, values))

        first, second = jax.jvp(
            of_values, [arrays[i] for i in places], [tangents[i] for i in places]
        )
        return first if for_curvature(estimator) == estimator else linearized(*arrays), second

    linearized.defjvp(curvature, symbolic_zeros=True)
    # The rule also keeps `jax.grad` from hoisting constants the size of a cloud out of the scan.
    outputs, jacobian = linearized(*arrays)
    direction = jnp.concatenate([tangent.ravel() for tangent in tangents])
    leaves, structure = jax.tree.flatten(outputs)

    def along(leaf: Array, rows: Array | None) -> Array | np.ndarray:
        if rows is None:
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.tensordot(direction.astype(rows.dtype), rows, 1, precision="highest")

    return outputs, jax.tree.unflatten(structure, list(map(along, leaves, jacobian)))


def _jacobian(
    run: _Run, estimator: Estimator, arrays: Sequence[Array], moving: list[int]
) -> _Flagged:
    """The outputs, and for each leaf its derivatives (P, ...) or None; then the singular flag."""
    values = [arrays[i] for i in moving]
    sizes = [value.size for value in values]
    parts = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
    basis = [
        jnp.asarray(part.reshape(len(part), *value.shape), value.dtype)
        for part, value in zip(parts, values, strict=True)
    ]

    def along(direction: list[Array]) -> _Flagged:
        outputs, tangents, singular = jax.jvp(
            lambda *values: run(estimator, _substitute(arrays, moving, values)),
            values,
            direction,
            has_aux=True,
        )
        rows = [None if t.dtype == jax.dtypes.float0 else t for t in jax.tree.leaves(tangents)]
        return (outputs, rows), singular

    return jax.vmap(along, out_axes=((None, 0), None))(basis)
