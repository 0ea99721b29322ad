"""One evaluation of a noisy objective, and averages of several."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from smcjax._core.trees import default_float

Vector: TypeAlias = Float[np.ndarray, " P"]
Matrix: TypeAlias = Float[np.ndarray, "P P"]
Mask: TypeAlias = Bool[np.ndarray, " P"]
Points: TypeAlias = Float[np.ndarray, "points P"]
# The objective's own account of a run whose estimates mean nothing. The first number is then
# positive; the others are only stored and handed back.
Degeneracy: TypeAlias = tuple[float, ...]
SOUND: Degeneracy = (0.0,) * 5

# The terms' scores are kept as this many sums, so that their size does not grow with the data.
FOLDS = 64
# The runs at the centre of a stencil, which measure their noise.
CENTRES = 2


class Evaluation(NamedTuple):
    """An estimate of a sum of log-likelihood terms, with derivatives, in NumPy's float64.

    Attributes:
        information: The sum of the outer products of the terms' scores. Empty if not asked for.
        singular: Whether the derivatives are wrong, so that the objective's fallback is needed.
        status: The objective's code for a fault that leaves the value finite, or 0.
        folded: The scores of every `FOLDS`-th term, summed. Empty with `information`.
        runs: For a stencil, the value at each of its points, which need not all be finite. For a
            pass of iterated filtering, the swarm's mean and standard deviations.
    """

    value: float
    gradient: Vector
    information: Matrix
    singular: bool = False
    status: int = 0
    degeneracy: Degeneracy = SOUND
    folded: Float[np.ndarray, "FOLDS P"] = np.zeros((0, 0))
    runs: Float[np.ndarray, " runs"] = np.zeros(0)

    @property
    def is_degenerate(self) -> bool:
        return self.degeneracy[0] > 0

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in self._replace(runs=np.zeros(0)))

    def of(self, places: Int[np.ndarray, " moving"]) -> "Evaluation":
        """Its derivatives in those coordinates alone."""
        if len(places) == len(self.gradient) or not self.information.size:
            return self._replace(gradient=self.gradient[places])
        inner, folded = self.information[np.ix_(places, places)], self.folded[:, places]
        return self._replace(gradient=self.gradient[places], information=inner, folded=folded)

    def repeats(self, other: "Evaluation") -> bool:
        """Whether the two are the same to the bit, as exact evaluations at one point are."""
        pairs = (self.gradient, other.gradient), (self.information, other.information)
        return self.value == other.value and all(np.array_equal(*pair) for pair in pairs)


Batch: TypeAlias = list[Evaluation]


class Run(NamedTuple):
    """One estimate of the objective, and of the terms that sum to it. See `Evaluation`."""

    value: float
    terms: Float[np.ndarray, " terms"]
    status: int
    degeneracy: Degeneracy


def as_point(x: np.ndarray) -> np.ndarray:
    """`x` in the precision that it is evaluated in."""
    with np.errstate(over="ignore"):
        return x.astype(default_float())


def stencil_points(x: Vector, offsets: Points) -> Points:
    """The centre `CENTRES` times, then the ends of P `offsets` or none, a side at a time."""
    return x + np.concatenate([np.zeros((CENTRES, len(x))), offsets, -offsets])


def of_stencil(offsets: Points, runs: Sequence[Run]) -> Evaluation:
    """Derivatives by wide differences of each term. For an end that fails, the centre stands in."""
    count, size = offsets.shape
    values, rows = np.array([run.value for run in runs]), np.zeros((1, size))
    sound = [run for run in runs[:CENTRES] if np.isfinite(run.value)] or list(runs[:CENTRES])
    if count:
        finite = np.isfinite(values[CENTRES:]).reshape(2, count, 1)
        terms = np.reshape([run.terms for run in runs[CENTRES:]], (2, count, -1))
        with np.errstate(all="ignore"):
            high, low = np.where(finite, terms, sound[0].terms)
            rows = np.linalg.solve(offsets, (high - low) / finite.sum(0).clip(1)).T
    found = of_scores(float(np.mean([run.value for run in sound])), rows)
    return found._replace(status=sound[0].status, degeneracy=sound[0].degeneracy, runs=values)


def of_scores(value: float, rows: Float[np.ndarray, "terms P"]) -> Evaluation:
    """The evaluation whose terms have the scores `rows`."""
    with np.errstate(all="ignore"):
        padded = np.pad(rows, ((0, -len(rows) % FOLDS), (0, 0)))
        folded = padded.reshape(-1, FOLDS, rows.shape[1]).sum(0)
        return Evaluation(value, rows.sum(0), rows.T @ rows, folded=folded)


def average(batch: Batch) -> Evaluation:
    """The mean of evaluations at one point."""
    parts = zip(*(each[:3] for each in batch), strict=True)
    value, gradient, information = (np.mean(part, 0) for part in parts)
    return Evaluation(float(value), gradient, information)


def gradient_covariance(batch: Batch) -> Matrix:
    deviations = np.array([each.gradient for each in batch]) - average(batch).gradient
    return deviations.T @ deviations / max(len(batch) - 1, 1)


def pooled(values: Sequence[float]) -> tuple[float, float]:
    """Log-likelihood estimates averaged on the likelihood scale, and the standard error of that."""
    logs = np.asarray(values, np.float64)
    if len(logs) == 1 or not np.isfinite(logs.max()):
        return float(logs.max()), 0.0 if len(logs) == 1 else np.nan
    ratios = np.exp(logs - logs.max())
    # The delta method understates the error when one run dominates; that of the logs does not.
    deviation = max(ratios.std(ddof=1) / ratios.mean(), logs[np.isfinite(logs)].std())
    return float(logs.max() + np.log(ratios.mean())), float(deviation / np.sqrt(len(logs)))
