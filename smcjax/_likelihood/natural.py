"""From the free vector to the user's parameters: estimates, standard errors and their names."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from smcjax._core.jit import brief_jit, partition
from smcjax._core.records import columns, dataframe
from smcjax._core.trees import default_float
from smcjax._core.types import Params, PyTree
from smcjax._likelihood.columns import Columns
from smcjax._likelihood.covariance import PanelCovariance
from smcjax._model.constraints import is_elementwise, what_varies
from smcjax._model.transform import Free, ParameterTransform
from smcjax._optimize.arrow import Axes
from smcjax._optimize.evaluation import Mask, Matrix, Vector, as_point

# Up to this many free numbers, a fit holds (P, P) matrices, and so gives standard errors.
MOST_PARAMETERS = 500
# The most rows of a printed table.
_MOST_ROWS = 40


def is_real(leaf: object) -> bool:
    if not isinstance(leaf, Array | np.ndarray | np.generic | float | int):
        return False
    return bool(jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.number))


def element_table(tree: PyTree, root: str = "params") -> dict[str, float]:
    """Each number in `tree`, by its name in a table. An array that has none is called `root`."""
    numbers = jax.tree.map(lambda leaf: leaf if is_real(leaf) else None, tree)
    table = columns("", numbers, leading_axes=0)
    return {name if name[:1] not in "[" else root + name: float(v) for name, v in table.items()}


@brief_jit
def _natural(
    transform: ParameterTransform, free: ArrayLike, few: bool
) -> tuple[list[Array], list[Array]]:
    """The estimated leaves, and for `few` parameters their derivatives."""

    def leaves(free: Any) -> list[Array]:
        return transform.estimated(transform.from_free(free))

    return leaves(free), jax.jacfwd(leaves)(free) if few else []


def _at(transform: ParameterTransform, free: Vector) -> tuple[list[Array], list[Array]]:
    """`_natural` of the widened transform, for the leaves that `transform` estimates."""
    wide, places = transform.widened
    vector = np.zeros(wide.size, default_float())
    vector[places] = free
    own = {slot.leaf for slot in transform.slots}
    leaves, derivatives = (
        [part for part, slot in zip(parts, wide.slots, strict=False) if slot.leaf in own]
        for parts in _natural(wide, vector, transform.size <= MOST_PARAMETERS)
    )
    return leaves, derivatives


@brief_jit
def with_slopes(
    transform: ParameterTransform, free: Any, columns: Any, *, width: int
) -> tuple[list[Array], list[Array]]:
    """The estimated leaves, and their derivatives in each of `width` columns. See `Columns`."""

    def leaves(offset: Array) -> list[Array]:
        return transform.estimated(transform.from_free(free + offset[columns]))

    return leaves(origin := jnp.zeros(width, free.dtype)), jax.jacfwd(leaves)(origin)


@brief_jit
def _to_free(transform: ParameterTransform) -> Free:
    return transform.to_free(transform.params)


def start_of(transform: ParameterTransform) -> Vector:
    """The free vector of the start."""
    wide, places = transform.widened
    return np.asarray(_to_free(wide), np.float64)[places]


def leaves_at(transform: ParameterTransform, free: Vector) -> list[Array]:
    """The estimated leaves, in the user's units."""
    return _at(transform, free)[0]


def started_at(transform: ParameterTransform, free: Vector) -> ParameterTransform:
    """`transform`, with `free` as its start."""
    return transform._replace(params=transform.with_leaves(leaves_at(transform, free)))


def element_names(transform: ParameterTransform) -> tuple[list[str], Bool[np.ndarray, " elements"]]:
    """The name of each element of the estimated leaves, and which of them are not fixed."""
    own = transform.estimated(transform.params)
    moves = _touched(transform, np.ones(transform.size, bool))
    return list(element_table(transform.with_leaves(own, lambda _: None))), moves


def on_device(value: object) -> Array:
    """A JAX array of floats, made without compiling anything."""
    return jax.device_put(np.asarray(value, default_float()))


class Estimates(NamedTuple):
    """The fields that the results of the point estimators share."""

    params: Params
    standard_errors: Params
    covariance: Float[Array, "K K"] | None
    names: tuple[str, ...]


def estimates(transform: ParameterTransform, free: Vector, covariance: Matrix | None) -> Estimates:
    """The delta method, for a free vector and its covariance (NaN where there is none)."""
    leaves, derivatives = _at(transform, free)
    names, moves = element_names(transform)
    errors, whole = np.where(moves, np.nan, 0), None
    if derivatives:
        if covariance is None:
            covariance = np.full((transform.size,) * 2, np.nan)
        rows = [np.asarray(d).reshape(-1, d.shape[-1]) for d in derivatives]
        jacobian = np.concatenate(rows)[:, transform.widened[1]]
        unknown = _touched(transform, np.isnan(np.diag(covariance)))
        whole = jacobian @ np.nan_to_num(covariance) @ jacobian.T
        whole[unknown] = whole[:, unknown] = np.nan
        errors = np.sqrt(np.diag(whole).clip(0))
    matrix = None if whole is None else on_device(whole[np.ix_(moves, moves)])
    return _tabled(transform, leaves, errors, matrix, names, moves)


def panel_estimates(
    transform: ParameterTransform,
    free: Vector,
    layout: Columns,
    axes: Axes | None,
    unknown: Bool[np.ndarray, "S Q"],
) -> Estimates:
    """`estimates`, for the `axes` of a panel's Hessian. The `unknown` have no standard error."""
    (count, width), (names, moves) = unknown.shape, element_names(transform)
    leaves, slopes = with_slopes(transform, as_point(free), layout.of, width=width)
    basis = np.full((count, width, width), np.nan) if axes is None else axes.basis
    # Every row of the basis serves a shared leaf, whose slopes in the other columns are zero.
    owners = np.concatenate(
        [
            np.arange(leaf.size) * count // leaf.size * (layout.of[slot.start] >= layout.shared)
            for slot, leaf in zip(transform.slots, leaves, strict=True)
        ]
    )
    jacobian = np.concatenate([np.asarray(slope).reshape(-1, width) for slope in slopes])
    roots = np.einsum("ki,kij->kj", jacobian, basis[owners])
    roots[_touched(transform, np.isin(np.arange(len(free)), layout.places[unknown]))] = np.nan
    errors = np.where(moves, np.linalg.norm(roots, axis=1), 0)
    numbers = jax.device_put((owners[moves].astype(np.int32), np.int32(layout.shared)))
    covariance: Any = PanelCovariance(on_device(roots[moves]), *numbers)
    covariance = on_device(covariance) if transform.size <= MOST_PARAMETERS else covariance
    return _tabled(transform, leaves, errors, covariance, names, moves)


def _tabled(
    transform: ParameterTransform,
    leaves: list[Array],
    errors: np.ndarray,
    covariance: Any,
    names: list[str],
    moves: Bool[np.ndarray, " elements"],
) -> Estimates:
    parts = np.split(errors, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [on_device(part.reshape(leaf.shape)) for part, leaf in zip(parts, leaves, strict=True)]
    return Estimates(
        transform.with_leaves(leaves),
        _with_zeros(transform, shaped),
        covariance,
        tuple(name for name, flag in zip(names, moves, strict=True) if flag),
    )


def _with_zeros(transform: ParameterTransform, errors: list[Array]) -> PyTree:
    """Standard errors shaped like `params`, with zero for the numbers that are not estimated."""
    tree = transform.with_leaves(
        errors, lambda a: on_device(np.zeros(np.shape(a))) if is_real(a) else a
    )
    # An Equinox module's plain integer is no array in `params`, so it must be none here.
    leaves, structure = jax.tree.flatten(tree)
    statics = partition(transform.params)[1].others
    pairs = zip(leaves, statics, strict=True)
    return jax.tree.unflatten(structure, [0 if type(s) is int else leaf for leaf, s in pairs])


def names_of(transform: ParameterTransform, coordinates: Mask) -> list[str]:
    """The names of the elements that the marked coordinates of the free vector stand for."""
    flags = _touched(transform, coordinates)
    return [name for name, flag in zip(element_names(transform)[0], flags, strict=True) if flag]


def _touched(transform: ParameterTransform, coordinates: Mask) -> Bool[np.ndarray, " elements"]:
    leaves, flags = jax.tree.leaves(transform.params), []
    for slot in transform.slots:
        own = coordinates[slot.span]
        size = np.size(leaves[slot.leaf])
        if is_elementwise(slot.constraint):
            flags.append(np.isin(np.arange(size), slot.moving[own]))
        else:
            # The last free axis makes up one simplex or one matrix.
            marked = np.isin(np.arange(np.prod(slot.free_shape)), slot.moving[own])
            groups = marked.reshape(-1, slot.free_shape[-1]).any(1)
            varies = np.ravel(what_varies(slot.constraint)[1])
            flags.append(np.repeat(groups, size // groups.size) & varies)
    return np.concatenate(flags)


def estimate_rows(
    params: Params,
    errors: PyTree,
    names: tuple[str, ...] | None = None,
    provisional: bool = False,
    intervals: Mapping[str, tuple[float, float]] | None = None,
    root: str = "params",
) -> list[tuple[str, ...]]:
    """The printed table of estimates. Those that are not among the `names` were fixed."""
    headings = "estimate", "provisional " * provisional + "standard error"
    rows: list[tuple[str, ...]] = [("", *headings, *["95% interval"] * bool(intervals))]
    values, spreads = element_table(params, root), element_table(errors, root)
    estimated = set(values if names is None else names)
    for name in list(values)[:_MOST_ROWS]:
        shown = "none" if np.isnan(spreads[name]) else f"{spreads[name]:.3g}"
        rows.append((name, f"{values[name]:.6g}", shown if name in estimated else "fixed"))
        if intervals and name in intervals:
            # The ends need the digits that tell them from the estimate.
            digits = 3 + int(np.log10(max(abs(values[name]) / spreads[name], 1)))
            rows[-1] += (" to ".join(f"{float(f'{e:.{digits}g}'):.9g}" for e in intervals[name]),)
    return rows + [(f"and {len(values) - _MOST_ROWS} more",)] * (len(values) > _MOST_ROWS)


def estimate_frame(
    params: Params,
    errors: PyTree,
    intervals: Mapping[str, tuple[float, float]] | None = None,
    root: str = "params",
) -> Any:
    """That table as a pandas DataFrame."""
    values, spreads = element_table(params, root), element_table(errors, root)
    table: dict[str, Any] = {"estimate": [*values.values()], "standard_error": [*spreads.values()]}
    if intervals is not None:
        ends = [intervals.get(name, (np.nan, np.nan)) for name in values]
        table["lower"], table["upper"] = np.transpose(ends)
    return dataframe(table, list(values))


def stacked_params(transform: ParameterTransform, points: Iterable[Vector]) -> PyTree:
    """The parameters at each of `points`, on a leading axis. A fixed leaf is None."""
    rows = [leaves_at(transform, point) for point in points]
    stacked = [on_device(np.stack(column)) for column in zip(*rows, strict=True)]
    return transform.with_leaves(stacked, lambda _: None)
