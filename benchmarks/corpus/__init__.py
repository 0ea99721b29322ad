"""Default fits whose right answers are known. They decide which rules a search keeps."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy import optimize

import smcjax as smc


def vector(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


@dataclasses.dataclass(frozen=True)
class Case:
    """A fit, and the exact log-likelihood that judges it.

    Attributes:
        exact: Parameters -> the log-likelihood, in float64 by code that smcjax does not share.
        near: Parameters near the maximum.
        proper: False if the maximum lies on a boundary or a ridge, so that no fit may converge.
        answer: The maximum and its standard errors, if `exact` is too slow to find them by.
        exchangeable: Whether the states' labels may be swapped, and so the parameters' order.
    """

    model: smc.Model
    ys: Any
    starts: Sequence[dict]
    exact: Callable[[dict], float]
    near: dict
    inputs: Any = None
    proper: bool = True
    fit: Callable[..., smc.FitResult] = smc.fit
    answer: Callable[[], tuple[float, np.ndarray]] | None = None
    exchangeable: bool = False

    def value(self, numbers: Sequence[float]) -> float:
        """`exact`, of the parameters in one vector."""
        leaves, structure = jax.tree.flatten(self.near)
        parts = np.split(np.asarray(numbers), np.cumsum([np.size(a) for a in leaves])[:-1])
        shaped = [part.reshape(np.shape(a)) for part, a in zip(parts, leaves, strict=True)]
        with np.errstate(all="ignore"):
            return float(self.exact(jax.tree.unflatten(structure, shaped)))

    @functools.cached_property
    def maximum(self) -> tuple[float, np.ndarray]:
        """The highest value, and the standard errors there."""
        if self.answer is not None:
            return self.answer()
        near = vector(self.near)
        unit = np.where(near == 0, 1, np.abs(near))

        def loss(z: np.ndarray) -> float:
            return np.nan_to_num(-self.value(near + unit * z / 10), nan=1e12, posinf=1e12)

        top = optimize.minimize(loss, 0 * near, method="BFGS", options={"gtol": 1e-4})
        if not self.proper:
            return -top.fun, near * np.nan
        steps = 2e-3 * np.eye(len(near))
        hessian = np.zeros((len(near),) * 2)
        for i, j in zip(*np.triu_indices(len(near)), strict=True):
            corners = [
                a * b * loss(top.x + a * steps[i] + b * steps[j]) for a in (1, -1) for b in (1, -1)
            ]
            hessian[i, j] = hessian[j, i] = sum(corners) / (2 * 2e-3) ** 2
        return -top.fun, unit / 10 * np.sqrt(np.diag(np.linalg.inv(hessian)))
