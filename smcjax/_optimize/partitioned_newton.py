"""From near the maximum of a sum of `Terms` to the maximum: Newton steps, and a verdict for each.

The terms are independent, so one difference of the gradient gives a column of every term's Hessian.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from smcjax._optimize import tolerances as tol
from smcjax._optimize.arrow import (
    Axes,
    Chosen,
    Each,
    Marks,
    Rows,
    Squares,
    axes_of,
    diagonal,
    refined,
    with_sums,
)
from smcjax._optimize.evaluation import as_point
from smcjax._optimize.loop import Outcome
from smcjax._optimize.newton import QUIET, WIDTH
from smcjax._optimize.terms import Noise, Parts, Terms

# The most rounds. A term that has not settled by then has run out of steps.
_MOST_ROUNDS = 24
# With exact gradients a last step may be this long, and a Hessian serves twice as far.
_STILL = 0.03
# The most sweeps for one Hessian, each of which is a difference along every axis.
_MOST_SWEEPS = 8
# A difference that fails, or proves several times too wide, is tried again this much narrower,
_NARROWING = 8
# at most so many times.
_MOST_NARROWINGS = 6
# A curvature is positive if it is above this share of that of the scores' outer products.
_DEFINITE = 0.02
# Where the terms' own coordinates make up for a shared one, it is taken to have this share left.
_KEPT = 1e-4
# After so many rounds with little to gain, or with a step refused, a fault is believed.
_SETBACKS = 4


class PartitionedNewton:
    """Its attributes hold the best that is known. Of S + 1 entries, the last is for what is shared.

    Attributes:
        runs: The number of evaluations that each term of `here` is the mean of.
        variance: That of one value of each term.
        axes: Those of the negative Hessian, once there is one.
        outcomes: The value of each `Outcome`, (S + 1,).
        unknown: The coordinates that have no standard error.
    """

    def __init__(
        self, terms: Terms, x: Rows, here: Parts, runs: int, moving: Marks, noise: Noise
    ) -> None:
        count, width = x.shape
        self.x, self.here, self.runs = x, here, np.full(count, runs)
        self.variance, self.axes = noise.variance, cast(Axes | None, None)
        self.outcomes, self.unknown = np.full(count + 1, Outcome.CONVERGED.value), moving & False
        self._terms, self._moving, self._noise = terms, moving.copy(), noise
        self._is_own = np.arange(width) >= terms.shared
        self._hessian, self._measured_at = np.zeros((count, width, width)), np.full(x.shape, np.nan)
        self._setbacks, self._shares = np.zeros(count + 1, int), np.ones(count + 1)
        # The errors that the noise leaves, in the estimate and in the Hessian's eigenvalues.
        noises, least = np.append(noise.own, noise.shared), tol.precision() ** 0.2
        self._widths = np.clip(WIDTH * (noises / QUIET) ** 0.25, least, WIDTH)
        of_sweep = noises / (2 * self._widths**2)
        self._sweeps = _enough(of_sweep, 2 * tol.CURVATURE_ERROR, _MOST_SWEEPS)
        self._wanted = _enough(noises, tol.LOCATION_ERROR, tol.MANY_GRADIENTS)
        self._floor = np.maximum(_DEFINITE, tol.SURE * np.sqrt(of_sweep / self._sweeps))
        sizes = np.append(moving[:, self._is_own].sum(1), terms.shared)
        self._still = np.maximum(_STILL, (tol.SURE + 1) * np.sqrt(sizes * noises / self._wanted))

    def run(self, stream: Callable[[], int], moved: Callable[[Rows, Parts], None]) -> None:
        """`stream()` gives fresh random numbers. It calls `moved` after each step."""
        terms, s = self._terms, self._terms.shared
        uninformed = ~np.einsum("sii->si", self.here.information)[:, s:].any(1)
        self._hold(self._moving & self._is_own & uninformed[:, None], Outcome.NOT_DEFINITE)
        for _ in range(_MOST_ROUNDS):
            self._average(stream)
            self._measure(stream)
            gradient = np.where(self._moving, self.here.gradient, 0)
            flat = np.abs(diagonal(self._hessian, s)) < tol.LEAST_CURVATURE
            level = np.abs(with_sums(gradient, s)) < 2 * tol.LEAST_CURVATURE
            self._hold(self._moving & terms.has_unit & flat & level, Outcome.BOUNDARY)
            self.axes, spectrum = refined(self._outer(), self._hessian, self._moving, self._floor)
            pull = self.axes.pull(gradient)
            lengths = terms.lengths(pull, whole := self.axes.step(pull))
            indefinite, stepping = spectrum.least < self._floor, lengths > self._still
            if not (unsettled := stepping | indefinite).any():
                self.x, value = self.x + whole, self.here.value + np.sum(gradient * whole, 1) / 2
                self.here = self.here._replace(value=value)
                return
            self._setbacks += indefinite & (lengths**2 / 2 < tol.LEAST_GAIN)
            if (ended := unsettled & (self._setbacks >= _SETBACKS)).any():
                weakest = np.eye(self.x.shape[1], dtype=bool)[spectrum.weakest]
                self._end(ended & indefinite, weakest, Outcome.NOT_DEFINITE)
                self._end(ended & ~indefinite, weakest | True, Outcome.BLOCKED)
            elif stepping.any():
                self._step(pull, stepping | stepping[-1], stream())
                moved(self.x, self.here)
        self.outcomes[unsettled] = Outcome.OUT_OF_STEPS.value

    def _outer(self) -> Axes:
        return axes_of(self.here.information, self._moving, self._terms.shared, _KEPT)

    def _hold(self, marks: Marks, outcome: Outcome) -> None:
        concerned = np.append(marks[:, self._is_own].any(1), marks[:, ~self._is_own].any())
        self.outcomes[concerned] = outcome.value
        self._moving &= ~marks
        self.unknown |= marks

    def _end(self, ended: np.ndarray, marks: np.ndarray, outcome: Outcome) -> None:
        """Holds the `marks` of the `ended`, and takes away their other standard errors too."""
        concerned = self._moving & np.where(self._is_own, ended[:-1, None], ended[-1])
        self._hold(concerned & np.where(self._is_own, marks[:-1], marks[-1]), outcome)
        self.unknown |= concerned | (self._moving & ended[-1])

    def _step(self, pull: Rows, stepping: np.ndarray, stream: int) -> None:
        assert self.axes is not None
        terms, shares = self._terms, self._shares * stepping
        step = self.axes.step(pull * np.where(self._is_own, shares[:-1, None], shares[-1]))
        step = terms.boxed(step, np.where(terms.has_unit, 1, np.inf))
        x, self.here, refused = terms.move(self.x, self.here, step, self._noise, stream)
        self.runs, self.x = np.where((x != self.x).any(1), 1, self.runs), x
        self._setbacks += refused
        self._shares = np.where(refused, self._shares / tol.SHRINK, 1)

    def _average(self, stream: Callable[[], int]) -> None:
        wanted = np.maximum(self._wanted[:-1], self._wanted[-1]) * self._moving.any(1)
        for _ in range(int(wanted.max())):
            if not (due := self.runs < wanted).any():
                return
            new = self._terms.at(self.x, stream(), due)
            due &= new.is_finite
            runs, change = self.runs, np.where(due, new.value - self.here.value, 0)
            variance = ((runs - 1) * self.variance + change**2 * runs / (runs + 1)) / runs
            self.variance, self.runs = np.where(due, variance, self.variance), runs + due
            means = (
                (a.T + (b - a).T / self.runs).T for a, b in zip(self.here[:3], new[:3], strict=True)
            )
            self.here = Parts._make([*means, self.here.fault]).where(due, self.here)

    def _measure(self, stream: Callable[[], int]) -> None:
        """Renews the Hessian of each term that has moved too far from where it was measured."""
        stale = self._moving.sum(1) > 0
        if self.axes is not None:
            offset = np.where(self._moving, self.x - self._measured_at, 0)
            basis = _completed(self.axes.basis, self._moving)
            in_axes = np.linalg.solve(basis, np.nan_to_num(offset)[:, :, None])[:, :, 0]
            reach = np.maximum(2 * _STILL, self._still)
            # A term's Hessian changes over its own standard error, not the shared one of them all.
            reach[-1] *= len(self.x) ** 0.5
            far = ~(self._terms.lengths(in_axes, offset) < reach)
            stale &= far[:-1] | far[-1]
        sweeps, total = np.maximum(self._sweeps[:-1], self._sweeps[-1]) * stale, 0.0
        for number in range(int(sweeps.max())):
            total += self._sweep(sweeps > number, stream()) / sweeps.clip(1)[:, None, None]
        self._hessian = np.where(stale[:, None, None], total, self._hessian)
        self._measured_at = np.where(stale[:, None], self.x, self._measured_at)

    def _sweep(self, chosen: Chosen, stream: int) -> Squares:
        """The `chosen` terms' negative Hessians, by central differences. Zero where those fail."""
        terms, x, s = self._terms, self.x, self._terms.shared
        # A shared standard error is small for one term, whose rounding would hide the difference.
        widths = np.where(self._is_own, self._widths[:-1, None], self._widths[-1] * len(x) ** 0.25)
        basis, box = self._outer().basis, np.where(terms.has_unit, 1, np.inf)
        steps, falls = np.zeros_like(basis), np.zeros_like(basis)
        for column in range(x.shape[1]):
            width = widths[:, column, None]
            step = terms.boxed(width * basis[:, :, column], np.minimum(width, WIDTH) * box)
            due = chosen & self._moving[:, column]
            for _ in range(_MOST_NARROWINGS):
                if not due.any():
                    break
                ends = [as_point(x + side * step).astype(float) for side in (1, -1)]
                high, low = (terms.at(end, stream, due) for end in ends)
                with np.errstate(invalid="ignore"):
                    taken, fall = (ends[0] - ends[1]) / 2, (low.gradient - high.gradient) / 2
                    length = np.sum(taken * fall, 1) ** 0.5
                found = (
                    due & high.is_finite & low.is_finite & ~(length > _NARROWING / 2 * width[:, 0])
                )
                steps[found, :, column], falls[found, :, column] = taken[found], fall[found]
                due, step = due & ~found, step / _NARROWING
        seen = steps.swapaxes(1, 2) @ falls
        # A term's own differences are the wider ones for it, so they give the border too.
        seen[:, s:, :s] = seen[:, :s, s:].swapaxes(1, 2)
        inverse = np.linalg.inv(_completed(steps, np.einsum("sii->si", steps) != 0))
        return inverse.swapaxes(1, 2) @ (seen + seen.swapaxes(1, 2)) / 2 @ inverse


def _enough(variances: Each, goal: float, most: int) -> Each:
    """How many to average for an error of `goal`."""
    return np.clip(np.ceil(variances / goal**2), 1, most)


def _completed(columns: Squares, present: Marks) -> Squares:
    """`columns`, with the identity's in place of those that are not `present`."""
    return np.where(present[:, None, :], columns, np.eye(present.shape[1]))
