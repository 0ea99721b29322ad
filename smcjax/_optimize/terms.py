"""A sum of independent terms as a search sees it: its evaluations, their noise, and moves."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from smcjax._optimize import tolerances as tol
from smcjax._optimize.arrow import Axes, Chosen, Each, Marks, Rows, Squares, with_sums
from smcjax._optimize.evaluation import Vector


class Parts(NamedTuple):
    """An `Evaluation` of each term, in its own coordinates.

    Attributes:
        fault: The objective's code for a run whose estimates mean nothing, or 0.
    """

    value: Each
    gradient: Rows
    information: Squares
    fault: Int[np.ndarray, " S"]

    @property
    def is_finite(self) -> Chosen:
        return np.isfinite(self.value + self.gradient.sum(1) + self.information.sum((1, 2)))

    def where(self, chosen: Chosen, other: "Parts") -> "Parts":
        """These for the `chosen` terms, and the `other` for the rest."""
        return Parts(*(np.where(chosen, a.T, b.T).T for a, b in zip(self, other, strict=True)))


class Noise(NamedTuple):
    """The Monte Carlo error of one evaluation.

    Attributes:
        value: The standard deviation of each term's, erring high.
        variance: That of each term's value, without bias.
        own: The variance of its gradient, as a share of the information in its own coordinates.
        shared: Likewise for the whole gradient in the shared coordinates.
    """

    value: Each
    variance: Each
    own: Each
    shared: float


class Terms(NamedTuple):
    """The objective. A point is a row for each term, in which the `shared` columns agree.

    Attributes:
        evaluate: `(free vector, stream, chosen terms)` -> `Parts`, which are zero for the others.
        places: Those of each row's numbers in the free vector, or -1.
        has_unit: Which are logarithms or logits.
    """

    evaluate: Callable[[Vector, int, Chosen], Parts]
    places: Int[np.ndarray, "S Q"]
    shared: int
    has_unit: Marks

    def rows(self, free: Vector) -> Rows:
        return np.where(self.places >= 0, free[self.places], 0)

    def vector(self, x: np.ndarray) -> np.ndarray:
        free = np.zeros(self.places.max() + 2, x.dtype)
        free[self.places] = x
        return free[:-1]

    def at(self, x: Rows, stream: int, chosen: Chosen) -> Parts:
        return self.evaluate(self.vector(x), stream, chosen)

    def lengths(self, in_axes: Rows, step: Rows) -> np.ndarray:
        """Of each term's own step and then of the shared one, in standard errors or in units."""
        s, units = self.shared, np.abs(step) * self.has_unit
        own = np.maximum(np.linalg.norm(in_axes[:, s:], axis=1), units[:, s:].max(1))
        return np.append(own, max(np.linalg.norm(in_axes[0, :s]), units[0, :s].max(initial=0)))

    def boxed(self, step: Rows, box: Rows) -> Rows:
        """`step`, with the shared part and each term's own shortened to lie in `box`."""
        s, excess = self.shared, np.abs(step) / box
        shares = np.maximum(excess[:, s:].max(1), 1)[:, None], excess[:, :s].max(initial=1)
        return np.hstack([step[:, :s] / shares[1], step[:, s:] / shares[0]])

    def move(
        self, x: Rows, here: Parts, step: Rows, noise: Noise, stream: int
    ) -> tuple[Rows, Parts, np.ndarray]:
        """Takes as much of `step` as does no harm. A term that suffers from its own stays behind.

        Returns the point, the evaluations, and whether each term's own step was refused and then
        the shared one. In that case nothing has moved.
        """
        s, slack = self.shared, tol.rounding(here.value) + 2 * tol.SURE * noise.value
        joint, stepping = bool(step[:, :s].any()), np.abs(step[:, s:]).sum(1) > 0
        there = self.at(x + step, stream, stepping | joint).where(stepping | joint, here)
        # What the shared step alone would do to each term, by the trapezoid rule.
        alone = np.sum((here.gradient + there.gradient)[:, :s] * step[:, :s], 1) / 2
        with np.errstate(invalid="ignore"):
            refused = stepping & ~(there.is_finite & (there.value - alone >= here.value - slack))
        step = np.where(refused[:, None] & (np.arange(x.shape[1]) >= s), 0, step)
        if not joint:
            return x + step, here.where(refused, there), np.append(refused, False)
        if refused.any():
            there = self.at(x + step, stream, refused).where(refused, there)
        # Noise is independent from term to term, but what they share is rounded alike in all.
        slack = tol.rounding(here.value).sum() + 2 * tol.SURE * np.linalg.norm(noise.value)
        if there.is_finite.all() and (there.value - here.value).sum() >= -slack:
            return x + step, there, np.append(refused, False)
        return x, here, np.append(refused & False, True)


def mean_of(batch: list[Parts]) -> Parts:
    """The mean of each term's finite evaluations, or its last if it has none."""
    finite = np.array([each.is_finite for each in batch])
    means = [
        (np.where(finite.T, np.array(part).T, 0).sum(-1) / finite.sum(0).clip(1)).T
        for part in list(zip(*batch, strict=True))[:3]
    ]
    faults = np.array([each.fault for each in batch])
    fault = np.where((faults != 0).mean(0) > 0.5, faults.max(0), 0)
    return Parts._make([*means, fault]).where(finite.sum(0) > 0, batch[-1])


def noise_of(batch: list[Parts], axes: Axes, moving: Marks) -> Noise:
    """That of evaluations at one point. A few say little of a term, so the usual one counts."""
    mean, s, freedom = mean_of(batch), axes.shared, len(batch) - 1
    sound = [each.where(each.is_finite, mean) for each in batch]
    with np.errstate(invalid="ignore"):
        values = np.nan_to_num(sum((each.value - mean.value) ** 2 for each in sound))
        errors = [
            np.einsum("sij,si->sj", axes.basis, np.nan_to_num(e.gradient - mean.gradient))
            for e in sound
        ]
    squares = np.sum(np.square(errors), 0) / freedom
    active = moving.any(1)

    def evened(own: Each) -> Each:
        usual = np.median(own[active]) if active.any() else 0.0
        return np.maximum(own, (freedom * own + tol.BATCH * usual) / (freedom + 2)) * active

    own = evened(squares[:, s:].sum(1) / moving[:, s:].sum(1).clip(1))
    shared = with_sums(squares, s)[0, :s].sum() / max(s, 1)
    return Noise(
        np.sqrt(evened(values / freedom)),
        values / freedom,
        own,
        float(shared) if math.isfinite(shared) else 0.0,
    )
