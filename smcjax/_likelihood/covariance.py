"""The covariance of a panel's estimates, in memory linear in the number of series."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.sparse import csc_array

from smcjax._core.records import Record


class PanelCovariance(Record):
    """A matrix (K, K) that is formed only when it is asked for, by `numpy.asarray` or by indexing.

    Estimate k is `roots[k]` times standard normals, of which the first `shared` are common to all,
    and the rest are those of the series `owners[k]`.
    """

    roots: Float[Array, "K Q"]
    owners: Int[Array, " K"]
    shared: Int[Array, ""]

    @property
    def shape(self) -> tuple[int, int]:
        """(K, K)."""
        return len(self.roots), len(self.roots)

    def __getitem__(self, where: Any) -> np.ndarray:
        # These are views, which take no memory.
        rows, columns = (
            part[where] for part in np.broadcast_arrays(*np.indices(self.shape, sparse=True))
        )
        roots, owners = np.asarray(self.roots), np.asarray(self.owners)
        together = owners[rows] == owners[columns]
        terms = (
            roots[rows, j] * roots[columns, j] * (together | (j < int(self.shared)))
            for j in range(roots.shape[1])
        )
        return sum(terms, np.zeros(np.shape(rows), roots.dtype))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __jax_array__(self) -> Array:
        return jax.device_put(self[:])


def sparse_root(covariance: PanelCovariance) -> tuple[csc_array, np.ndarray]:
    """A matrix R with R Rᵀ the `covariance`, and its rows (K,) that are zero in place of NaN."""
    roots, shared = np.asarray(covariance.roots, float), int(covariance.shared)
    rows, places = np.indices(roots.shape)
    own = (roots.shape[1] - shared) * np.asarray(covariance.owners)[:, None]
    columns, unknown = np.where(places < shared, places, places + own), np.isnan(roots).any(1)
    entries = np.where(unknown[:, None], 0, roots)
    return csc_array((entries.ravel(), (rows.ravel(), columns.ravel()))), unknown
