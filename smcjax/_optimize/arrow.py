"""Linear algebra for a sum of terms that share some coordinates, and each have others of their own.

The Hessian is then an arrow: a block for each term, and a border. All that is here takes time
linear in the number S of terms. Each term has a row of Q numbers, the shared ones first. A matrix
(S, Q, Q) stands for the sum of the terms' matrices, and a gradient (S, Q) likewise.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

Rows: TypeAlias = Float[np.ndarray, "S Q"]
Marks: TypeAlias = Bool[np.ndarray, "S Q"]
Squares: TypeAlias = Float[np.ndarray, "S Q Q"]
# One number or flag for each term.
Each: TypeAlias = Float[np.ndarray, " S"]
Chosen: TypeAlias = Bool[np.ndarray, " S"]

# Below this, an eigenvalue of a matrix with unit diagonal is rounding error.
_NULL = 1e-9
# A diagonal element below this is one of zeros and underflows.
_NO_DIAGONAL = 1e-60


class Axes(NamedTuple):
    """Independent directions, each one standard error long under some metric.

    A shared direction also moves every term's own coordinates, to their best given the shared ones.
    A coordinate that is held has a column of zeros.
    """

    basis: Squares
    shared: int

    def pull(self, gradient: Rows) -> Rows:
        """The gradient along the axes, with the shared part summed: Newton's step, in axes."""
        return with_sums(np.einsum("sij,si->sj", self.basis, gradient), self.shared)

    def step(self, lengths: Rows) -> Rows:
        return np.einsum("sij,sj->si", self.basis, lengths)

    def seen(self, matrices: Squares) -> Squares:
        """`matrices` in terms of the axes."""
        return self.basis.swapaxes(1, 2) @ matrices @ self.basis


class Spectrum(NamedTuple):
    """The least eigenvalue of each of some matrices, and the coordinate that it lies most along."""

    least: np.ndarray
    weakest: np.ndarray


def with_sums(rows: np.ndarray, shared: int) -> np.ndarray:
    """`rows`, with the sum over all terms in each shared column."""
    return np.where(np.arange(rows.shape[1]) < shared, rows.sum(0), rows)


def diagonal(matrices: Squares, shared: int) -> Rows:
    return with_sums(np.einsum("sii->si", matrices), shared)


def restricted(matrices: Squares, moving: Marks) -> Squares:
    return np.where(moving[:, :, None] & moving[:, None, :], matrices, 0)


def axes_of(metric: Squares, moving: Marks, shared: int, kept: float = _NULL) -> Axes:
    """Those of a positive semi-definite `metric`, with an ordinary length where it says nothing.

    The shared coordinates keep the share `kept` of the curvature that the terms' own account for.
    """
    metric = restricted(metric, moving)
    sizes = diagonal(metric, shared)
    scale = np.where(sizes > _NO_DIAGONAL, sizes, 1) ** -0.5
    unit = Axes(scale[:, :, None] * np.eye(scale.shape[1]), shared)
    return refined(unit, metric, moving, None, kept)[0]


def refined(
    axes: Axes, hessian: Squares, moving: Marks, floor: np.ndarray | None, kept: float = 0.0
) -> tuple[Axes, Spectrum]:
    """The axes of a negative Hessian, and its spectrum in terms of the given `axes`.

    The spectrum has an entry for each term, and a last one for the shared coordinates. So has
    `floor`, below which no eigenvalue is believed. A negative one counts as its size.
    """
    s, (count, width) = axes.shared, moving.shape
    seen = restricted(axes.seen(restricted(hessian, moving)), moving)
    floors = (None, None) if floor is None else (floor[:-1, None], floor[-1:, None])
    own, own_spectrum = _root(seen[:, s:, s:], moving[:, s:], floors[0])
    cross = own.swapaxes(1, 2) @ seen[:, s:, :s]
    # The Schur complement.
    border = seen[:, :s, :s].sum(0) - (1 - kept) * np.einsum("sij,sik->jk", cross, cross)
    common, spectrum = _root(border[None], moving[:1, :s] | moving[:, :s].any(0), floors[1])
    turn = np.zeros((count, width, width))
    turn[:, :s, :s], turn[:, s:, :s], turn[:, s:, s:] = common, -own @ cross @ common, own
    joined = Spectrum(*map(np.concatenate, zip(own_spectrum, spectrum, strict=True)))
    return Axes(axes.basis @ turn, s), joined._replace(
        weakest=joined.weakest + s * (np.arange(count + 1) < count)
    )


def _root(
    matrices: np.ndarray, moving: np.ndarray, floor: np.ndarray | None
) -> tuple[np.ndarray, Spectrum]:
    """The symmetric inverse root of each, which keeps a column near to its own coordinate."""
    if not moving.shape[1]:
        return matrices, Spectrum(np.ones(len(moving)), np.zeros(len(moving), int))
    values, vectors = np.linalg.eigh(matrices + ~moving[:, :, None] * np.eye(moving.shape[1]))
    sizes = (
        np.where(values > _NULL, values, 1) if floor is None else np.maximum(np.abs(values), floor)
    )
    root = restricted((vectors / np.sqrt(sizes)[:, None, :]) @ vectors.swapaxes(1, 2), moving)
    return root, Spectrum(values[:, 0], np.abs(vectors[:, :, 0]).argmax(1))
