"""The normal approximation to the distribution of a fit's estimates."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._core.jit import brief_jit
from smcjax._core.records import Record
from smcjax._core.trees import as_float, default_float
from smcjax._core.types import DataFrame, Params, PyTree
from smcjax._likelihood.covariance import PanelCovariance, sparse_root
from smcjax._likelihood.natural import (
    element_table,
    estimate_frame,
    estimate_rows,
    is_real,
    on_device,
)
from smcjax._likelihood.varying import Varying
from smcjax._model.constraints import (
    Constraint,
    constrain,
    count_free,
    is_elementwise,
    narrowed,
    range_of,
    unconstrain,
)

NORMAL_975 = 1.959964
# The most derivatives that are held at once.
_MOST_SLOPES = 2**22


class Derived(Record):
    """What `FitResult.derive` found. It prints as a table.

    Attributes:
        value: The function's result at the estimates.
        standard_error: Shaped like it. NaN where it rests on an estimate that has none.
    """

    value: PyTree
    standard_error: PyTree

    def _rows(self) -> list[tuple[str, ...]]:
        try:
            return estimate_rows(self.value, self.standard_error, root="value")
        except TypeError:  # Under a JAX transformation there are no numbers to show.
            return super()._rows()

    def to_dataframe(self) -> DataFrame:
        """A pandas DataFrame with the `estimate` and `standard_error` of each element."""
        return estimate_frame(self.value, self.standard_error, root="value")


class _Leaf(NamedTuple):
    """A leaf of the parameters, whose elements that `move` lie in this `span` of the estimates."""

    place: int
    value: np.ndarray
    moves: np.ndarray
    constraint: Constraint
    span: slice

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """Its part of `rows` (M, K), shaped like M copies of it, with zeros for what is held."""
        whole = np.zeros((len(rows), *self.value.shape), default_float())
        whole[:, self.moves] = rows[:, self.span].reshape(whole[:, self.moves].shape)
        return whole


class Approximation:
    """That of the K elements of `params` with these `names`. `constraints` go by leaf number."""

    def __init__(
        self,
        params: Params,
        names: tuple[str, ...],
        covariance: Any,
        constraints: tuple[tuple[int, Constraint], ...],
    ) -> None:
        self._params, self._covariance, self._size = params, covariance, len(names)
        estimated, rules = set(names), dict(constraints)
        flags = np.array([name in estimated for name in element_table(params)], bool)
        self._leaves, start = list[_Leaf](), 0
        for place, leaf in enumerate(jax.tree.leaves(params)):
            moves, flags = np.split(flags, [np.size(leaf) if is_real(leaf) else 0])
            if moves.any():
                value, span = np.asarray(leaf, default_float()), slice(start, start + moves.sum())
                rule = rules.get(place, Constraint())
                self._leaves.append(_Leaf(place, value, moves.reshape(value.shape), rule, span))
                start = span.stop

    @property
    def num_free(self) -> int:
        """The number of estimates, less those that follow from others."""
        return sum(count_free(leaf.constraint, leaf.moves) for leaf in self._leaves)

    @property
    def ranges(self) -> np.ndarray:
        """The estimates, and the lower and upper ends of their ranges, (3, K)."""
        parts = [
            np.stack([leaf.value, *range_of(leaf.constraint, leaf.value.shape)])[:, leaf.moves]
            for leaf in self._leaves
        ]
        return np.hstack([part.reshape(3, -1) for part in parts]).astype(float)

    def intervals(self, errors: np.ndarray) -> np.ndarray:
        """The ends (2, K) of 95% intervals that are symmetric on a log or a logit scale."""
        value, low, high = self.ranges
        with np.errstate(all="ignore"):
            # The reciprocals of the distances to the ends, which are zero for an infinite one.
            below, above = 1 / (value - low), 1 / (high - value)
            half = NORMAL_975 * errors * np.array([[-1], [1]])
            growth = np.expm1(np.minimum(half * (below + above), 700))
            bent = growth / (below + above + above * growth)
            return value + np.where(below + above > 0, bent, half)

    @functools.cached_property
    def _root(self) -> tuple[Any, np.ndarray]:
        """A matrix R with R Rᵀ the covariance, and the rows (K,) that are zero for lack of one."""
        if isinstance(self._covariance, PanelCovariance):
            return sparse_root(self._covariance)
        whole = np.full((self._size,) * 2, np.nan if self._covariance is None else 0.0)
        whole += 0 if self._covariance is None else np.asarray(self._covariance)
        scales = np.sqrt(np.diag(whole).clip(0))
        known = np.where(scales > 0, scales, np.inf)
        # The estimates may differ in size by far more than an eigenvalue's precision.
        values, vectors = np.linalg.eigh(np.nan_to_num(whole / np.outer(known, known)))
        return np.nan_to_num(scales)[:, None] * vectors * np.sqrt(values.clip(0)), np.isnan(scales)

    @property
    def is_known(self) -> bool:
        """Whether any estimate has a standard error."""
        return not self._root[1].all()

    def _with(self, values: list[Any]) -> Params:
        leaves, structure = jax.tree.flatten(self._params)
        for leaf, value in zip(self._leaves, values, strict=True):
            leaves[leaf.place] = value
        return jax.tree.unflatten(structure, leaves)

    def derive(self, function: Callable[[Params], PyTree]) -> Derived:
        """The delta method."""

        def floats(values: list[Array]) -> PyTree:
            return jax.tree.map(as_float, function(self._with(values)))

        at = [jnp.asarray(leaf.value) for leaf in self._leaves]
        try:
            value, linear = jax.linearize(floats, at)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "derive differentiates its function, so that must be written with jax.numpy, and "
                "not with numpy, math or float()."
            ) from error
        leaves, structure = jax.tree.flatten(value)
        if not leaves:
            raise TypeError(f"derive's function must return numbers, but it returned {value}.")
        (root, unknown), ends = self._root, np.cumsum([leaf.size for leaf in leaves])

        def slopes(rows: np.ndarray) -> np.ndarray:
            found = jax.vmap(linear)([leaf.spread(rows) for leaf in self._leaves])
            parts = [np.asarray(a, float).reshape(len(rows), -1) for a in jax.tree.leaves(found)]
            return np.hstack(parts)

        step, variance = max(_MOST_SLOPES // max(self._size, ends[-1]), 1), np.zeros(ends[-1])
        for start in range(0, root.shape[1], step):
            columns = root[:, start : start + step]
            columns = columns if isinstance(columns, np.ndarray) else columns.toarray()
            variance += np.sum(slopes(columns.T) ** 2, 0)
        # Slopes of no special size cannot cancel.
        probe = unknown * np.random.default_rng(0).uniform(1, 2, (1, self._size))
        errors = np.where(slopes(probe)[0] == 0, np.sqrt(variance), np.nan)
        parts = zip(np.split(errors, ends[:-1]), leaves, strict=True)
        shaped = [on_device(part.reshape(leaf.shape)) for part, leaf in parts]
        return Derived(value, jax.tree.unflatten(structure, shaped))

    def draws(self, rng: np.random.Generator, count: int) -> Varying:
        """Pairs of opposite draws, which are normal on the scales that are free of constraints."""
        root = self._root[0]
        half = (root @ rng.standard_normal((root.shape[1], count // 2))).T
        changes = np.stack([half, -half], 1).reshape(count, -1)
        leaves = [
            (narrowed(leaf.constraint, leaf.value), leaf.value, leaf.spread(changes))
            for leaf in self._leaves
        ]
        return Varying(self._with(_moved(leaves)), tuple(leaf.place for leaf in self._leaves))


@brief_jit
def _moved(leaves: list[tuple[Constraint, Any, Any]]) -> list[Array]:
    """Each value after each of its changes, made to first order on the free scale."""

    def moved(constraint: Constraint, value: Array, change: Array) -> Array:
        free, step = jax.jvp(functools.partial(unconstrain, constraint), (value,), (change,))
        # A held element may lie outside the range.
        is_held = (change == 0) if is_elementwise(constraint) else (change == 0).all()
        return jnp.where(is_held, value, constrain(constraint, free + step))

    return [jax.vmap(moved, (None, None, 0))(*leaf) for leaf in leaves]
